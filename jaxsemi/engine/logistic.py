"""Weighted logistic regression."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi_kernels import Linearisation, Root, find_root
from jaxsemi_kernels.products import combine, moments


def logistic_root(
    x: Float[Array, "n p"], y: Float[Array, " n"], weights: Float[Array, " n"], idle: Bool[Array, " p"]
) -> Root:
    """Solve Σ w x {y − expit(x'γ)} = 0. `idle` marks terms that are 0 on every weighted row; their γ is 0."""
    terms = x.T
    typical_weight = weights.max()

    def score(gamma: Float[Array, " p"]) -> Float[Array, " p"]:
        return terms @ (weights * (y - jax.nn.sigmoid(combine(terms, gamma)))) - idle * gamma

    def linearise(gamma: Float[Array, " p"]) -> Linearisation:
        p = jax.nn.sigmoid(combine(terms, gamma))
        value, information = moments(terms, weights * (y - p), weights * p * (1 - p))
        information += jnp.eye(len(gamma)) * idle
        score_sd = jnp.sqrt(jnp.diag(information) * typical_weight)
        return Linearisation(value - idle * gamma, -information, score_sd)

    return find_root(score, jnp.zeros(len(terms)), linearise=linearise, easy=True)
