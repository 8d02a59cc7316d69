"""Fits with two readings of each noisy covariate, against the classical corrections written out in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsemi as js
from tests.models.measurement_error.test_conditional_score import conditional_score

PRESSURE = ["pressure", "pressure_again"]
CHOLESTEROL = ["cholesterol", "cholesterol_again"]


@pytest.fixture(scope="module")
def men():
    """Logarithms of clinical readings: far from 0, with a small spread and a smaller error."""
    rng = np.random.default_rng(0)
    n = 1600
    pressure, cholesterol = rng.normal([4.4, 5.4], [0.2, 0.17], (n, 2)).T
    frame = pd.DataFrame({"age": rng.integers(30, 65, n), "smoke": rng.integers(2, size=n)})
    frame[PRESSURE] = pressure[:, None] + rng.normal(0, 0.11, (n, 2))
    frame[CHOLESTEROL] = cholesterol[:, None] + rng.normal(0, 0.09, (n, 2))
    frame["ill"] = rng.binomial(1, expit(-23 + 3 * pressure + 1.5 * cholesterol + 0.5 * frame.smoke))
    frame["level"] = 2 + pressure + 0.1 * frame.smoke + rng.normal(0, 0.2, n)
    return frame


def error_variance_of_the_mean(men, pair):
    first, second = pair
    return np.mean((men[first] - men[second]) ** 2) / 4


@pytest.mark.parametrize("others", [["age", "smoke"], ["smoke"], []], ids=["age and smoke", "smoke", "alone"])
def test_the_default_for_two_replicated_covariates_is_the_conditional_score(men, others):
    pairs = [PRESSURE, CHOLESTEROL]
    fit = js.measurement_error(men, " + ".join(["pressure", "cholesterol", *others]), y="ill", w=pairs, link="logit")
    w = np.column_stack([men[pair].mean(axis=1) for pair in pairs])
    z = np.c_[np.ones(len(men)), men[others]]
    error_cov = np.diag([error_variance_of_the_mean(men, pair) for pair in pairs])
    expected = conditional_score(men.ill.to_numpy(), w, z, error_cov)
    assert_allclose(fit.params[["pressure", "cholesterol", "Intercept", *others]], expected, rtol=1e-6)


def linear(x, z, beta):
    return beta[0] * x + beta[1] + z @ beta[2:]


def logistic(x, z, beta):
    return jax.nn.sigmoid(linear(x, z, beta))


def corrected_least_squares(y, w, z, error_cov):
    x = np.c_[w, z]
    return np.linalg.solve(x.T @ x - len(y) * np.pad(error_cov, (0, z.shape[1])), x.T @ y)


@pytest.mark.parametrize(
    ("mean", "y", "classical"), [(linear, "level", corrected_least_squares), (logistic, "ill", conditional_score)]
)
@pytest.mark.slow
def test_semipar_is_near_the_classical_correction_and_the_naive_fit_is_not(men, mean, y, classical):
    fit = js.measurement_error(men, mean, [0, 0, 0], y=y, w=PRESSURE, z=["smoke"])
    variance = error_variance_of_the_mean(men, PRESSURE)
    assert_allclose(fit.nuisance["error_sd"].params ** 2 / 2, variance)
    columns = men[y].to_numpy(), men[PRESSURE].mean(axis=1).to_numpy()[:, None], np.c_[np.ones(len(men)), men.smoke]
    corrected = classical(*columns, np.array([[variance]]))
    naive = classical(*columns, np.zeros((1, 1)))
    assert (np.abs(fit.params - corrected) < 0.5 * fit.se).all()
    assert fit.params.iloc[0] - naive[0] > 0.5 * fit.se.iloc[0]
