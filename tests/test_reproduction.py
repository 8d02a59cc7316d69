"""Rerunning the papers' tables."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli, reproduction
from jaxsemi.study import request
from tests.study.small_study import snapshot


@pytest.mark.slow
def test_reproduce_resumes_writes_other_formats_and_fails_on_a_mismatch(tmp_path, monkeypatch):
    rows = reproduction.printed_rows("missing-cause").query("design.str.endswith('lu2-time-x') and n == 200")
    rows = rows[rows.estimator != "epl"].assign(checked=lambda d: d.checked.where(d.estimator == "cc", ""))
    command = [
        "--no-cache",
        "reproduce",
        "missing-cause",
        "-r",
        "200",
        "--checkpoint",
        str(tmp_path),
        "--no-progress",
        "--format",
    ]
    monkeypatch.setattr(reproduction, "printed_rows", lambda family: rows)
    passed = CliRunner().invoke(cli.app, [*command, "markdown"])
    assert passed.exit_code == 0, passed.output
    assert "| pass |" in passed.stdout
    assert "| excused | The printed standard error" in passed.stdout
    before = snapshot(next(tmp_path.iterdir()))
    monkeypatch.setattr(reproduction, "printed_rows", lambda family: rows.assign(bias=0.0))
    failed = CliRunner().invoke(cli.app, [*command, "csv"])
    assert failed.exit_code == 1
    assert ",MISMATCH," in failed.stdout
    assert snapshot(next(tmp_path.iterdir())) == before


def test_every_printed_row_names_a_design_and_an_estimator():
    rows = pd.concat(map(reproduction.printed_rows, reproduction.families()))
    assert (rows.trusted == "yes").sum() == 291
    assert (rows[rows.trusted == "no"].reason != "").all()
    for row in rows.itertuples():
        assert request.choose_estimators(js.get_design(row.design), row.estimator)
