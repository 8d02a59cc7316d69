"""Levenberg-Marquardt descent, for starting values that Newton's method could not use."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels.linalg import invert

_MOST_STEPS = 200
_ROUNDING = 1e-15


class Quadratic(NamedTuple):
    """An objective near a point. `curvature` need only be positive semi-definite, as Gauss-Newton's is."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]


def descend(
    local: Callable[[Float[Array, " p"]], Quadratic], start: Float[Array, " p"], gain: float = 0.0
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The best point found, and the objective there. It stops at rounding error, or when a step promises no `gain`.

    The point has no derivative and no status: pass it to `find_root` or `implicit_root`.
    """

    def advance(state: tuple) -> tuple:
        x, here, step, damping, count, _ = state
        trial = lax.stop_gradient(local(x + step))
        finite = jnp.isfinite(trial.value + trial.curvature.sum())
        accept = (count == 0) | (finite & (trial.value <= here.value + _ROUNDING * jnp.abs(here.value)))
        x, here = jax.tree.map(lambda new, old: jnp.where(accept, new, old), (x + step, trial), (x, here))
        damping = jnp.where(accept, damping / 5, jnp.maximum(10 * damping, 1e-3))
        # Damping in proportion to the diagonal keeps the path free of units.
        step = -invert(here.curvature * (1 + damping * jnp.eye(len(x)))).inverse @ here.gradient
        return x, here, step, damping, count + 1, -step @ here.gradient > gain + 0.1 * _ROUNDING * jnp.abs(here.value)

    zeros = jnp.zeros_like(start)
    nothing = Quadratic(zeros[0], zeros, jnp.outer(zeros, zeros))
    state = lax.stop_gradient(start), nothing, zeros, zeros[0] + 0.05, 0, jnp.asarray(True)
    x, here, *_ = lax.while_loop(lambda state: state[-1] & (state[-2] < _MOST_STEPS), advance, state)
    return x, here.value
