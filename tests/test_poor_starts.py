"""Likelihood scores from zeros, held to the roots that SciPy finds from the true values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsemi as js
from jaxsemi.engine.m_estimator import root_of
from jaxsemi_kernels import Status
from scripts.hard_likelihoods import LIKELIHOODS, ROWS, negative_binomial, regression


def from_zeros(log_density, **options):
    return jax.jit(lambda data: root_of(jax.grad(log_density), data, np.zeros(4), jnp.ones(ROWS), **options))


@pytest.mark.parametrize("name", ["gamma", "beta", "Tobit", "dose-response, falling from 100"])
def test_the_maximum_is_found(name, x64):
    likelihood = LIKELIHOODS[name]
    score = jax.jit(jax.grad(lambda theta, data: jax.vmap(likelihood.log_density, (None, 0))(theta, data).mean()))
    solve = from_zeros(likelihood.log_density, fallback=True)
    for data in map(likelihood.sample, range(5)):
        best = optimize.root(score, np.array(likelihood.truth, float), (data,), method="lm", tol=1e-12).x
        found = solve(data)
        assert found.status == Status.CONVERGED
        # A curve is the same with its ends swapped and its slope negated.
        swapped = name.startswith("dose") and found.x[3] < 0
        a, b, c, d = found.x
        assert_allclose([b, a, c, -d] if swapped else found.x, best, rtol=1e-7)


@pytest.mark.parametrize(("fallback", "samples"), [(False, 30), (True, 3)])
def test_a_score_that_fades_to_rounding_error_has_no_root(fallback, samples, x64):
    """Binomial counts vary less than Poisson ones, so the likelihood rises for ever with the size."""
    draw = regression(lambda rng, index, _: rng.binomial(3, 1 / (1 + np.exp(-index))))
    solve = from_zeros(negative_binomial, fallback=fallback)
    for seed in range(samples):
        assert solve(draw(np.random.default_rng(seed), np.array([-0.5, 0.3, 0.2, 0]))).status != Status.CONVERGED


def test_separation_is_named():
    x = np.linspace(-1, 1, 40)

    def score(theta, row):
        return (row["y"] - jax.nn.sigmoid(theta["a"] + theta["b"] * row["x"])) * jnp.array([1, row["x"]])

    with pytest.raises(js.FitError, match=r"'b' runs away.*there is no finite root.*usually separation"):
        js.m_estimate(score, {"x": x, "y": 1.0 * (x > 0)}, {"a": 0, "b": 0})
