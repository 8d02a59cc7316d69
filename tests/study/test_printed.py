"""The verdict on the papers' printed rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli, reproduction
from jaxsemi.study.printed import compare, judge


def printed(family, query):
    return next(reproduction.printed_rows(family).query(query).itertuples())


PLAIN = printed("missing-cause", "estimator == 'cc'")
BIAS_ONLY = printed("mixture", "checked != '' and emp_sd.isna()")
MEDIANS = printed("instrument", "medians == 'bias est_se'")
KNOWN = printed("measurement-error", "expected != ''")
SOUND = {PLAIN: "pass", BIAS_ONLY: "pass", MEDIANS: "pass", KNOWN: "known difference"}


def like_print(row, replicates=1000):
    """A study whose estimates are normal, with the row's bias and SD."""
    sd, rng = 0.088 if row.expected else np.nan_to_num(row.emp_sd, nan=0.03), np.random.default_rng(0)
    table = {"estimate": rng.normal(row.bias, sd, replicates), "se": sd * rng.normal(1, 0.1, replicates)}
    fits = pd.DataFrame(table).assign(estimator=row.estimator, parameter=row.parameter)
    return js.Study(fits, pd.Series({row.parameter: 0.0}), row.design, row.n, 0, {})


def verdict(row, study):
    return judge([compare(row, study)])["verdict"].item()


FAULTS = {
    "two blow-ups that cancel": lambda d: d.assign(estimate=d.estimate + 1e6 * (1 * (d.index == 1) - (d.index == 2))),
    "a shift of half the SD": lambda d: d.assign(estimate=d.estimate + d.estimate.std() / 2),
    "980 failures": lambda d: d.assign(estimate=d.estimate.where(d.index < 20)),
    "50 failures": lambda d: d.assign(estimate=d.estimate.where(d.index >= 50)),
    "no estimate at all": lambda d: d.assign(estimate=np.nan),
    "no standard errors": lambda d: d.assign(se=np.nan),
}


@pytest.mark.parametrize("row", SOUND, ids=["plain", "bias only", "medians", "known difference"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_estimator_is_a_mismatch(row, fault):
    study = like_print(row)
    assert verdict(row, study) == SOUND[row]
    assert verdict(row, dataclasses.replace(study, replicates=FAULTS[fault](study.replicates))) == "MISMATCH"


@pytest.mark.parametrize("row", [PLAIN, KNOWN], ids=["plain", "known difference"])
def test_a_few_wild_standard_errors_do_not_widen_their_own_tolerance(row):
    study = like_print(row)
    study.replicates.loc[:1, "se"] = 1e4
    assert verdict(row, study) == "MISMATCH"


def test_no_verdict_rests_on_few_replicates_or_none():
    assert verdict(PLAIN, like_print(PLAIN, 20)) == verdict(PLAIN, None) == "INCONCLUSIVE"


@pytest.fixture
def command(monkeypatch):
    """`jaxsemi reproduce` on one row of each of two families, with studies that agree with print."""
    rows, whole = {row.design: row for row in (PLAIN, KNOWN)}, reproduction.printed_rows

    def one_checked(family):
        table, keep = whole(family), [row.Index for row in rows.values() if row.design.startswith(family)]
        return table.assign(checked=table["checked"].where(table.index.isin(keep), ""))

    def simulate(name, _, replicates, **options):
        print(f"running {name}")
        return like_print(rows[name], replicates)

    monkeypatch.setattr(reproduction, "printed_rows", one_checked)
    monkeypatch.setattr(reproduction, "simulate", simulate)
    return lambda *arguments: CliRunner().invoke(cli.app, ["--no-cache", "reproduce", *arguments])


@pytest.mark.slow
def test_the_report_comes_family_by_family_and_counts_every_printed_row(command):
    done = command()
    assert done.exit_code == 0, done.output
    assert done.output.index("missing-cause: 1 of 96 printed rows") < done.output.index("running measurement-error")
    assert "2 of 573 printed rows checked (1 pass, 1 known difference); 1 of them on designs" in done.output
    assert "Fitted to the tables: the noise scale and form of m1-t5-het, m2-t5-het." in done.output


@pytest.mark.parametrize("arguments", [["-r", "20"], ["instrument"], ["--design", "bird"]])
def test_the_command_fails_without_evidence(command, arguments):
    done = command(*arguments)
    assert (done.exit_code, "NOT validated" in done.output) == (1, True)


def test_every_known_difference_has_its_reason():
    rows = pd.concat(map(reproduction.printed_rows, reproduction.families()))
    assert (rows.loc[rows["expected"] != "", "reason"] != "").all()
