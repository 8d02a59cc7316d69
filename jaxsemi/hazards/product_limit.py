"""The product-limit step (Kaplan and Meier 1958), and helpers for the step functions that it makes.

At each time Y are at risk, D of them die, and Y − D survive. Every Kaplan-Meier curve in the package is the product of
the factors of `survival_factors`. Only the layout of the counts differs: see `timeline`, `group_curves` and `at_risk`.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import ArrayModule
from jaxsemi_kernels import cumulative_product
from jaxsemi_kernels.sorting import rank_among


def survival_factors(
    deaths: Float[ArrayLike, "n *k"], survivors: Float[ArrayLike, "n *k"], xp: ArrayModule = jnp
) -> Float[Array, "n *k"]:
    """The chance (Y − D)/Y of surviving each time: 1 less the hazard increment D/Y.

    It is exactly 1 where no one dies, so a curve stays flat once no one is at risk, and exactly 0 where everyone dies.
    """
    anyone_dies = xp.greater(deaths, 0)
    at_risk = xp.where(anyone_dies, deaths + survivors, 1)  # 0/0 would reach the derivative, even if discarded
    return xp.where(anyone_dies, survivors / at_risk, 1)


def product_limit(
    deaths: Float[Array, "n *k"], survivors: Float[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None
) -> Float[Array, "n *k"]:
    """The curve S = Π (Y − D)/Y, just after each of n times in order. A new curve begins wherever `restart` is true."""
    return cumulative_product(survival_factors(deaths, survivors), restart=restart)


def greenwood_terms(deaths: Float[Array, "n *k"], survivors: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """The terms D/{Y(Y − D)} of Greenwood's sum, or 0 where no one survives."""
    return safe_ratio(deaths, (deaths + survivors) * survivors)


def safe_ratio(numerator: Float[Array, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A ratio that is 0, with a finite derivative, where the denominator is not positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def lagged(values: Float[Array, "n *k"], initial: float) -> Float[Array, "n *k"]:
    """The values moved down a row, with `initial` first. For a curve, that is its value just before each time."""
    return jnp.concatenate([jnp.full_like(values[:1], initial), values[:-1]])


def step_function(
    knots: Float[Array, " n"], values: Float[Array, "n *k"], times: Float[Array, "*t"], initial: float | Array
) -> Float[Array, "..."]:
    """Read a right-continuous curve at `times`. It has `values` at the sorted `knots`, and is `initial` before them."""
    first = jnp.broadcast_to(initial, values[:1].shape).astype(values.dtype)
    return jnp.concatenate([first, values])[rank_among(times, knots, side="right")]
