"""Levenberg-Marquardt descent, for starting values that Newton's method could not use."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.linalg import inversion_work, invert

_MOST_STEPS = 200
_ROUNDING = 1e-15


class Quadratic(NamedTuple):
    """An objective near a point. `curvature` need only be positive semi-definite, as Gauss-Newton's is."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]


@numpy_kernel(
    result=lambda start: (like(start.shape, start.dtype), like((), start.dtype)),
    work=lambda start: 50_000 + inversion_work(len(start)),
)
def descend(
    local: Callable[[Float[Array, " p"]], Quadratic], start: Float[Array, " p"], gain: float = 0.0
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The best point found, and the objective there. It stops at rounding error, or when a step promises no `gain`.

    The point has no derivative and no status: pass it to `find_root` or `implicit_root`.
    """

    def advance(state: tuple) -> tuple:
        x, here, step, damping, count, _ = state
        trial = xp.stop_gradient(local(x + step))
        finite = xp.isfinite(trial.value + trial.curvature.sum())
        accept = (count == 0) | (finite & (trial.value <= here.value + _ROUNDING * xp.abs(here.value)))
        x, here = xp.choose(accept, (x + step, trial), (x, here))
        damping = xp.where(accept, damping / 5, xp.maximum(10 * damping, 1e-3))
        # Damping in proportion to the diagonal keeps the path free of units.
        step = -invert(here.curvature * (1 + damping * xp.eye(len(x)))).inverse @ here.gradient
        return x, here, step, damping, count + 1, -step @ here.gradient > gain + 0.1 * _ROUNDING * xp.abs(here.value)

    zeros = xp.zeros_like(start)
    nothing = Quadratic(zeros[0], zeros, xp.outer(zeros, zeros))
    state = xp.stop_gradient(start), nothing, zeros, zeros[0] + 0.05, 0, xp.asarray(True)
    x, here, *_ = xp.while_loop(lambda state: state[-1] & (state[-2] < _MOST_STEPS), advance, state)
    return x, here.value
