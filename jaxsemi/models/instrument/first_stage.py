"""The regression of W on the instruments, and of its squared residuals on its fitted values."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels import solve

_LEAST_VARIANCE = 0.1  # of the mean, so that no row gets a huge weight


class FirstStage(NamedTuple):
    alpha: Float[Array, " a"]
    m: Float[Array, " n"]
    V: Float[Array, " n"]
    """var(W | S, Z), which is v + σ_U²."""
    smooth: Callable[[Float[Array, " n"]], Float[Array, " n"]]
    """The regression that turned r² into V."""


def least_squares(terms: Float[Array, "n a"], y: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " a"]:
    return solve((terms.T * weights) @ terms, (terms.T * weights) @ y)


def _smooth(values: Float[Array, " n"], m: Float[Array, " n"], share: Float[Array, " n"]) -> Float[Array, " n"]:
    """The regression on (1, m, m²). The slight ridge serves a binary instrument, for which m² adds nothing."""
    centred = m - lax.stop_gradient(share @ m)
    u = centred / lax.stop_gradient(jnp.sqrt(share @ centred**2))
    terms = jnp.column_stack([jnp.ones_like(u), u, u**2])
    return terms @ solve((terms.T * share) @ terms + 1e-9 * jnp.eye(3), (terms.T * share) @ values)


def fit_first_stage(
    terms: Float[Array, "n a"], w: Float[Array, " n"], share: Float[Array, " n"], weighted: bool, known: Array | None
) -> FirstStage:
    """OLS; WLS with weights 1/V from the OLS residuals; or known coefficients."""
    alpha = least_squares(terms, w, share) if known is None else known
    smooth = partial(_smooth, m=terms @ alpha, share=share)
    V = smooth((w - terms @ alpha) ** 2)
    if weighted and known is None:
        alpha = least_squares(terms, w, share / jnp.maximum(V, _LEAST_VARIANCE * (share @ V)))
    return FirstStage(alpha, terms @ alpha, V, smooth)
