"""Rows that show the true covariate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from tests.from_definition import root
from tests.models.measurement_error.test_conditional_score import sandwich_se
from tests.models.measurement_error.test_models import assert_same

ROLES = {"y": "ill", "w": "w", "validation": "true", "link": "logit"}
CONDITIONAL = ROLES | {"method": "conditional-score"}


def study(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 0.5, n)
    w, again = x + rng.normal(0, 0.5, (2, n))
    frame = pd.DataFrame({"x": x, "w": w, "ill": rng.binomial(1, expit(x - 2)), "score": x + rng.normal(size=n)})
    return frame.assign(
        true=np.where(rng.random(n) < 0.3, x, np.nan), again=np.where(rng.random(n) < 0.2, again, np.nan)
    )


@pytest.mark.slow
def test_validated_rows_are_exact_and_pool_with_replicates():
    frame = study()
    frame.loc[frame.true.dropna().index[:5], ["w", "again"]] = np.nan  # X alone will do
    y = frame.ill.to_numpy()
    known = frame.true.notna().to_numpy()
    readings = frame[["w", "again"]]
    counts = readings.count(axis=1).to_numpy()
    best = frame.true.fillna(readings.mean(axis=1))
    squares = (readings.sub(best, axis=0) ** 2).sum(axis=1).to_numpy()

    def terms(theta):
        intercept, slope, sd = theta
        x = best.to_numpy() + (y - 0.5) * slope * sd**2 * ~known / np.maximum(counts, 1)
        residual = y - expit(intercept + slope * x)
        return np.c_[residual, residual * x, squares - (counts - 1 + known) * sd**2]

    expected = root(lambda theta: terms(theta).mean(axis=0), np.array([-2, 1, 0.5]))
    se = sandwich_se(terms, expected)
    fit = js.measurement_error(frame, "w", **CONDITIONAL | {"w": ["w", "again"]})
    sd = fit.nuisance["error_sd"]
    assert_allclose([[*fit.params, *sd.params], [*fit.se, *sd.se]], [expected, se], rtol=1e-6)

    semipar = js.measurement_error(frame, "w", **ROLES | {"w": ["w", "again"]})
    assert "(semipar)" in semipar.method
    assert_same(sd, semipar.nuisance["error_sd"])
    assert_same(fit, semipar, 0.25)


@pytest.mark.slow
def test_the_uncertainty_of_the_sd_reaches_semipar():
    frame = study()

    def fit(**error):
        return js.measurement_error(frame, "w", y="score", w="w", validation="true", nodes=40, **error)

    estimated = fit()
    sd = estimated.nuisance["error_sd"]
    assert_allclose(sd.params, np.sqrt(np.nanmean((frame.w - frame.true) ** 2)))
    known, above, below = (fit(error_sd=sd.params.iloc[0] + step) for step in (0, 1e-5, -1e-5))
    through_sd = np.outer(sd.influence, (above.params - below.params) / 2e-5)
    assert_allclose(estimated.influence, known.influence + through_sd, atol=1e-6 * known.se.min())

    # With every row validated it is least squares on X.
    frame["true"] = frame.x
    peer = sm.OLS(frame.score, sm.add_constant(frame.x)).fit(cov_type="HC0")
    assert_allclose([fit().params, fit().se], [peer.params, peer.bse], rtol=1e-6)


@pytest.mark.parametrize("method", ["conditional-score", pytest.param("semipar", marks=pytest.mark.slow)])
def test_beside_a_given_sd_a_validated_row_has_an_sd_of_0(method):
    frame = study().assign(sd=0.5)
    by_hand = frame.assign(w=frame.true.fillna(frame.w), sd=0.5 * frame.true.isna())
    expected = js.measurement_error(by_hand, "w", y="ill", w="w", link="logit", error_sd="sd", method=method)
    assert_same(expected, js.measurement_error(frame, "w", error_sd="sd", method=method, **ROLES), 1e-3)
    one_sd = js.measurement_error(frame, "w", error_sd=0.5, method=method, **ROLES)
    assert_same(expected, one_sd, 0.1 if method == "semipar" else 1e-6)  # whose working models differ


def test_one_covariate_may_have_validated_rows_and_another_replicates():
    first = study()
    second = study(seed=1)
    frame = first.assign(b=second.w, b2=second.again)
    roles = CONDITIONAL | {"w": [["w"], ["b", "b2"]], "validation": {"b": None, "w": "true"}}
    fit = js.measurement_error(frame, "w + b", **roles)
    variances = [np.nanmean((frame.w - frame.true) ** 2), np.nanmean((frame.b - frame.b2) ** 2) / 2]
    assert_allclose(fit.nuisance["error_sd"].params, np.sqrt(variances))


@pytest.mark.parametrize(
    ("measured", "message"),
    [
        ("w + 0.5", r"has a mean of 0\.[45]"),
        ("w - 0.5 * (x - 2)", "falls with the true value"),
        ("w + ill - 0.5", "rises with the outcome"),
    ],
)
def test_an_error_that_is_not_classical_is_warned_of(measured, message):
    with pytest.warns(js.FitWarning, match=message):
        js.measurement_error(study(1200).eval(f"w = {measured}"), "w", **CONDITIONAL)


@pytest.mark.filterwarnings("error::jaxsemi.FitWarning")
def test_classical_error_is_not_warned_of_unless_few_rows_show_it():
    for seed in range(30):
        js.measurement_error(study(seed=seed), "w", **CONDITIONAL)
    frame = study().assign(true=lambda d: d.x.where(d.index < 4))
    with pytest.warns(js.FitWarning, match="rests on only 4 row"):
        js.measurement_error(frame, "w", **CONDITIONAL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": "none"}, "no row is validated"),
        ({"validation": "truth"}, "no column 'truth'"),
        ({"validation": "w"}, "in both w and validation"),
        ({"validation": ["true", "x"]}, "a column for each of the 1 mismeasured"),
        ({"bounds": (1, None)}, "'true' is outside the bounds"),
        ({"method": "tm-hom"}, 'validation cannot be combined with method="tm-hom"'),
        ({"estimate_error_sd": True}, "validation cannot be combined with estimate_error_sd"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        js.measurement_error(study().assign(none=np.nan), "w", **ROLES | options)
