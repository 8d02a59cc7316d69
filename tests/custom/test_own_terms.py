"""Formulas in a user's own equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxsemi as js


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.integers(2, size=400), "w": rng.normal(size=400), "one": 1, "zero": 0})
    frame["site"] = rng.choice(list("pqrs"), 400)
    return frame.assign(y=frame.a * (1 + frame.w) + rng.normal(size=400))


def outcome(theta, row):
    return (row["y"] - row["x"] @ theta["x"]) * row["x"]


def effect(theta, row):
    return (row["x1"] - row["x0"]) @ theta["x"] - theta["ate"]


@pytest.mark.parametrize("coding", ["{}", "factor({}, levels=c(0, 1))", "labelled_{}"])
def test_counterfactual_terms_need_no_coefficients(frame, coding):
    for name in ("a", "one", "zero"):
        frame[f"labelled_{name}"] = pd.Categorical.from_codes(frame[name], ["placebo", "drug"])
    terms = {key: f"{coding.format(a)} * w" for key, a in {"x": "a", "x1": "one", "x0": "zero"}.items()}
    fit = js.m_estimate(js.stack(x=outcome, ate=effect), frame, {"x": 0, "ate": 0}, terms=terms, nuisance=["x"])
    peer = smf.ols("y ~ a * w", frame).fit()
    contrast, x = np.array([0, 1, 0, frame.w.mean()]), peer.model.exog
    influence = x @ peer.normalized_cov_params @ contrast * peer.resid
    influence += peer.params["a:w"] * (frame.w - frame.w.mean()) / 400
    assert_allclose([fit.params["ate"], fit.se["ate"]], [contrast @ peer.params, np.linalg.norm(influence)])


@pytest.mark.parametrize("key", ["x", "beta"])
def test_collinear_terms_with_coefficients_are_still_named(frame, key):
    def psi(theta, row):
        return (row["y"] - row["x"] @ theta[key]) * row["x"]

    with pytest.raises(js.DataError, match="'one' is constant"):
        js.m_estimate(psi, frame, {key: np.zeros(3)}, terms={"x": "w + one"})


def test_keep_leaves_nan_only_in_the_terms_that_read_an_empty_cell(frame):
    frame.loc[:49, "w"] = np.nan
    frame.loc[40:69, "site"] = None

    def means(theta, row):
        return jnp.where(jnp.isnan(row["x"]), 0, row["x"] - theta["x"])

    formula = "0 + site + center(w) + a + a:w + is_na(w)"
    fit = js.m_estimate(means, frame, {"x": 0}, terms={"x": formula}, missing="keep", names=range(8))
    shares = frame.site.value_counts(normalize=True)[list("pqrs")]
    assert_allclose(fit.params, [*shares, 0, frame.a.mean(), 50 / 400, (frame.a * frame.w).mean()], atol=1e-12)


def test_a_nuisance_fit_tests_a_factor_whole(frame):
    equations = js.stack(
        ps=lambda theta, row: (row["a"] - jax.nn.sigmoid(row["ps"] @ theta["ps"])) * row["ps"],
        mean=lambda theta, row: row["a"] * (row["y"] - theta["mean"]) / jax.nn.sigmoid(row["ps"] @ theta["ps"]),
    )
    fit = js.m_estimate(equations, frame, {"ps": 0, "mean": 0}, terms={"ps": "site + w"}, nuisance=["ps"])
    peer = smf.logit("a ~ site + w", frame).fit(disp=0, cov_type="HC0").wald_test(np.eye(5)[1:4], scalar=True)
    assert_allclose(fit.nuisance["ps"].test_terms().loc["site", ["statistic", "df"]], [peer.statistic, 3], rtol=1e-6)


def test_an_augmented_fit_tests_a_factor_whole(frame):
    fit = js.m_estimate(outcome, frame, {"x": 0}, terms={"x": "a + site"}, augment="w", arm="a")
    for each in (fit, fit.nuisance["unadjusted"]):
        assert each.test_terms()["df"].to_dict() == {"a": 1, "site": 3}
