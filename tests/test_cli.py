import io
import os
import subprocess
import sys
from importlib import metadata

import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxsemi as js
from jaxsemi import cli

OWN = """
import numpy as np, pandas as pd, jaxsemi as js

def draw(rng, n, law, shift):
    return pd.DataFrame({"y": shift + {"normal": rng.normal, "laplace": rng.laplace}[law](size=n)})

def mean(df):
    return pd.DataFrame({"estimate": df.y.mean(), "se": df.y.sem()}, ["mean"])

means = js.Design(
    js.external(draw),
    lambda law, shift: {"mean": shift},
    n=50,
    parameters={"law": "normal", "shift": 0.0},
    estimators={"mean": js.external(mean)},
)
if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


def invoke(*arguments):
    return CliRunner().invoke(cli.app, ["--no-cache", *map(str, arguments)])


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (path := tmp_path / "my study.py").write_text(OWN)
    return path


def test_the_version_and_one_family_s_designs():
    assert metadata.version("jaxsemi") in invoke("--version").output
    listed = [line.partition(":")[0] for line in invoke("designs", "instrument").output.splitlines() if line[0] != " "]
    assert listed == [name for name in js.designs() if name.startswith("instrument/")]
    assert "'instrument'" in invoke("designs", "instruments").output


@pytest.mark.parametrize("workers", [(), pytest.param(("--workers", 1), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_design_in_a_file_runs_over_labels_and_numbers(own, workers):
    done = invoke("simulate", f"{own}:means", "-p", "law=normal,laplace", "-p", "shift=3", "--format", "csv", *workers)
    assert done.exit_code == 0, done.output
    table = pd.read_csv(io.StringIO(done.stdout)).set_index("law")
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    assert table["emp_sd"].to_dict() == pytest.approx({"normal": 50**-0.5, "laplace": 25**-0.5}, rel=0.1)


@pytest.mark.parametrize("shifts", ["0.3", "0,0.3"])
@pytest.mark.slow
def test_power_and_efficiency_join_the_table(own, shifts):
    own.write_text(OWN + "means.estimators['half'] = js.external(lambda df: mean(df[:25]))")
    command = "simulate", f"{own}:means", "-p", f"shift={shifts}", "-r", 400, "--power", "--compare", "half"
    last = pd.read_csv(io.StringIO(invoke(*command, "--format", "csv").stdout)).tail(2).set_index("estimator")
    exact = {name: stats.norm.cdf(0.3 * n**0.5 - 1.96) for name, n in {"mean": 50, "half": 25}.items()}
    assert last["rejection"].to_dict() == pytest.approx(exact, abs=0.07)
    assert last["relative_efficiency"].to_dict() == pytest.approx({"mean": 2, "half": 1}, rel=0.2)


def test_mistakes_in_naming_a_file_s_design_are_explained(own):
    for name, message in {own: "one of 'means'", f"{own}:mean": "one of 'means'", "absent.py:x": "no file"}.items():
        done = invoke("simulate", name)
        assert (done.exit_code, message in done.output) == (2, True), done.output


def test_the_command_line_lists_designs_and_explains_mistakes():
    listed = invoke("designs")
    assert all(name in listed.output for name in js.designs())
    wrong = invoke("simulate", "missing-cause/lu2-time", "-e", "cc,ipwd")
    assert wrong.exit_code == 2
    assert "Did you mean 'ipwdr'" in wrong.output


@pytest.mark.slow
def test_the_main_job(plain_environment):
    arguments = ["simulate", "missing-cause/lu3-pi-good", "-e", "cc", "-e", "ipwcc", "-e", "ipwdr"]
    command = [sys.executable, "-c", "from jaxsemi.cli import app; app()", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=plain_environment, timeout=300)
    assert "1000/1000" in done.stderr
    bias = {line.split()[0]: float(line.split()[3]) for line in done.stdout.splitlines() if " beta " in line}
    # Lu's Table 3.2, within three times the two Monte Carlo errors.
    assert bias == pytest.approx({"cc": -0.2257, "ipwcc": -0.0039, "ipwdr": -0.0006}, abs=0.025)


@pytest.mark.exhaustive
def test_the_command_fills_a_disk_cache_and_local_workers_agree(tmp_path):
    def run(*arguments, cache):
        study = ["simulate", "mixture/ph20", "-e", "km", "-r", "20", "--format", "csv", *arguments]
        command = [sys.executable, "-c", "from jaxsemi.cli import app; app()", cache, *study]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        done = subprocess.run(command, capture_output=True, check=True, env=environment, timeout=300)
        return pd.read_csv(io.BytesIO(done.stdout))

    in_workers = run("--workers", "1", cache="--no-cache")
    assert not any(tmp_path.iterdir())
    pd.testing.assert_frame_equal(run(cache="--cache"), in_workers)
    assert any((tmp_path / "jaxsemi").iterdir())


@pytest.mark.parametrize(
    ("default", "texts", "values"),
    [("a", "10,b", ["10", "b"]), (1, "2,2.5", [2, 2.5]), (0.5, "2", [2.0]), (True, "False,1", [False, True])],
)
def test_a_value_is_read_in_the_type_of_the_default(default, texts, values):
    design = js.Design(lambda key, n, p: None, {"m": 0}, parameters={"p": default})
    assert repr(cli._parameter_values([f"p={texts}"], [design])) == repr({"p": values})
