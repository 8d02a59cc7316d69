"""The regression of W on the instruments, and of its squared residuals on its fitted values."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels import solve

_LEAST_VARIANCE = 0.1  # of the mean, so that no row gets a huge weight


class FirstStage(NamedTuple):
    alpha: Float[Array, "k a"]
    m: Float[Array, "n k"]
    V: Float[Array, "n k k"]
    """var(W | S, Z), which is v + Σ_U."""
    smooth: Callable[[Float[Array, "n ..."]], Float[Array, "n ..."]]
    """The regression that turned rr' into V."""


def least_squares(
    terms: Float[Array, "n a"], y: Float[Array, "n *k"], weights: Float[Array, " n"]
) -> Float[Array, "a *k"]:
    return solve((terms.T * weights) @ terms, (terms.T * weights) @ y)


def _smooth(values: Float[Array, "n ..."], m: Float[Array, "n k"], share: Float[Array, " n"]) -> Float[Array, "n ..."]:
    """The regression on a quadratic in m. The slight ridge serves a binary instrument, for which m² adds nothing."""
    centred = m - lax.stop_gradient(share @ m)
    u = centred / lax.stop_gradient(jnp.sqrt(share @ centred**2))
    products = [first * second for first, second in itertools.combinations_with_replacement(u.T, 2)]
    terms = jnp.column_stack([jnp.ones(len(u)), u, *products])
    gram = (terms.T * share) @ terms + 1e-9 * jnp.eye(terms.shape[1])
    return (terms @ solve(gram, (terms.T * share) @ values.reshape(len(u), -1))).reshape(values.shape)


def fit_first_stage(
    terms: Float[Array, "n a"], w: Float[Array, "n k"], share: Float[Array, " n"], weighted: bool, known: Array | None
) -> FirstStage:
    """For each covariate: OLS; WLS with weights 1/V from the OLS residuals; or known coefficients."""
    alpha = least_squares(terms, w, share).T if known is None else known.reshape(w.shape[1], -1)
    m = terms @ alpha.T
    smooth, r = partial(_smooth, m=m, share=share), w - m
    V = smooth(r[:, :, None] * r[:, None, :])
    if weighted and known is None:
        variances = jnp.diagonal(V, axis1=1, axis2=2)
        weights = share[:, None] / jnp.maximum(variances, _LEAST_VARIANCE * (share @ variances))
        alpha = jnp.stack([least_squares(terms, *each) for each in zip(w.T, weights.T, strict=True)])
    return FirstStage(alpha, terms @ alpha.T, V, smooth)
