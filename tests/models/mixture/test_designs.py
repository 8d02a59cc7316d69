import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsemi as js
from jaxsemi.catalogue import get_design
from jaxsemi.reproduction import printed_rows
from jaxsemi.study.design import replicate_key
from jaxsemi.study.study import Study

PRINTED = {  # time, truth
    "ph20": (2.5, [0.5063, 0.5132]),
    "ph50": (2.5, [0.5063, 0.5132]),
    "nph20": (1.5, [0.5837, 0.5748]),
    "nph50": (1.5, [0.5837, 0.5748]),
    "sub20": (2.5, [0.5063, 0.5132]),
    "cohort": (70, [0.758, 0.3446]),
    "fam1": (4.5, [0.1842, 0.6915]),
    "fam2": (55, [0.265, 0.0542]),
    "continuous": (4, stats.weibull_min.cdf(4, 2, scale=[3, 6])),
}


@pytest.mark.parametrize("name", PRINTED)
def test_data_follow_the_printed_truth(name, x64):
    time, truth = PRINTED[name]
    design = get_design(f"mixture/{name}")
    assert_allclose(list(design.truth.values()), truth, atol=3e-4)
    df = pd.DataFrame(jax.jit(design.generate, static_argnums=1)(replicate_key(0, 0), 40_000))
    df = df[df.get("present", df["time"] > 0)].sort_values("time")
    for _, half in df.groupby(df["q1"] > 0.4):
        hazard = half["event"] / np.arange(len(half), 0, -1)
        assert abs(1 - (1 - hazard)[half["time"] <= time].prod() - half[["q1", "q2"]].mean() @ truth) < 0.02
    censored = {"20": 0.2, "50": 0.5, "rt": 0.65, "m2": 0.72, "us": 0.45}.get(name[-2:])
    assert censored is None or abs(1 - df["event"].mean() - censored) < 0.04


def test_every_printed_row_has_its_estimator():
    assert all(row.estimator in get_design(row.design).estimators for row in printed_rows("mixture").itertuples())


def test_curve_truth_is_time_major():
    truth = get_design("mixture/ph20-curve").truth
    assert list(truth)[:3] == ["F1(0.1)", "F2(0.1)", "F1(0.2)"]
    assert truth["F2(2.5)"] == get_design("mixture/ph20").truth["F2"]


@pytest.mark.slow
def test_padding_is_neither_sampled_nor_fitted():
    df = js.sample("mixture/fam2", n=60)
    assert list(df) == ["time", "event", "q1", "q2", "group", "family"]
    sizes = df.groupby("family")["time"].transform("size")
    assert df["family"].nunique() == 60
    assert sizes.max() <= 20
    ours = js.simulate("mixture/fam2", "km-per-family", n=60, replicates=1).replicates
    with jax.enable_x64(True):
        data = js.MixtureData(*(df[name].to_numpy() for name in ("time", "event", ["q1", "q2"], "group")))
        fit = jax.jit(js.Mixture(55.0, groups=3).__call__)(
            data, weights=1 / sizes.to_numpy(), cluster=df["family"].to_numpy()
        )
    assert_allclose(ours["estimate"], fit.estimate)
    assert_allclose(ours["se"], fit.standard_error)


def study_of(estimates, names):
    rows = [
        (r, "a", name, value, 1.0) for r, row in enumerate(estimates) for name, value in zip(names, row, strict=True)
    ]
    replicates = pd.DataFrame(rows, columns=["replicate", "estimator", "parameter", "estimate", "se"])
    return Study(replicates, pd.Series(0.0, names), "by hand", 10, 0, {})


def test_integrated_bias_by_hand():
    study = study_of([[-1, 1, 9], [-3, 1, 9], [-5, 4, 9]], ["F(1)", "F(0.5)", "mean"])
    assert study.curves()["bias"].to_dict() == {("a", "F", 0.5): 2, ("a", "F", 1): -3}
    row = study.integrated_bias().loc["a", "F"]
    assert_allclose(row[["abs_bias", "variance", "coverage", "failed"]], [2.5, 3.5, 0.5, 0])
    assert_allclose(row["abs_bias_mcse"], stats.sem([1, 2, 4.5]))
    assert study.integrated_bias(stop=0.5)["abs_bias"].item() == 1
    assert "abs_bias" in str(study)
    assert "on no curve" in str(study)
    with pytest.raises(ValueError, match="no curves"):
        study_of([[1], [2]], ["F(1)"]).curves()


def test_an_unbiased_curve_sits_at_the_noise_floor():
    noise = np.random.default_rng(0).normal(size=(50, 400))
    noise[3, 7] = np.nan
    row = study_of(noise, [f"F({t})" for t in range(400)]).integrated_bias().iloc[0]
    assert_allclose(row["abs_bias"], row["noise_floor"], rtol=0.15)
    assert row["failed"] == 1
