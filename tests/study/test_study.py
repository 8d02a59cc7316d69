import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi import reproduction
from jaxsemi.study.printed import compare, judge

NORMAL = js.Design(lambda key, n: {"y": 2 + jax.random.normal(key, (n,))}, {"mu": 2}, n=40)


def mean(data):
    return js.solve(lambda theta, row: row["y"] - theta["mu"], data, {"mu": 0})


def mean_if_first_is_large(data):
    return mean({"y": jnp.where(data["y"][0] > 1, data["y"], jnp.nan)})


ESTIMATORS = {"mean": mean, "fragile": mean_if_first_is_large}


@pytest.fixture(scope="module")
def study():
    return js.simulate(NORMAL, ESTIMATORS, replicates=1000, seed=4)


@pytest.mark.slow
def test_summary_by_hand(study):
    fits = study.replicates.query("estimator == 'mean'")
    row, error = study.summary().loc["mean", "mu"], fits.estimate - 2
    covered = (error.abs() <= 1.959964 * fits.se).mean()
    assert_allclose(row[["truth", "bias", "emp_sd", "est_se"]], [2, error.mean(), error.std(), fits.se.mean()])
    assert_allclose(row[["rmse", "coverage", "failed"]], [(error**2).mean() ** 0.5, covered, 0])
    assert_allclose(row[["bias_mcse", "coverage_mcse"]], [error.sem(), (covered * (1 - covered) / 1000) ** 0.5])
    assert abs(row.emp_sd - 40**-0.5) < 4 * row.emp_sd_mcse


@pytest.mark.slow
def test_estimators_share_data_and_failures_are_counted_not_redrawn(study):
    wide = study.replicates.pivot(index="replicate", columns="estimator", values="estimate")
    failed = wide.fragile.isna()
    assert 100 < failed.sum() == study.summary().loc["fragile", "mu"].failed < 220
    assert_allclose(wide.fragile[~failed], wide["mean"][~failed], rtol=1e-14)
    assert (study.replicates.status == "not_finite").sum() == failed.sum()
    assert js.sample(NORMAL, seed=4, replicate=failed.idxmax()).y[0] <= 1


@pytest.mark.slow
def test_a_replicate_depends_only_on_the_seed_and_its_number(study):
    fewer = js.simulate(NORMAL, ESTIMATORS, replicates=70, seed=4)
    pd.testing.assert_frame_equal(fewer.replicates, study.replicates[:140], check_exact=True)
    assert js.sample(NORMAL, seed=4, replicate=69).y.mean() == pytest.approx(fewer.replicates.estimate[138])
    assert js.simulate(NORMAL, ESTIMATORS, replicates=1, seed=5).replicates.estimate[0] != fewer.replicates.estimate[0]


@pytest.mark.slow
def test_a_study_replicate_equals_the_eager_fit_of_its_sample():
    design = "missing-cause/lu3-pi-poor"
    row = js.simulate(design, ["ipwdr"], replicates=3).replicates.iloc[2]
    roles = {"time": "time", "cause": "cause", "of_interest": 2}
    fit = js.missing_cause(js.sample(design, replicate=2), "x", auxiliary="a", cause_model="1", **roles)
    assert_allclose([row.estimate, row.se], [fit.params["x"], fit.se["x"]], rtol=1e-9)


@pytest.mark.parametrize(
    ("design", "censored", "unknown"), [("lu1-mcar", 0.15, 0.85 / (1 + np.e)), ("lu2-mcar", 0.139, 0.232)]
)
def test_designs_have_the_shares_that_their_laws_imply(design, censored, unknown):
    cause = js.sample(f"missing-cause/{design}", n=100_000).cause
    assert_allclose([(cause == 0).mean(), cause.isna().mean()], [censored, unknown], atol=0.005)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.simulate("missing-cause/lu3-pi-god"), "Did you mean 'missing-cause/lu3-pi-good'"),
        (lambda: js.simulate("lu2-time"), "Did you mean 'missing-cause/lu2-time'"),
        (lambda: js.simulate("missing-cause/lu2-time", ["ipwd"]), "Did you mean 'ipwdr'"),
        (lambda: js.simulate(NORMAL), "dict of functions"),
        (lambda: js.simulate(NORMAL, ESTIMATORS, replicates=0), "replicates must be a whole number"),
        (lambda: js.simulate(NORMAL, ESTIMATORS, n=10.5), "n must be a whole number"),
        (lambda: js.simulate(js.Design(NORMAL.generate, {"m": 2}), ESTIMATORS, n=40), "same names"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_verdict_passes_theory_and_fails_a_wrong_figure(study):
    template = reproduction.printed_rows("missing-cause").query("trusted == 'yes'")[:1]
    theory = {"bias": 0, "emp_sd": 40**-0.5, "est_se": 0.155, "coverage": 0.94, "est_se_allowance": 0}
    right = template.assign(estimator="mean", parameter="mu", **theory)
    rows = pd.concat([right, right.assign(bias=0.03), right.assign(est_se=0.16), right.assign(coverage=0.88)])
    assert list(judge([compare(row, study) for row in rows.itertuples()]).verdict) == ["pass", *["MISMATCH"] * 3]
