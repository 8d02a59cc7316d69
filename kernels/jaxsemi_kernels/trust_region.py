"""Trust-region descent, which brings a poor start near enough to a root for Newton's method to finish."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.linalg import eigh
from jaxsemi_kernels.newton import Linearisation

_NEAR = 1e-6  # of the residual's scale
_NEGLIGIBLE = 1e-10
_MOST_REJECTIONS = 30
_MEMORY = 0.7  # of an unknown's curvature, so that one which loses its effect is not flung away
# Five-point Lobatto rule on [0, 1], and Simpson's on the same nodes to judge its error.
_INNER_NODES = (0.5 - (3 / 28) ** 0.5, 0.5, 0.5 + (3 / 28) ** 0.5)
_LOBATTO = (9 / 180, 49 / 180, 64 / 180, 49 / 180, 9 / 180)
_SIMPSON = (1 / 6, 0, 4 / 6, 0, 1 / 6)


class Merit(enum.IntEnum):
    """What a descent lowers. A potential is the integral of the equations: of a score, the log-likelihood."""

    NONE = 0
    LOSS = 1
    """The potential, with the sign as given."""
    POTENTIAL = 2
    """The potential, with the sign that makes it curve upwards in most unknowns at the start."""
    OPPOSITE = 3
    SQUARES = 4
    """The sum of squared residuals, as Levenberg and Marquardt do."""
    SCALED_SQUARES = 5
    """The same, with each equation divided by the length of its gradient."""


class Route(NamedTuple):
    """How to descend. The fields may be arrays, so that one compiled loop serves every route."""

    merit: Merit | Int[Array, ""]
    relative: bool | Bool[Array, ""] = True
    """Measure steps against max(|x|, 1), which suits log and logit scales; or else against the curvature."""
    hold: bool | Bool[Array, ""] = False
    """Hold the unknowns that have no curvature at the start, such as the midpoint of a curve that is still flat."""


class Descent(NamedTuple):
    """Where a descent ended, and whether it was on a true potential that was convex all the way."""

    x: Float[Array, " p"]
    steps: Int[Array, ""]
    convex: Bool[Array, ""]


class _Model(NamedTuple):
    """The merit near `x`. Its curvature is decomposed in coordinates that `per_unit` scales."""

    x: Float[Array, " p"]
    value: Float[Array, " p"]
    weights: Float[Array, " p"]
    """What each equation is multiplied by."""
    per_unit: Float[Array, " p"]
    slopes: Float[Array, " p"]
    curvatures: Float[Array, " p"]
    axes: Float[Array, "p p"]
    convex: Bool[Array, ""]
    faded: Float[Array, ""]
    """The residual below which the curvature may be rounding error."""


class _Search(NamedTuple):
    model: _Model
    step: Float[Array, " p"]
    promised: Float[Array, ""]
    radius: Float[Array, ""]
    rejections: Int[Array, ""]
    steps: Int[Array, ""]
    active: Bool[Array, ""]


def _bends_down(curvatures: Float[Array, " p"]) -> Bool[Array, ""]:
    return curvatures[0] < -_NEGLIGIBLE * jnp.abs(curvatures).max()


def _best_within(slopes: Array, curvatures: Array, radius: Array) -> Float[Array, " p"]:
    """The least of a diagonal quadratic in a ball, by Moré and Sorensen's iteration for the damping."""
    lifted = curvatures - jnp.minimum(curvatures[0], 0)

    def refine(_: Array, damping: Array) -> Array:
        step = slopes / (lifted + damping)
        length = jnp.linalg.norm(step)
        return damping + jnp.fmax((length / radius - 1) / jnp.sum((step / length) ** 2 / (lifted + damping)), 0)

    least = 1e-15 * jnp.abs(curvatures).max() + jnp.finfo(slopes.dtype).tiny
    damping = lax.fori_loop(0, 8, refine, jnp.maximum(jnp.max(jnp.abs(slopes) / radius - lifted), least))
    step = -slopes / (lifted + damping)
    # At a saddle there is no slope to follow, so the rest of the radius goes along the axis that bends down.
    rest = jnp.sqrt(jnp.maximum(radius**2 - step[1:] @ step[1:], 0))
    return step.at[0].set(jnp.where(_bends_down(curvatures), jnp.where(step[0] < 0, -rest, rest), step[0]))


def _model(x: Array, local: Linearisation, before: _Model, first: Array, route: Route) -> _Model:
    value, jacobian, merit = local.value, local.jacobian, route.merit
    squares, size = merit >= Merit.SQUARES, jnp.maximum(jnp.abs(x), 1)
    usual = jnp.where(jnp.sign(jnp.diag(jacobian)).sum() > 0, 1, -1)
    sign = jnp.where(merit == Merit.LOSS, 1, jnp.where(merit == Merit.POTENTIAL, usual, -usual))
    lengths = jnp.linalg.norm(jacobian * size, axis=1)
    per_row = jnp.where((merit == Merit.SCALED_SQUARES) & (lengths > 0), 1 / lengths, 1)
    held = route.hold & (jnp.diag(jacobian) == 0)
    weights = jnp.where(first, jnp.where(squares, per_row, sign) * ~held, before.weights)

    weighted = weights[:, None] * jacobian * (weights != 0)
    gradient = jnp.where(squares, (weights * value) @ weighted, weights * value)
    hessian = jnp.where(squares, weighted.T @ weighted, (weighted + weighted.T) / 2)
    own = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    remembered = jnp.maximum(own, _MEMORY * before.per_unit)
    remembered = jnp.where(remembered > 0, remembered, jnp.where(own.any(), own.max(), 1))
    per_unit = jnp.where(route.relative, 1 / size, remembered)
    curvatures, axes = eigh(hessian / per_unit / per_unit[:, None])
    symmetric = (jnp.abs(weighted - hessian) <= 1e-6 * jnp.outer(own, own)).all()
    faded = jnp.where(first, _NEGLIGIBLE * jnp.abs(value).max(), before.faded)
    convex = (first | before.convex) & ((symmetric & ~_bends_down(curvatures)) | (jnp.abs(value).max() < faded))
    return _Model(x, value, weights, per_unit, (gradient / per_unit) @ axes, curvatures, axes, convex & ~squares, faded)


def approach(
    equations: Callable[[Float[Array, " p"]], Float[Array, " p"]],
    linearise: Callable[[Float[Array, " p"]], Linearisation],
    start: Float[Array, " p"],
    route: Route,
    *,
    max_steps: int,
    max_step: float | Float[Array, "..."] | None,
    bound: float | Float[Array, "..."] | None,
) -> Descent:
    """Lower the route's merit for as long as it falls. With `Merit.NONE` the loop takes no trip."""

    def gain(here: _Model, step: Array, value: Array) -> Float[Array, ""]:
        """The fall in the merit. A potential's is integrated, and only what exceeds the error counts."""
        inner = lax.map(lambda t: equations(here.x + t * step), jnp.array(_INNER_NODES, step.dtype))
        slopes = jnp.vstack([here.value, inner, value]) @ (here.weights * step)
        fine, rough = jnp.array([_LOBATTO, _SIMPSON], step.dtype) @ slopes
        in_squares = here.weights**2 @ ((here.value - value) * (here.value + value)) / 2
        return jnp.where(route.merit >= Merit.SQUARES, in_squares, -fine - jnp.abs(fine - rough))

    def advance(search: _Search) -> _Search:
        here, first = search.model, search.steps == 0
        x = here.x + search.step
        local = linearise(x)
        trial = _model(x, local, here, first, route)
        usable = jnp.isfinite(trial.slopes + trial.curvatures).all()
        if bound is not None:
            usable &= (jnp.abs(x) <= bound).all()
        ratio = jnp.where(usable, gain(here, search.step, local.value) / search.promised, 0)
        accept = usable & (first | (ratio > 1e-3))
        model = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, here)

        length = jnp.linalg.norm(search.step * here.per_unit)
        radius = jnp.where(ratio > 0.75, jnp.maximum(search.radius, 2 * length), search.radius)
        radius = jnp.where(ratio > 0.25, radius, jnp.where(accept, 0.5, 0.25) * length)
        radius = jnp.where(first, jnp.where(route.relative, 1, jnp.fmax(jnp.linalg.norm(model.slopes), 1)), radius)
        along = _best_within(model.slopes, model.curvatures, radius)
        if max_step is not None:
            along *= jnp.fmin(1, jnp.min(max_step * model.per_unit / jnp.abs(model.axes @ along)))
        step = model.axes @ along / model.per_unit
        promised = -along @ (model.slopes + model.curvatures * along / 2)

        rejections = jnp.where(accept, 0, search.rejections + 1)
        small = (jnp.abs(local.value) <= _NEAR * local.scale) | (model.weights == 0)
        near = accept & small.all() & ~_bends_down(model.curvatures)
        moving = (promised > 0) & (jnp.abs(step) > _NEGLIGIBLE * jnp.abs(model.x)).any()
        active = moving & ~near & (rejections < _MOST_REJECTIONS) & (search.steps < max_steps)
        return _Search(model, step, promised, radius, rejections, search.steps + 1, active)

    zeros, count = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
    origin = _Model(start, zeros, zeros, zeros, zeros, zeros, jnp.outer(zeros, zeros), jnp.asarray(False), zeros[0])
    initial = _Search(origin, zeros, zeros[0], zeros[0], count, count, jnp.not_equal(route.merit, Merit.NONE))
    end = lax.while_loop(lambda search: search.active, advance, initial)
    return Descent(end.model.x, end.steps, end.model.convex)
