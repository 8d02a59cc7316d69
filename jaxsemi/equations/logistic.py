"""Weighted logistic regression."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi_kernels import Linearisation, Root, find_root


def logistic_root(x: Float[Array, "n p"], y: Float[Array, " n"], weights: Float[Array, " n"]) -> Root:
    """Solve Σ w x {y − expit(x'γ)} = 0. With no weight anywhere, γ = 0."""
    idle = jnp.all(weights == 0)

    def linearise(gamma: Float[Array, " p"]) -> Linearisation:
        p = jax.nn.sigmoid(x @ gamma)
        information = (x.T * (weights * p * (1 - p))) @ x + idle * jnp.eye(len(gamma))
        # Σ w x² p(1 − p) is the score's variance for weights near 1.
        scale = jnp.sqrt(jnp.abs(jnp.diag(information)) * weights.max())
        return Linearisation((weights * (y - p)) @ x - idle * gamma, -information, scale)

    return find_root(lambda gamma: linearise(gamma).value, jnp.zeros(x.shape[1]), linearise=linearise)
