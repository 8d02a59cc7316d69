import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import jaxsemi as js
from tests.from_definition import awkward_sampling, clustered_cov, root

ROLES = {"y": "y", "w": ["a", "b"], "first_stage": "s1 + s2 + s3 + z"}


def study(link="logit", n=600, overlap=0.4, interaction=0.0, intercept=0.2):
    """ε is normal and correlated. The errors have SDs 0.6 and 0.4, and are independent."""
    rng = np.random.default_rng(0)
    s1, s2, s3, z, e1, e2, u1, u2, noise = rng.normal(size=(9, n))
    a, b = s1 + overlap * s2 + 0.3 * z + 0.6 * e1, overlap * s1 + s2 + 0.3 * e1 + 0.5 * e2
    index = intercept + 0.8 * a - 0.6 * b + 0.5 * z + interaction * a * z
    outcomes = {
        "logit": special.ndtr(noise) < special.expit(index),
        "probit": noise < index,
        "identity": index + noise,
        "log": rng.poisson(np.exp(index)),
    }
    columns = {"y": 1.0 * outcomes[link], "a": a + 0.6 * u1, "b": b + 0.4 * u2, "z": z, "s1": s1, "s2": s2, "s3": s3}
    return pd.DataFrame(columns)


def fit_of(frame, formula="a + b + z", **options):
    return js.instrumental(frame, formula, **ROLES | options)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["identity", "logit", "log"])
def test_moments_against_their_definitions(link):
    frame = study(link)
    frame = frame.assign(**awkward_sampling(np.random.default_rng(1), len(frame), 60))
    y, (at_w, s) = (
        frame.y.to_numpy(),
        (sm.add_constant(frame[c].to_numpy()) for c in (list("abz"), ["s1", "s2", "s3", "z"])),
    )

    def estimate(weights):
        at_m = s @ np.linalg.solve((s.T * weights) @ s, (s.T * weights) @ at_w)
        if link == "identity":
            return sm.WLS(y, at_m, weights).fit().params

        def residual(theta):
            if link == "log":
                return y / np.exp(at_w @ theta) - 1
            p, q = special.expit(at_w @ theta), special.expit(at_m @ theta)
            return (y - p) * np.sqrt(q * (1 - q) / (p * (1 - p)))

        return root(lambda theta: (weights * residual(theta)) @ at_m, np.array([0.2, 0.8, -0.6, 0.5]))

    fit = fit_of(frame, link=link, weights="weight", cluster="site", small_sample=False)
    assert_allclose(fit.params, estimate(frame.weight.to_numpy()), rtol=1e-6)
    assert_allclose(fit.cov, clustered_cov(estimate, frame.weight.to_numpy(), frame.site), rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The answer rests on the working variance")
@pytest.mark.parametrize(
    ("link", "interaction", "options"),
    [("probit", 0, {}), ("probit", 0.3, {"error_sd": [0.6, 0.4]}), ("log", 0.15, {})],
)
def test_corrections_that_need_the_errors_covariance_find_the_truth(link, interaction, options):
    frame, formula = study(link, 40_000, interaction=interaction), "a + b + z" + " + a:z" * (interaction > 0)
    fit = fit_of(frame, formula, link=link, **options)
    truth = [0.2, 0.8, -0.6, 0.5, interaction][: len(fit.params)]
    assert (np.abs(fit.params - truth) < 3 * fit.se).all()
    assert (fit.se < 0.02).all()
    if link == "probit":  # errors as large as the residuals leave regression calibration
        path = fit.sensitivity(3)["estimate"]
        fitted = {name: sm.OLS.from_formula(f"{name} ~ s1 + s2 + s3 + z", frame).fit().predict() for name in "ab"}
        calibration = sm.Probit.from_formula(f"y ~ {formula}", frame.assign(**fitted)).fit(disp=0).params
        assert path.index.names == ["error_share", "term"]
        assert_allclose(path.loc[1.0], calibration, rtol=1e-6)
        assert calibration["a"] < 0.8 - 3 * fit.se["a"]


@pytest.mark.slow
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_it_reduces_to_the_fit_with_one_covariate(link):
    """A list of one is that column; and a covariate that the first stage predicts exactly is free of error."""
    frame = study(link)
    # Three cells, in each of which V is then the same for both fits: a quadratic in m passes through them all.
    cell = np.digitize(frame.s1, [-0.5, 0.5])
    frame = frame.assign(s1=cell, z=1.0 * (cell == 1), exact=1.0 * (cell == 1))
    roles = {"link": link, "first_stage": "s1 + exact"}
    one, two = ({"error_sd": 0.6}, {"error_sd": [0.6, 0]}) if link == "probit" else ({}, {})
    single = fit_of(frame, "a + z", w="a", **roles, **one).to_frame()
    pd.testing.assert_frame_equal(fit_of(frame, "a + z", w=["a"], **roles, **one).to_frame(), single)
    both = fit_of(frame, "a + z", w=["a", "z"], **roles, **two)
    assert_allclose([both.params, both.se], [single["estimate"], single["se"]], rtol=1e-6)


@pytest.mark.slow
def test_conditional_f_warns_of_instruments_that_cannot_tell_covariates_apart():
    frame = study("identity")
    fit = fit_of(frame, link="identity")
    s = sm.add_constant(frame[["z", "s1", "s2", "s3"]])
    for own, other in ("ab", "ba"):
        second = s[["const", "z"]].assign(fitted=sm.OLS(frame[other], s).fit().predict())
        left = frame[own] - sm.OLS(frame[own], second).fit().params["fitted"] * frame[other]
        test = sm.OLS(left, s).fit(cov_type="HC0").wald_test(np.eye(5)[2:], use_f=False, scalar=True)
        assert_allclose(fit.diagnostics["conditional_f"][own], test.statistic / 2, rtol=1e-8)

    with pytest.warns(js.FitWarning, match="Weak instruments: .* apart from the other"):
        alike = fit_of(study("identity", overlap=1), link="identity")
    first = alike.nuisance["first_stage"]
    assert ((first.params / first.se)[["a.s1", "a.s2", "b.s1", "b.s2"]] > 20).all()


@pytest.mark.slow
def test_a_fit_that_fails_names_its_weak_instruments():
    frame = study(overlap=1).assign(y=lambda frame: 1.0 * (frame.z > 0))
    with pytest.raises(js.FitError, match=r"Weak instruments: .* The conditional F is as low as"):
        fit_of(frame)


@pytest.mark.slow
def test_error_sds_are_read_by_their_labels():
    in_order, by_name = (
        fit_of(study("probit"), link="probit", error_sd=sd) for sd in ([0.6, 0.4], pd.Series({"b": 0.4, "a": 0.6}))
    )
    assert_allclose(by_name.params, in_order.params)


@pytest.mark.slow
def test_predictions_and_a_known_first_stage():
    frame = study()
    fit = fit_of(frame, "a * z + b")
    predicted = fit.predict({"a": [0, 1], "b": [2, -1], "z": 0.5})
    terms = pd.DataFrame({"Intercept": 1, "a": [0, 1], "b": [2, -1], "z": 0.5, "a:z": [0, 0.5]})[fit.params.index]
    index, se = terms @ fit.params, np.sqrt(np.diag(terms @ fit.cov @ terms.T))
    assert_allclose(predicted[["estimate", "upper"]].T, special.expit([index, index + special.ndtri(0.975) * se]))

    alpha = fit.nuisance["first_stage"].params.to_numpy().reshape(2, -1)
    for known in (alpha, {"b": alpha[1], "a": dict(zip(["Intercept", "s1", "s2", "s3", "z"], alpha[0], strict=True))}):
        assert_allclose(fit_of(frame, "a * z + b", first_stage_coefficients=known).params, fit.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": "s1 + z"}, r"Too few instruments: first_stage has 1 \('s1'\) for the 2"),
        ({"first_stage": "s1 + s2 + b"}, "Column 'b' cannot be in first_stage"),
        ({"formula": "a + z"}, "Column 'b' is mismeasured, so it must be in the formula"),
        ({"formula": "a * b"}, "nor their products"),
        ({"w": ["a", "a"]}, "a different column for each covariate"),
        ({"w": []}, "must name a column"),
        ({"first_stage_coefficients": [0, 1, 1, 0, 0]}, "a list or a dict for each of 'a', 'b'"),
        ({"link": "probit", "error_sd": [1, 1, 1]}, "one per covariate"),
        ({"link": "probit", "formula": "a * z + b"}, "needs error_sd"),
        ({"link": "probit", "replicates": "s3"}, "replicates needs a single"),
        ({"link": "probit", "working_variance": 1}, "working_variance needs a single"),
        ({"link": "probit", "ridge": 0.1}, "ridge needs a single"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(study(), **options)
