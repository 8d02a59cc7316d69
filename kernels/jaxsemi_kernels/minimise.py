"""Levenberg-Marquardt descent, for starting values that Newton's method could not use.

Marquardt (1963), "An algorithm for least-squares estimation of nonlinear parameters".
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.linalg import inversion_work, invert

_MOST_STEPS = 200  # the default of `find_root`
_ROUNDING = 1e-15  # relative error of the objective: a few units in the last place
_PASS_NANOSECONDS = 50_000  # roughly what a pass takes on NumPy, apart from the objective and the inverse

# The damping is a share of the curvature's diagonal. It rises faster than it falls, since a rejection wastes a pass.
_FIRST_DAMPING = 0.05  # accepting the start lowers this to 0.01, which is Marquardt's
_LOWER_BY = 5
_RAISE_BY = 10
_LEAST_AFTER_REJECTION = 1e-3  # a damping that has dwindled would take many rejections to have any effect


class Quadratic(NamedTuple):
    """An objective near a point. `curvature` need only be positive semi-definite, as Gauss-Newton's is."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]


class _Search(NamedTuple):
    """The state of the loop: the best point so far, and the step to try next."""

    x: Float[Array, " p"]
    here: Quadratic
    step: Float[Array, " p"]
    damping: Float[Array, ""]
    steps: int | Int[Array, ""]
    promising: Bool[Array, ""]


@numpy_kernel(
    result=lambda start: (like(start.shape, start.dtype), like((), start.dtype)),
    work=lambda start: _PASS_NANOSECONDS + inversion_work(len(start)),
)
def descend(
    local: Callable[[Float[Array, " p"]], Quadratic], start: Float[Array, " p"], gain: float = 0.0
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The best point found, and the objective there. It stops at rounding error, or when a step promises no `gain`.

    The point has no derivative and no status: pass it to `find_root` or `implicit_root`.
    """

    def advance(search: _Search) -> _Search:
        best = search.here.value
        tried = search.x + search.step
        trial = xp.stop_gradient(local(tried))
        finite = xp.isfinite(trial.value + trial.curvature.sum())
        accepted = (search.steps == 0) | (finite & (trial.value <= best + _ROUNDING * xp.abs(best)))
        x, here = xp.choose(accepted, (tried, trial), (search.x, search.here))
        lowered = search.damping / _LOWER_BY
        raised = xp.maximum(_RAISE_BY * search.damping, _LEAST_AFTER_REJECTION)
        damping = xp.where(accepted, lowered, raised)
        # Damping in proportion to the diagonal keeps the path free of units.
        step = -invert(here.curvature * (1 + damping * xp.eye(len(x)))).inverse @ here.gradient
        predicted_fall = -step @ here.gradient
        promising = predicted_fall > gain + 0.1 * _ROUNDING * xp.abs(here.value)  # about one unit in the last place
        return _Search(x, here, step, damping, search.steps + 1, promising)

    # The first step is 0, so the first pass evaluates the start.
    zeros = xp.zeros_like(start)
    unknown = Quadratic(zeros[0], zeros, xp.outer(zeros, zeros))
    initial = _Search(xp.stop_gradient(start), unknown, zeros, zeros[0] + _FIRST_DAMPING, 0, xp.asarray(True))
    end = xp.while_loop(lambda search: search.promising & (search.steps < _MOST_STEPS), advance, initial)
    return end.x, end.here.value
