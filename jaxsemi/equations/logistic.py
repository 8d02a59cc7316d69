"""Weighted logistic regression."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi_kernels import Linearisation, Root, find_root


def logistic_root(
    x: Float[Array, "n p"], y: Float[Array, " n"], weights: Float[Array, " n"], idle: Bool[Array, " p"]
) -> Root:
    """Solve Σ w x {y − expit(x'γ)} = 0. `idle` marks terms that are 0 on every weighted row; their γ is 0."""
    typical_weight = weights.max()

    def linearise(gamma: Float[Array, " p"]) -> Linearisation:
        p = jax.nn.sigmoid(x @ gamma)
        information = (x.T * (weights * p * (1 - p))) @ x + jnp.eye(len(gamma)) * idle
        scale = jnp.sqrt(jnp.abs(jnp.diag(information)) * typical_weight)
        return Linearisation((weights * (y - p)) @ x - idle * gamma, -information, scale)

    return find_root(lambda gamma: linearise(gamma).value, jnp.zeros(x.shape[1]), linearise=linearise)
