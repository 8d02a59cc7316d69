"""Generalised linear models, against statsmodels and closed forms."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from jaxsemi.models.glm import results
from jaxsemi.models.glm.families import FAMILIES
from tests.models.glm.study import study

DF = study()
FORMULA = "x + treated + offset(shift)"
MODELS = [(name, link) for name, family in FAMILIES.items() for link in family.links]
THEIR_LINKS = {"identity": "Identity", "log": "Log", "logit": "Logit", "probit": "Probit", "cloglog": "CLogLog"}


def their_model(family, link, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of links that can leave the family's range
        their_link = getattr(sm.families.links, THEIR_LINKS.get(link, "InversePower"))()
        their_family = getattr(sm.families, family.capitalize())(their_link)
        return sm.GLM(DF[family], sm.add_constant(DF[["x", "treated"]]), their_family, offset=DF["shift"], **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("family", "link"), MODELS)
def test_fits_and_predictions_match_statsmodels(family, link):
    fit = js.glm(DF, FORMULA, y=family, family=family, link=link)
    theirs = their_model(family, link).fit(cov_type="HC0", tol=1e-14)
    assert_allclose(fit.params, theirs.params, atol=1e-7)
    assert_allclose(fit.cov, theirs.cov_params(), rtol=1e-6)
    predicted = theirs.get_prediction(theirs.model.exog, offset=DF["shift"].to_numpy()).summary_frame(0.1)
    predicted = predicted.to_numpy(copy=True)
    predicted[:, 2:].sort(axis=1)
    assert_allclose(fit.predict(DF, level=0.9), predicted, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize(("family", "link"), [("binomial", "probit"), ("poisson", "log"), ("gamma", "log")])
def test_weights_and_clusters_match_statsmodels(family, link):
    fit = js.glm(DF, FORMULA, y=family, family=family, link=link, weights="weight", cluster="ward")
    model = their_model(family, link, var_weights=DF.weight)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": DF.ward, "use_correction": False}, tol=1e-14)
    assert_allclose([fit.params, fit.se], [theirs.params, theirs.bse], rtol=1e-6)


def test_a_binomial_outcome_may_be_booleans_labels_or_proportions():
    def fit(df, **options):
        return js.glm(df, "treated + site", y="y", family="binomial", **options)

    expected = fit(DF.assign(y=DF.binomial))
    answers = DF.binomial.map({0: "no", 1: "yes"})
    assert_allclose(fit(DF.assign(y=DF.binomial == 1)).params, expected.params)
    assert_allclose(fit(DF.assign(y=answers)).params, expected.params)
    reversed_levels = fit(DF.assign(y=pd.Categorical(answers, ["yes", "no"])))
    assert_allclose(reversed_levels.params, -expected.params)
    assert "y is 'no', against 'yes'" in str(reversed_levels)
    cells = DF.groupby(["treated", "site"]).binomial.agg(y="mean", trials="size").reset_index()
    assert_allclose(fit(cells, weights="trials").params, expected.params)


@pytest.mark.parametrize(("family", "link"), MODELS)
def test_a_covariates_origin_and_units_do_not_matter(family, link):
    fit = js.glm(DF, FORMULA, y=family, family=family, link=link)
    moved = js.glm(DF.assign(x=1e-9 * (DF.x + 1e6)), FORMULA, y=family, family=family, link=link)
    slopes = np.array([moved.params, moved.se])[:, 1:] * [1e-9, 1]
    assert_allclose(slopes, np.array([fit.params, fit.se])[:, 1:], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("units", [1e-30, 1e30])
def test_an_outcomes_units_only_move_the_intercept_of_a_log_link(family, units):
    fit = js.glm(DF, FORMULA, y=family, family=family, link="log")
    scaled = js.glm(DF.assign(y=DF[family] * units), FORMULA, y="y", family=family, link="log")
    assert_allclose([scaled.params - [np.log(units), 0, 0], scaled.se], [fit.params, fit.se], rtol=1e-7)


@pytest.mark.parametrize(("family", "ratio"), [("poisson", 1e6), ("gamma", 1e12)])
def test_means_that_differ_by_many_orders_of_magnitude(family, ratio):
    """A Poisson score adds the outcomes themselves, so each tenfold ratio costs it a digit."""
    df = DF.assign(y=DF[family] * ratio**DF.treated)
    means = df.groupby("treated").y.mean()
    fit = js.glm(df, "treated", y="y", family=family, link="log")
    assert_allclose(fit.params, np.log([means[0], means[1] / means[0]]), rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("binomial", "log"), ("poisson", "log")],
)
def test_a_level_without_events_is_named(family, link):
    df = DF.assign(y=DF[family] * (DF.site != "west"))
    with pytest.raises(js.FitError, match=r"of 'site\[T.west\]' runs away to minus infinity.*separation"):
        js.glm(df, "x + site", y="y", family=family, link=link)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_complete_separation_is_named(link):
    with pytest.raises(js.FitError, match=r"'x'.* runs away.*separation"):
        js.glm(DF.assign(y=DF.x > 0.3), "x + treated", y="y", family="binomial", link=link)


def test_a_log_binomial_fit_says_when_a_chance_passes_one():
    df = DF.assign(y=DF.binomial.mask(DF.index == 0, 1), x=DF.x.mask(DF.index == 0, 15))
    with pytest.warns(js.FitWarning, match=r"mean of 1 row\(s\) is outside the range"):
        js.glm(df, "x + treated", y="y", family="binomial", link="log")
    with pytest.raises(js.FitError, match='family="poisson" estimates the same risk ratios'):
        js.glm(DF.assign(y=DF.binomial | (DF.site == "west")), "site", y="y", family="binomial", link="log")


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", DF.poisson, "'y' is not between 0 and 1"),
        ("binomial", DF.binomial + 1, "coded 1/2"),
        ("binomial", DF.site, "needs two labels"),
        ("binomial", 1, "is 1 in every row"),
        ("poisson", DF.gaussian, "'y' is negative"),
        ("poisson", 0, "above 0 in no row"),
        ("gamma", DF.binomial, "'y' is not above 0"),
        ("gaussian", DF.site, "text"),
        ("gaussian", DF.gaussian.where(DF.x > -1.9), "'y' is empty"),
    ],
)
def test_outcomes_out_of_range_are_refused(family, y, message):
    with pytest.raises(js.DataError, match=message):
        js.glm(DF.assign(y=y), "x", y="y", family=family)


def test_bad_models_are_refused():
    with pytest.raises(ValueError, match="family must be one of"):
        js.glm(DF, "x", y="binomial", family="logistic")
    with pytest.raises(ValueError, match="link of the poisson family must be one of 'log', 'identity'"):
        js.GLM("poisson", "logit")
    with pytest.raises(js.DataError, match="part of the outcome"):
        js.glm(DF, "x + gaussian", y="gaussian")


def test_predictions_keep_the_rows_labels_and_their_gaps():
    df = DF.assign(x=DF.x.mask(DF.index < 3)).set_index("site")  # whose labels repeat
    fit = js.glm(df, "bs(x, df=4) + treated", y="binomial", family="binomial", missing="drop")
    predicted = fit.predict(df)
    assert predicted.index.equals(df.index)
    assert predicted[:3].isna().all(axis=None)
    pd.testing.assert_frame_equal(predicted[3:], fit.predict())
    assert_allclose(fit.predict({"x": df.x.iloc[3], "treated": [0, 1]}).iloc[df.treated.iloc[3]], predicted.iloc[3])
    with pytest.raises(js.DataError, match="no column 'treated'"):
        fit.predict({"x": 1})


def test_the_intercept_alone():
    fit = js.glm(DF, "1", y="binomial", family="binomial")
    share = DF.binomial.mean()
    assert expit(fit.params["Intercept"]) == pytest.approx(share)
    assert_allclose(fit.predict(DF[:2])[["estimate", "se"]], [[share, np.sqrt(share * (1 - share) / len(DF))]] * 2)


def test_an_inverse_link_has_no_upper_limit_where_the_index_may_be_zero():
    fit = js.glm(DF, "x", y="gamma", family="gamma")
    almost_zero = -0.99 * fit.params["Intercept"] / fit.params["x"]
    estimate, _, lower, upper = fit.predict({"x": almost_zero}).iloc[0]
    assert 0 < lower < estimate < upper == np.inf


def test_many_predictions_under_the_leverage_rule_share_their_degrees_of_freedom(monkeypatch):
    fit = js.glm(DF, "x + treated", y="gaussian", cluster="ward", small_sample="leverage")
    exact = fit.predict()
    monkeypatch.setattr(results, "MOST_LEVERAGE_WORK", 1)
    quick = fit.predict()
    assert_allclose(quick.se, exact.se)
    assert_allclose((quick.upper - quick.estimate) / quick.se, fit.critical_value().max())


def test_a_pickled_fit_works_and_a_saved_one_holds_no_data(tmp_path):
    fit = js.glm(DF, FORMULA, y="poisson", family="poisson")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(DF), fit.predict())
    fit.save(tmp_path / "a.fit")
    loaded = js.load_fit(tmp_path / "a.fit")
    assert (type(loaded), loaded.family, loaded.link, str(loaded)) == (js.GLMFit, "poisson", "log", str(fit))
    for request in (loaded.predict, lambda: loaded.predict(DF), lambda: loaded.standardise("treated", [0, 1])):
        with pytest.raises(js.FitError, match="a saved fit does not hold"):
            request()


def test_a_row_of_weight_zero_may_hold_anything(x64):
    x = sm.add_constant(DF[["x"]]).to_numpy()
    expected = js.glm(DF, "x", y="binomial", family="binomial", link="log")
    padded = js.GLMData(np.append(DF.binomial, 0), np.vstack([x, [1, 1e6]]))
    solution = jax.jit(js.GLM("binomial", "log"))(padded, weights=np.append(np.ones(len(DF)), 0))
    assert_allclose([solution.estimate, solution.standard_error], [expected.params, expected.se])
