"""Likelihood scores from zeros, held to the roots that SciPy finds from the true values."""

import re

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


@pytest.mark.parametrize("name", ["gamma", "beta", "Tobit", "dose-response, falling from 100"])
@pytest.mark.slow
def test_the_maximum_is_found(name):
    likelihood = LIKELIHOODS[name]
    score = jax.jit(jax.grad(lambda theta, data: jax.vmap(likelihood.log_density, (None, 0))(theta, data).mean()))
    for data in map(likelihood.sample, range(4)):
        with jax.enable_x64(True):
            best = optimize.root(score, np.array(likelihood.truth, float), (data,), method="lm", tol=1e-12).x
        a, b, c, d = js.m_estimate(jax.grad(likelihood.log_density), data, np.zeros(4)).params
        # A curve is the same with its ends swapped and its slope negated.
        assert_allclose([b, a, c, -d] if name.startswith("dose") and d < 0 else [a, b, c, d], best, rtol=1e-7)


@pytest.mark.slow
def test_a_score_that_fades_to_rounding_error_has_no_root(x64):
    """Binomial counts vary less than Poisson ones, so the likelihood rises for ever with the size."""
    draw = regression(lambda rng, index, _: rng.binomial(3, 1 / (1 + np.exp(-index))))
    score = jax.grad(negative_binomial)
    solve = jax.jit(lambda data: root_of(score, data, np.zeros(4), jnp.ones(ROWS)))
    for seed in range(30):
        assert solve(draw(np.random.default_rng(seed), np.array([-0.5, 0.3, 0.2, 0]))).status != Status.CONVERGED


def test_separation_is_named():
    x = np.linspace(-1, 1, 40)

    def score(theta, row):
        return (row["y"] - jax.nn.sigmoid(theta["a"] + theta["b"] * row["x"])) * jnp.array([1, row["x"]])

    with pytest.raises(js.FitError, match=r"'b' runs away.*there is no finite root.*usually separation"):
        js.m_estimate(score, {"x": x, "y": 1.0 * (x > 0)}, {"a": 0, "b": 0})


@pytest.mark.slow
def test_a_stall_says_where_and_denies_nothing():
    with pytest.raises(js.FitError, match=r"stalled at a = \S+\. A root may still exist\. Try other starting values"):
        js.m_estimate(lambda theta, row: theta["a"] ** 2 + row["y"], {"y": np.arange(1.0, 9)}, {"a": 0.7})


@pytest.mark.slow
@pytest.mark.parametrize("spare", [0, 1])
def test_gmm_from_zeros_finds_what_it_finds_from_the_truth(spare):
    tobit = LIKELIHOODS["Tobit"]

    def moments(theta, row):
        score = jax.grad(tobit.log_density)(theta, row)
        return jnp.append(score, score[:spare] * jnp.cos(row["x"][1]))

    far, near = (js.gmm(moments, tobit.sample(0), start, method="iterated") for start in (np.zeros(4), tobit.truth))
    assert_allclose(far.params, near.params, rtol=1e-6)
    assert_allclose(far.se, near.se, rtol=1e-6)


@pytest.mark.slow
def test_gmm_does_not_deny_a_root_that_may_exist():
    def moments(theta, row):
        return row["y"] * jnp.exp(theta) * jnp.array([1, row["y"]])

    with pytest.raises(js.FitError, match="starting values") as failure:
        js.gmm(moments, {"y": np.arange(1.0, 30)}, 0.0)
    assert not re.search("no finite root|separation", str(failure.value))
