"""The tails and quantiles of a gamma law of rate 1, on the log scale.

JAX's own incomplete gamma function has no second derivative in the shape, and underflows far out in a tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.laws.base import LEAST_POSITIVE
from jaxsemi_kernels import gauss_legendre

_FALL = 30.0
"""A tail is integrated until its log density has fallen by this much, which leaves out 1e-13 of it."""
_TAIL_NODES = 32
"""They give about nine digits for shapes from 0.1 to 10,000."""
_NEWTON_STEPS = 8
"""Enough for the same shapes."""
_LONGEST_STEP = 2.0
"""In the log value. The upper tail falls so fast that a longer step would overshoot far."""


class LogTails(NamedTuple):
    """log P(T ≤ t) and log P(T ≥ t)."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]


def _log_density_of_log(shape: Float[ArrayLike, ""], log_value: Float[Array, ""]) -> Float[Array, ""]:
    return log_value * shape - jnp.exp(log_value) - gammaln(1.0 * shape)


def _reach(shape: Array, value: Array) -> Float[Array, ""]:
    """A distance s from log t, away from the mode, within which the density of log T falls by `_FALL`."""
    gap = jnp.abs(value - shape)
    # Upwards the fall is at least gap s + t s² / 2, and at least t (eˢ − 1 − s).
    by_square = 2 * _FALL / (gap + jnp.sqrt(gap**2 + 2 * _FALL * value))
    upwards = jnp.minimum(by_square, jnp.log1p(by_square + _FALL / value))
    # Downwards it is at least gap s + t s² / (2 + s).
    half = gap - _FALL / 2
    downwards = (jnp.sqrt(half**2 + 2 * _FALL * shape) - half) / shape
    return jnp.where(value > shape, upwards, downwards)


def log_tails(shape: Float[ArrayLike, ""], log_value: Float[Array, ""]) -> LogTails:
    """The tail that lies away from the mode of log T is found by quadrature, and the other is the rest."""
    value = jnp.exp(log_value)
    is_high = value > shape
    reach = _reach(*lax.stop_gradient((jnp.asarray(shape, float), value)))
    # Squaring gathers the nodes near t, where a small shape has all of its bend.
    roots, weights = gauss_legendre(_TAIL_NODES, 0.0, 1.0)
    steps = jnp.where(is_high, reach, -reach) * roots**2
    relative_density = jnp.exp(steps * shape - value * jnp.expm1(steps))
    outer = _log_density_of_log(shape, log_value) + jnp.log(2 * reach * jnp.sum(weights * roots * relative_density))
    inner = jnp.log1p(-jnp.exp(outer))
    return LogTails(lower=jnp.where(is_high, inner, outer), upper=jnp.where(is_high, outer, inner))


def log_quantile(shape: Float[ArrayLike, ""], z: Float[Array, ""]) -> Float[Array, ""]:
    """log t, where P(T ≤ t) = Φ(z), by Newton's method on the logarithm of the smaller tail."""
    is_low = z < 0
    target = log_ndtr(jnp.where(is_low, z, -z))

    def newton_step(_: int, log_value: Array) -> Array:
        tails = log_tails(shape, log_value)
        log_tail = jnp.where(is_low, tails.lower, tails.upper)
        slope = jnp.where(is_low, 1, -1) * jnp.exp(_log_density_of_log(shape, log_value) - log_tail)
        return log_value + jnp.clip((target - log_tail) / slope, -_LONGEST_STEP, _LONGEST_STEP)

    # Wilson and Hilferty's cube fails in the lower tail, where the first term of the series is nearly exact.
    cube_root = 1 - 1 / (9 * shape) + z / (3 * jnp.sqrt(shape))
    by_cube = jnp.log(shape) + 3 * jnp.log(jnp.maximum(cube_root, LEAST_POSITIVE))
    by_series = (log_ndtr(z) + gammaln(shape + 1.0)) / shape
    return lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.maximum(by_cube, by_series))
