"""The Jacobian through a few indices equals the plain one, whatever the equation's shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsemi as js
from jaxsemi.engine.equation import RowSum
from jaxsemi.engine.indices import factored
from jaxsemi.engine.layout import Layout

rng = np.random.default_rng(0)
P, N = 12, 1501  # three blocks of rows, the last one filled out
DATA = {"x": rng.normal(size=(N, P)), "z": rng.normal(size=(N, P)), "y": rng.integers(0, 2, N)}
SHIFT = rng.normal(size=P)


def logistic(theta, row):
    return row["x"] * (row["y"] - jax.nn.sigmoid(row["x"] @ theta))


def instrumented(theta, row):
    return (row["z"] + SHIFT) * (row["y"] - jnp.sum((row["x"] - SHIFT) * theta))


def huber_with_scale(theta, row):
    error = (row["y"] - row["x"][1:] @ theta[1:]) * jnp.exp(theta[0])
    clipped = jnp.where(jnp.abs(error) > 1, jnp.sign(error), error)
    return jnp.append(row["x"][1:] * clipped, clipped**2 - 0.7)


def two_indices(theta, row):
    eta = theta.reshape(2, -1) @ row["x"][:6]
    return jnp.outer(jax.nn.softmax(eta) * eta - row["y"], row["z"][:6]).ravel()


def penalised(theta, row):
    return logistic(theta, row) - 0.1 * theta


def looped(theta, row):
    halved = jax.lax.while_loop(lambda theta: theta @ theta > 0.1, lambda theta: theta / 2, theta)
    return logistic(halved, row)


@pytest.mark.parametrize(
    ("psi", "indices"),
    [(logistic, 1), (instrumented, 1), (huber_with_scale, 1), (two_indices, 2), (penalised, None), (looped, None)],
)
@pytest.mark.slow
def test_the_jacobian_is_that_of_plain_autodiff(x64, psi, indices):
    theta, weights = jnp.linspace(-0.5, 0.5, P), jnp.linspace(0.5, 2, N)
    row = jax.tree.map(lambda column: jnp.asarray(column[0]), DATA)
    factors = factored(psi, theta, row)
    assert (factors and len(factors(row).inner)) == indices

    def total(theta):
        return weights @ jax.vmap(psi, (None, 0))(theta, DATA)

    value, jacobian, *_ = jax.jit(lambda t: RowSum(psi).linearise(Layout.of(t), t, DATA, weights))(theta)
    assert_allclose(value, total(theta), atol=1e-11)
    assert_allclose(jacobian, jax.jacfwd(total)(theta), atol=1e-11)


@pytest.mark.slow
def test_a_wide_fit_is_differentiable_in_what_its_equation_closes_over(x64):
    @jax.jit
    def summary(power):
        def psi(theta, row):
            return jnp.exp(power * row["z"][0]) * logistic(theta, row)

        solution = js.solve(psi, DATA, jnp.zeros(P))
        return solution.params[0] + solution.se.sum()

    assert_allclose(jax.grad(summary)(0.3), (summary(0.3 + 1e-5) - summary(0.3 - 1e-5)) / 2e-5, rtol=1e-6)
