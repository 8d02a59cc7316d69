"""The conditional score, and the default's turning to it."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import jaxsemi as js
from tests.from_definition import root

COV = np.array([[0.16, 0.05, 0.0], [0.05, 0.25, -0.04], [0.0, -0.04, 0.09]])
THREE = [["a"], ["b"], ["c"]]
ONE = {"w": "a", "method": "conditional-score"}


def cohort(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 0.5, (n, 3)) - 2
    frame = pd.DataFrame(x + rng.multivariate_normal(np.zeros(3), COV, n), columns=["a", "b", "c"])
    age = rng.normal(size=n)
    years = rng.uniform(0.5, 2, n)
    eta = x @ [0.6, -0.4, 0.2] + 0.3 * age
    return frame.assign(
        age=age,
        years=years,
        male=rng.integers(2, size=n),
        sd=rng.uniform(0, 0.6, n),
        again=np.where(rng.random(n) < 0.4, x[:, 0] + rng.normal(0, 0.4, n), np.nan),
        ill=rng.binomial(1, expit(eta)),
        visits=rng.poisson(years * np.exp(eta / 2)),
        score=eta + rng.normal(size=n),
    )


def logistic_terms(beta, y, w, z, error_cov):
    """Each row's score as Stefanski and Carroll (1987) write it: the slopes of w, then those of z."""
    shift = error_cov @ beta[: w.shape[1]]
    delta = w + y[:, None] * shift
    x = np.c_[delta - shift / 2, z]
    return x * (y - expit(x @ beta))[:, None]


def conditional_score(y, w, z, error_cov):
    start = sm.Logit(y, np.c_[w, z]).fit(disp=0).params
    return root(lambda beta: logistic_terms(beta, y, w, z, error_cov).mean(axis=0), start)


def sandwich_se(terms, theta):
    changes = [(terms(theta + h) - terms(theta - h)).sum(axis=0) for h in 1e-6 * np.eye(len(theta))]
    influence = np.linalg.solve(np.transpose(changes) / 2e-6, terms(theta).T)
    return np.sqrt((influence**2).sum(axis=1))


def test_logistic_with_two_noisy_covariates_and_age():
    """A grid takes at most 8 levels of age, so the default must turn to the conditional score."""
    rng = np.random.default_rng(0)
    n = 1000
    x = rng.normal(size=(n, 2))
    age = rng.integers(30, 70, n)
    y = rng.binomial(1, expit(-1 + x @ [0.7, 0.5] + 0.03 * (age - 50)))
    w = x + rng.normal(0, 0.4, (n, 2))
    expected = conditional_score(y, w, np.c_[np.ones(n), age], 0.16 * np.eye(2))
    df = pd.DataFrame({"y": y, "a": w[:, 0], "b": w[:, 1], "age": age})
    options = {"y": "y", "w": [["a"], ["b"]], "error_sd": [0.4, 0.4], "link": "logit"}
    fit = js.measurement_error(df, "a + b + age", **options)
    assert_allclose(fit.params[["a", "b", "Intercept", "age"]], expected, rtol=1e-7)
    assert "conditional-score, since semipar takes at most 8 levels" in str(fit.summary())
    with pytest.raises(js.DataError, match=r'at most 8 distinct values.*"conditional-score" has no such limit'):
        js.measurement_error(df, "a + b + age", method="semipar", **options)
    with pytest.raises(js.DataError, match='no such limit, but it cannot take link="probit"'):
        js.measurement_error(df, "a + b + age", **options | {"link": "probit"})


def test_three_correlated_errors_and_a_fit_that_is_stored(tmp_path):
    frame = cohort()
    y = frame.ill.to_numpy()
    w = frame[["a", "b", "c"]].to_numpy()
    z = np.c_[np.ones(len(frame)), frame.age]
    expected = conditional_score(y, w, z, COV)
    se = sandwich_se(lambda beta: logistic_terms(beta, y, w, z, COV), expected)
    fit = js.measurement_error(frame, "a + b + c + age", y="ill", w=THREE, error_cov=COV, link="logit")
    order = [3, 0, 1, 2, 4]
    assert_allclose([fit.params, fit.se], [expected[order], se[order]], rtol=1e-6)

    restored = pickle.loads(pickle.dumps(fit))
    assert_allclose(restored.mean_curve([[1, 0, 2]], {"age": 1}).params, expit(fit.params @ [1, 1, 0, 2, 1]))
    assert_allclose(restored.problem.solve().estimate, fit.params)
    fit.save(tmp_path / "three.fit")
    assert str(js.load_fit(tmp_path / "three.fit")) == str(fit)


@pytest.mark.slow
def test_the_pure_form_has_an_intercept_and_then_the_slopes_of_w_and_z(x64):
    frame = cohort()
    y = frame.ill.to_numpy(float)
    w = frame[["a", "b", "c"]].to_numpy()
    pure = jax.jit(js.ConditionalScore("logit", error_cov=COV).__call__)
    data = js.MeasurementErrorData(y, w[..., None], frame[["age"]].to_numpy())
    expected = conditional_score(y, w, np.c_[np.ones(len(y)), frame.age], COV)
    assert_allclose(pure(data).estimate, expected[[3, 0, 1, 2, 4]], rtol=1e-7)
    assert not pure(data._replace(y=y / 2)).converged


def test_replicates_with_gaps_carry_their_uncertainty():
    frame = cohort()
    y = frame.ill.to_numpy()
    counts = 1 + frame.again.notna().to_numpy()
    means = frame[["a", "again"]].mean(axis=1).to_numpy()
    squares = ((frame.a - frame.again) ** 2 / 2).fillna(0).to_numpy()

    def terms(theta):
        intercept, slope, sd = theta
        x = means + (y - 0.5) * slope * sd**2 / counts
        residual = y - expit(intercept + slope * x)
        return np.c_[residual, residual * x, squares - (counts - 1) * sd**2]

    expected = root(lambda theta: terms(theta).mean(axis=0), np.array([0, 0.5, 0.4]))
    fit = js.measurement_error(frame, "a", y="ill", link="logit", **ONE | {"w": ["a", "again"]})
    sd = fit.nuisance["error_sd"]
    assert_allclose([*fit.params, *sd.params], expected, rtol=1e-7)
    assert_allclose([*fit.se, *sd.se], sandwich_se(terms, expected), rtol=1e-6)


def test_an_outside_estimate_of_the_sd_adds_its_variance():
    def fit(sd, **more):
        return js.measurement_error(cohort(), "a", y="ill", link="logit", error_sd=sd, **ONE, **more)

    slope = (fit(0.4 + 1e-5).params - fit(0.4 - 1e-5).params) / 2e-5
    assert_allclose(fit(0.4, error_sd_se=0.1).se, np.hypot(fit(0.4).se, 0.1 * slope), rtol=1e-6)


def test_the_log_link_maximises_the_corrected_likelihood():
    """With an offset, an interaction, a linear function of the covariate and an SD for each row."""
    frame = cohort()
    shifted = (frame.a - 1) / 2

    def loss(beta):
        slope = beta[1] + beta[3] * frame.male
        eta = beta[0] + beta[2] * frame.male + slope * shifted + np.log(frame.years)
        return np.mean(np.exp(eta - (slope * frame.sd / 2) ** 2 / 2) - frame.visits * eta)

    formula = "I((a - 1) / 2) * male + offset(log(years))"
    fit = js.measurement_error(frame, formula, y="visits", link="log", error_sd="sd", **ONE)
    expected = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-10).x
    assert_allclose(fit.params, expected, atol=1e-6)


def test_the_identity_link_is_the_moment_estimate():
    frame = cohort()
    fit = js.measurement_error(frame, "a + b + c + age", y="score", w=THREE, error_cov=COV)
    x = np.c_[np.ones(len(frame)), frame[["a", "b", "c", "age"]]]
    error = np.pad(COV, 1)
    expected = np.linalg.solve(x.T @ x - len(x) * error, x.T @ frame.score)
    se = sandwich_se(lambda beta: x * (frame.score.to_numpy() - x @ beta)[:, None] + error @ beta, expected)
    assert_allclose([fit.params, fit.se], [expected, se], rtol=1e-6)


@pytest.mark.slow
def test_the_root_is_the_first_beyond_the_naive_fit_or_there_is_none():
    """With a strong effect and an error as large as X's spread, the score crosses 0 again further out."""
    had_other_roots = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.gamma(4, 0.5, 300) - 2
        y = rng.binomial(1, expit(2 * x))
        w = x + rng.normal(size=300)

        def profile(slope, y=y, w=w):
            x = w + (y - 0.5) * slope
            intercept = optimize.brentq(lambda a: np.sum(y - expit(a + slope * x)), -200, 200)
            return np.sum((y - expit(intercept + slope * x)) * x)

        slopes = np.arange(0.1, 8, 0.05)
        crossings = np.flatnonzero(np.diff(np.sign([profile(slope) for slope in slopes])))
        had_other_roots.append(len(crossings) > 1)
        arguments = {"data": {"y": y, "a": w}, "mean": "a", "y": "y", "link": "logit", "error_sd": 1, **ONE}
        if len(crossings):
            first = optimize.brentq(profile, *slopes[crossings[0] : crossings[0] + 2])
            assert js.measurement_error(**arguments).params["a"] == pytest.approx(first, rel=1e-6)
        else:
            with pytest.raises(js.FitError, match="no root near the regression-calibration fit"):
                js.measurement_error(**arguments)
    assert any(had_other_roots)


@pytest.mark.parametrize("others", [["age", "smoke"], ["smoke"], []])
def test_framingham(others, dataset):
    men = dataset("framingham").eval("""
        sbp = log((sbp21 + sbp22) / 2 - 50)
        sbp3 = log((sbp31 + sbp32) / 2 - 50)
        chol = log(chol2)
        chol3 = log(chol3)""")
    pairs = [["sbp", "sbp3"], ["chol", "chol3"]]
    fit = js.measurement_error(men, " + ".join(["sbp", "chol", *others]), y="chd", w=pairs, link="logit")
    w = np.column_stack([men[pair].mean(axis=1) for pair in pairs])
    error_cov = np.diag([np.mean((men[first] - men[second]) ** 2) / 4 for first, second in pairs])
    expected = conditional_score(men.chd.to_numpy(), w, np.c_[np.ones(len(men)), men[others]], error_cov)
    assert_allclose(fit.params[["sbp", "chol"]], expected[:2], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": "a + I(a^2)"}, r"linear in the mismeasured covariates, which I\(a \*\* 2\) is not"),
        ({"mean": "a * b", "w": [["a"], ["b"]]}, "which a:b is not"),
        ({"mean": lambda x, z, beta: beta[0] * x, "init": [1]}, "needs a formula"),
        ({"error": "laplace"}, 'cannot take error="laplace"'),
        ({"bounds": (-9, 9)}, "cannot take bounds"),
        ({"estimate_error_sd": True}, "cannot take estimate_error_sd"),
        ({"y": "sd", "link": "logit"}, "not a proportion"),
        ({"error_sd": None}, "Give error_sd"),
        ({"error_sd": 2}, "error variance of 'a' .* at or above"),
        ({"mean": "a + b + c", "w": THREE, "method": "semipar"}, "takes one or two mismeasured covariates"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        js.measurement_error(cohort(), **{"mean": "a", "y": "score", "error_sd": 0.4} | ONE | options)


def test_an_error_above_what_the_other_terms_leave_is_explained():
    frame = cohort().assign(near=lambda d: d.a + d.age / 5)
    with pytest.raises(js.FitError, match="varies by no more than its error"):
        js.measurement_error(frame, "a + near", y="score", error_sd=0.4, **ONE)


@pytest.mark.exhaustive
def test_coverage_with_three_skewed_covariates():
    table = js.simulate("measurement-error/three-logit", "conditional-score", replicates=2000).summary()
    assert table["coverage"].between(0.93, 0.97).all()
