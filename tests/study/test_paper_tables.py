"""Tables in a journal's layout, and a grid that is opened from its checkpoint."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxsemi as js
from tests.study.small_study import DESIGN, t_test


def by_hand(shift=0.0, n=10):
    """Four replicates of two estimators of a truth of 0. The second fails once."""
    estimates = {"a_1": np.array([-3.0, -1, 1, 1]) + shift, "b": np.array([-0.0001, np.nan, -0.0001, -0.0001])}
    tables = [
        pd.DataFrame({"replicate": range(4), "estimator": label, "parameter": "mu", "estimate": values, "se": 1.0})
        for label, values in estimates.items()
    ]
    return js.Study(pd.concat(tables, ignore_index=True), pd.Series({"mu": 0.0}), "hand", n, 0, {"shift": shift})


def test_a_study_prints_estimators_by_measures():
    # The first has the mean −1/2 and the variance 11/3, and one of its four intervals misses.
    assert js.export(by_hand(), "latex", digits=2).splitlines() == [
        r"\begin{tabular}{lrrrrr}",
        r"\hline",
        r"estimator & Bias & SD & Mean SE & Coverage & Failed \\",
        r"\hline",
        r"a\_1 & $-$0.50 (0.96) & 1.91 (0.78) & 1.00 (0.00) & 0.75 (0.22) & 0 \\",
        r"b & 0.00 (0.00) & 0.00 (0.00) & 1.00 (0.00) & 1.00 (0.00) & 1 \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_a_grid_prints_estimators_by_cells():
    grid = js.StudyGrid([by_hand(0.0), by_hand(2.0)], ["shift"])
    assert js.export(grid.table(["bias", "rejection"], digits=2), "markdown").splitlines() == [
        "| measure | estimator | shift = 0.0 | shift = 2.0 |",
        "| --- | --- | ---: | ---: |",
        r"| Bias | a\_1 | -0.50 (0.96) | 1.50 (0.96) |",
        "|  | b | 0.00 (0.00) | 0.00 (0.00) |",
        r"| Rejection rate | a\_1 | 0.25 (0.22) | 0.50 (0.25) |",
        "|  | b | 0.00 (0.00) | 0.00 (0.00) |",
        r"| Failed | a\_1 | 0 | 0 |",
        "|  | b | 1 | 1 |",
    ]
    assert js.export(grid, "csv").splitlines()[2] == "Bias,b,'-0.0001 (0.0000),'-0.0001 (0.0000)"
    assert js.export(grid.table("bias").T, "markdown").startswith(r"|  | Bias, a\_1 | Bias, b |")


def test_efficiency_is_against_the_reference():
    study = by_hand()
    fits = study.replicates
    fits.loc[fits.estimator == "b", "estimate"] = 2 * fits.estimate[:4].to_numpy()
    assert study.table("relative_efficiency", reference="b", digits=1).iloc[:, 0].tolist() == ["4.0 (0.0)", "1.0 (0.0)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "power"}, "rejection"),
        ({"parameter": "nu"}, "'nu'"),
        ({"measures": "relative_efficiency"}, "reference"),
    ],
)
def test_an_unknown_measure_or_parameter_is_named(options, message):
    for result in (by_hand(), js.StudyGrid([by_hand()], [])):
        with pytest.raises(ValueError, match=message):
            result.table(**options)


@pytest.mark.slow
def test_a_grid_opens_from_its_checkpoint(tmp_path):
    options = {"n": [20, 10], "parameters": {"mu": [10, 9]}, "replicates": 4, "checkpoint": tmp_path}
    grid = js.simulate_grid(DESIGN, {"t": t_test}, **options)
    pd.testing.assert_frame_equal(js.load_study(tmp_path).summary(), grid.summary())

    last = next(note for note in tmp_path.glob("*/.cell.json") if '"position": 3' in note.read_text())
    shutil.rmtree(last.parent)
    with pytest.warns(js.FitWarning, match="holds 3 of the grid's 4 cells"):
        js.load_study(tmp_path)

    for note in tmp_path.glob("*/.cell.json"):  # as the first releases left a grid
        note.unlink()
    assert js.load_study(tmp_path).cells[["n", "mu"]].to_numpy().tolist() == [[10, 10], [20, 9], [20, 10]]


def test_a_truth_takes_only_the_parameters_that_it_names():
    def generate(rng, n, mu, spread):
        return pd.DataFrame({"y": rng.normal(mu, spread, n)})

    design = js.Design(js.external(generate), lambda mu: {"mu": mu}, n=5, parameters={"mu": 3, "spread": 2})
    assert js.simulate(design, {"t": t_test}, replicates=2).truth["mu"] == 3
