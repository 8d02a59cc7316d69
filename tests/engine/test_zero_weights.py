"""The derivative in a weight of 0 is that row's own, and a row that holds nonsense spoils nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js


@pytest.mark.parametrize("kind", ["weights", "freq_weights"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_mean_among_rows_that_hold_nonsense(x64, kind, derivative):
    y = np.append(np.exp([1.0, 2, 3, 10]), [np.nan, np.inf, -1])
    mean = js.MEstimator(lambda m, y: jnp.log(y) - m, 0.0, fallback=False)

    def estimate(weights):
        solution = mean(y, **{kind: weights})
        return solution.params, solution

    slopes, solution = derivative(jax.jit(estimate), has_aux=True)(np.array([1.0, 1, 1, 0, 0, 0, 0]))
    assert_allclose([solution.params, solution.se], [2, 2**0.5 / 3])
    assert_allclose(slopes, [-1 / 3, 0, 1 / 3, 8 / 3, 0, 0, 0], atol=1e-12)


rng = np.random.default_rng(0)
SURVIVAL = js.SurvivalData(rng.exponential(size=30), 1.0 * (np.arange(30) % 4 != 1), rng.normal(size=(30, 1)))
ESTIMATORS = {
    "cox": js.Cox(),
    "kaplan_meier": js.KaplanMeier(np.array([1.5])),
    "gmm": js.GMM(lambda t, row: (row.time - t, row.time**2 - 2 * t**2), 1.0),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.slow
def test_the_slope_is_that_of_a_small_weight(x64, name):
    def numbers(weights):
        solution = ESTIMATORS[name](SURVIVAL, weights=weights)
        return (jnp.append(solution.estimate, solution.standard_error),) * 2

    both = jax.jit(jax.jacrev(numbers, has_aux=True))
    weights = 1.0 * (np.arange(30) > 2)
    slopes, at_zero = both(weights)
    differences = [(both(weights + 1e-7 * np.eye(30)[row])[1] - at_zero) / 1e-7 for row in range(5)]
    assert_allclose(slopes[:, :5].T, differences, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_a_point_estimate_alone_has_that_slope_too(x64):
    def psi(theta, y):
        return y - theta["mean"], 2 * y - theta["double"]

    def estimate(weights):
        params = js.MEstimator(psi, {"mean": 0, "double": 0}).estimate(jnp.array([1.0, 2, 3, 10]), weights).params
        assert list(params) == ["mean", "double"]
        return params["mean"]

    assert_allclose(jax.jit(jax.grad(estimate))(np.array([1.0, 1, 1, 0])), [-1 / 3, 0, 1 / 3, 8 / 3], atol=1e-12)


@pytest.mark.slow
def test_a_function_that_looks_at_its_data_is_still_differentiable(x64):
    def mean(y, weights):
        return weights @ y / weights.sum() * int(y.min())

    slopes = jax.grad(lambda w: js.closed_form(mean, jnp.array([1, 2, 3, 10]), weights=w).params)(jnp.arange(4.0) % 3)
    assert_allclose(slopes, (np.array([1, 2, 3, 10]) - 8 / 3) / 3)
