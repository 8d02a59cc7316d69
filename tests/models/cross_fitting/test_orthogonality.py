"""Scores that are not orthogonal get a warning that names the learner, and the others get none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from tests.models.cross_fitting.scores import LINES, aipw, confounded, glms, robinson

pytestmark = pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
DF = confounded()


def ipw(effect, row):
    return row["y"] * (row["a"] / row["chance"] - (1 - row["a"]) / (1 - row["chance"])) - effect


def naive(effect, row):
    return row["a"] * (row["y"] - row["mean_0"] - effect * row["a"])


@pytest.mark.parametrize(("score", "learner"), [(ipw, "chance"), (naive, "mean_0")])
def test_a_plain_score_is_warned_of(score, learner):
    with pytest.warns(js.FitWarning, match=f"learner '{learner}'.*does not look orthogonal"):
        js.cross_fit(score, DF, 0.0, glms(learner))


def test_the_slopes_of_the_g_formula_are_1_even_with_few_clusters():
    def g_formula(effect, row):
        return row["mean_1"] - row["mean_0"] - effect

    with pytest.warns(js.FitWarning) as caught:
        fit = js.cross_fit(g_formula, DF, 0.0, glms("mean_0", "mean_1"), cluster=DF["site"] % 20, weights="w")
    assert sum("is sensitive" in str(each.message) for each in caught) == 2
    assert_allclose(fit.diagnostics["sensitivity"][["slope", "sensitivity"]], [[-1, 1], [1, 1]])


def test_a_slope_that_averages_0_is_found_along_a_feature():
    def covariance(theta, row):
        return (row["v"] - row["u"]) * row["mean_y"] - theta

    with pytest.warns(js.FitWarning, match="along the feature"):
        fit = js.cross_fit(covariance, DF, 0.0, {"mean_y": LINES["mean_y"]})
    assert abs(fit.diagnostics["sensitivity"]["slope"].item()) < 0.2


def test_a_small_sensitivity_is_harmless_however_significant():
    def a_little_off(train, test):
        return 0.05 + 1 / (1 + np.exp(-0.6 * test["u"])) * 0.95

    learners = glms("mean_0", "mean_1") | {"chance": js.external(a_little_off)}
    table = js.cross_fit(aipw, confounded(10_000), 0.0, learners, folds=2).diagnostics["sensitivity"]
    assert table["pvalue"].min() < 1e-3


def test_an_orthogonal_score_with_a_bad_learner_says_so():
    learners = glms("mean_y") | {"chance": js.external(lambda train, test: np.zeros(len(test)) + test["u"])}
    with pytest.warns(js.FitWarning, match="or another learner fits badly"):
        js.cross_fit(robinson, DF, 0.0, learners)


def test_a_coupled_equation_has_the_slopes_of_its_plain_form():
    @js.coupled
    def summed(effect, data, weights):
        return weights @ jax.vmap(robinson, (None, 0))(effect, data)

    plain, coupled = (js.cross_fit(each, DF, 0.0, glms("chance", "mean_y"), weights="w") for each in (robinson, summed))
    numbers = ["slope", "sensitivity", "pvalue", "limit"]
    assert_allclose(coupled.diagnostics["sensitivity"][numbers], plain.diagnostics["sensitivity"][numbers], rtol=1e-6)


def test_only_the_parameters_of_interest_must_be_insensitive():
    equations = js.stack(
        plug_in=lambda theta, row: row["mean_y"] - theta["plug_in"],
        corrected=lambda theta, row: theta["plug_in"] + row["y"] - row["mean_y"] - theta["corrected"],
    )
    fit = js.cross_fit(equations, DF, {"plug_in": 0, "corrected": 0}, glms("mean_y"), nuisance=["plug_in"])
    assert fit.diagnostics["sensitivity"]["sensitivity"].tolist() == [0]


@pytest.mark.slow
def test_a_smoothed_equation_is_checked_with_its_smoothed_slope():
    def median(theta, row):
        return row["a"] / row["chance"] * jnp.where(row["y"] <= theta, 1.0, 0.0) - 0.5

    with pytest.warns(js.FitWarning, match="learner 'chance'"):
        js.cross_fit(median, DF, 2.0, glms("chance"))
