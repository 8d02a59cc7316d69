"""Weighted logistic regression, for two classes or for several."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi_kernels import Linearisation, Root, find_root
from jaxsemi_kernels.products import combine, moments

_IMPOSSIBLE = -1e30  # a logit whose chance is 0; finite, so that no possible class at all gives no NaN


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


def multinomial_chances(
    x: Float[Array, "n p"], gamma: Float[Array, "p c"], possible: Bool[Array, " c"]
) -> Float[Array, "n c"]:
    """Each class's chance, in proportion to exp(x'γ_c) among the `possible` classes."""
    return jax.nn.softmax(jnp.where(possible, x @ gamma, _IMPOSSIBLE), axis=1)


def multinomial_root(
    x: Float[Array, "n p"],
    y: Float[Array, "n c"],
    weights: Float[Array, " n"],
    possible: Bool[Array, " c"],
    free: Bool[Array, "p c"],
) -> Root:
    """Solve Σ w x (y_c − P_c) = 0 for the `free` entries of γ, flattened. The others, such as a reference's, are 0."""
    is_free = free.ravel()
    typical_weight = weights.max()

    def chances(gamma: Float[Array, " pc"]) -> Float[Array, "n c"]:
        return multinomial_chances(x, free * gamma.reshape(free.shape), possible)

    def score(gamma: Float[Array, " pc"]) -> Float[Array, " pc"]:
        sums = (x.T * weights) @ (y - chances(gamma))
        return jnp.where(is_free, sums.ravel(), -gamma)

    def linearise(gamma: Float[Array, " pc"]) -> Linearisation:
        # The entry for (a, k) and (b, l) is Σ w x_a x_b P_k {1(k = l) − P_l}.
        terms_times_chances = (x[:, :, None] * chances(gamma)[:, None]).reshape(len(x), -1)
        weighted = terms_times_chances.T * weights
        own_class = (weighted @ x).reshape(*free.shape, -1, 1) * jnp.eye(len(possible))[None, :, None]
        information = own_class.reshape(len(gamma), -1) - weighted @ terms_times_chances
        information = jnp.where(is_free[:, None] & is_free[None], information, jnp.eye(len(gamma)))
        score_sd = jnp.sqrt(jnp.abs(jnp.diag(information)) * typical_weight)
        return Linearisation(score(gamma), -information, score_sd)

    return find_root(score, jnp.zeros(free.size), linearise=linearise, easy=True)
