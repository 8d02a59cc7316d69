"""Trust-region descent, which brings a poor start near enough to a root for Newton's method to finish.

The loop is the basic trust-region method of Nocedal and Wright (2006), *Numerical Optimization*, chapter 4. Each step
minimises the quadratic model as in Moré and Sorensen (1983), "Computing a trust region step".
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.linalg import eigh
from jaxsemi_kernels.newton import Equations, Flag, Limit, Linearisation, Linearise

_NEAR = 1e-6  # of the residual's scale; just short of the tolerance of Newton's method, which finishes
_NEGLIGIBLE = 1e-10  # a relative size below which a curvature, a step or a residual may be rounding error
_ASYMMETRY = 1e-6  # relative; a Jacobian with more than rounding could explain is not the Hessian of a potential
_MOST_REJECTIONS = 30  # in a row; they leave 1e-18 of the radius
_MEMORY = 0.7  # of an unknown's curvature, so that one which loses its effect is not flung away

# A step is judged by its agreement: the fall in the merit, over the fall that the model predicted.
_ACCEPTABLE = 1e-3  # nearly any fall is worth keeping
_POOR = 0.25  # this and `_GOOD` are the textbook's limits for shrinking and for doubling the radius
_GOOD = 0.75
_SHRINK_IF_ACCEPTED = 0.5  # of the step's length; milder than the next, since the step did help
_SHRINK_IF_REJECTED = 0.25  # the textbook's factor

_DAMPING_STEPS = 8  # a fixed count, since the iteration converges fast and the radius need be met only roughly
_LEAST_DAMPING = 1e-15  # of the greatest curvature: rounding error, but enough never to divide by 0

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
    """The potential, with the other sign."""
    SQUARES = 4
    """The sum of squared residuals, as Levenberg and Marquardt do."""
    SCALED_SQUARES = 5
    """The same, with each equation divided by the length of its gradient."""


class Strategy(NamedTuple):
    """How to descend. The fields may be arrays, so that one compiled loop serves every strategy."""

    merit: Merit | Int[Array, ""]
    relative: Flag = True
    """Measure steps against max(|x|, 1), which suits log and logit scales; or else against the curvature."""
    fix_flat: Flag = False
    """Fix the unknowns that have no curvature at the start, such as the midpoint of a curve that is still flat."""


class Descent(NamedTuple):
    """Where a descent ended, and whether it was on a true potential that was convex all the way."""

    x: Float[Array, " p"]
    steps: Int[Array, ""]
    convex: Bool[Array, ""]


class _Model(NamedTuple):
    """The quadratic model of the merit near `x`. Its Hessian is diagonalised in coordinates that `per_unit` scales."""

    x: Float[Array, " p"]
    value: Float[Array, " p"]
    weights: Float[Array, " p"]
    """What each equation is multiplied by."""
    per_unit: Float[Array, " p"]
    """Reciprocal of the length that counts as 1 in each unknown."""
    slopes: Float[Array, " p"]
    """The gradient, along each of the `axes`."""
    curvatures: Float[Array, " p"]
    """The Hessian's eigenvalues, in ascending order."""
    axes: Float[Array, "p p"]
    """Its eigenvectors, as columns."""
    convex: Bool[Array, ""]
    """Whether the merit is a potential that has been convex at every point so far."""
    noise_floor: Float[Array, ""]
    """The residual below which the curvature may be rounding error."""


class _Search(NamedTuple):
    """The state of the loop: the model at the last accepted point, and the step to try next."""

    model: _Model
    step: Float[Array, " p"]
    predicted_fall: Float[Array, ""]
    radius: Float[Array, ""]
    rejections: Int[Array, ""]
    steps: Int[Array, ""]
    active: Bool[Array, ""]


def _bends_down(curvatures: Float[Array, " p"]) -> Bool[Array, ""]:
    return curvatures[0] < -_NEGLIGIBLE * jnp.abs(curvatures).max()


def _best_within(
    slopes: Float[Array, " p"], curvatures: Float[Array, " p"], radius: Float[Array, ""]
) -> Float[Array, " p"]:
    """The minimiser of a diagonal quadratic in a ball, by Newton's method for the damping (Moré and Sorensen)."""
    lifted = curvatures - jnp.minimum(curvatures[0], 0)

    def refine(_: Array, damping: Array) -> Array:
        step = slopes / (lifted + damping)
        length = jnp.linalg.norm(step)
        return damping + jnp.fmax((length / radius - 1) / jnp.sum((step / length) ** 2 / (lifted + damping)), 0)

    least = _LEAST_DAMPING * jnp.abs(curvatures).max() + jnp.finfo(slopes.dtype).tiny
    lower_bound = jnp.maximum(jnp.max(jnp.abs(slopes) / radius - lifted), least)
    damping = lax.fori_loop(0, _DAMPING_STEPS, refine, lower_bound)
    step = -slopes / (lifted + damping)
    # Their "hard case": at a saddle there is no slope to follow, so the rest of the radius goes along the axis that
    # bends down.
    rest = jnp.sqrt(jnp.maximum(radius**2 - step[1:] @ step[1:], 0))
    downhill = jnp.where(step[0] < 0, -rest, rest)
    return step.at[0].set(jnp.where(_bends_down(curvatures), downhill, step[0]))


def _equation_weights(
    jacobian: Float[Array, "p p"], size: Float[Array, " p"], strategy: Strategy, in_squares: Flag
) -> Float[Array, " p"]:
    """What the merit multiplies each equation by: a sign for a potential, a scale for squares, and 0 if it is fixed."""
    merit = strategy.merit
    upwards = jnp.where(jnp.sign(jnp.diag(jacobian)).sum() > 0, 1, -1)
    sign = jnp.where(merit == Merit.LOSS, 1, jnp.where(merit == Merit.POTENTIAL, upwards, -upwards))
    lengths = jnp.linalg.norm(jacobian * size, axis=1)
    scale = jnp.where((merit == Merit.SCALED_SQUARES) & (lengths > 0), 1 / lengths, 1)
    fixed = strategy.fix_flat & (jnp.diag(jacobian) == 0)
    return jnp.where(in_squares, scale, sign) * ~fixed


def _scaling_by_curvature(root_diagonal: Float[Array, " p"], before: Float[Array, " p"]) -> Float[Array, " p"]:
    """The root of the Hessian's diagonal, which may fall only slowly. An unknown with none borrows the greatest."""
    remembered = jnp.maximum(root_diagonal, _MEMORY * before)
    borrowed = jnp.where(root_diagonal.any(), root_diagonal.max(), 1)
    return jnp.where(remembered > 0, remembered, borrowed)


def _model_at(
    x: Float[Array, " p"], local: Linearisation, before: _Model, is_first: Bool[Array, ""], strategy: Strategy
) -> _Model:
    """The first model settles the weights and the noise floor, and later ones inherit them."""
    in_squares = strategy.merit >= Merit.SQUARES
    size = jnp.maximum(jnp.abs(x), 1)
    weights = jnp.where(is_first, _equation_weights(local.jacobian, size, strategy, in_squares), before.weights)

    jacobian = weights[:, None] * local.jacobian * (weights != 0)
    gradient = jnp.where(in_squares, (weights * local.value) @ jacobian, weights * local.value)
    hessian = jnp.where(in_squares, jacobian.T @ jacobian, (jacobian + jacobian.T) / 2)
    root_diagonal = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    per_unit = jnp.where(strategy.relative, 1 / size, _scaling_by_curvature(root_diagonal, before.per_unit))
    curvatures, axes = eigh(hessian / per_unit / per_unit[:, None])
    slopes = (gradient / per_unit) @ axes

    symmetric = (jnp.abs(jacobian - hessian) <= _ASYMMETRY * jnp.outer(root_diagonal, root_diagonal)).all()
    residual = jnp.abs(local.value).max()
    noise_floor = jnp.where(is_first, _NEGLIGIBLE * residual, before.noise_floor)
    convex_here = (symmetric & ~_bends_down(curvatures)) | (residual < noise_floor)
    convex = (is_first | before.convex) & convex_here & ~in_squares
    return _Model(x, local.value, weights, per_unit, slopes, curvatures, axes, convex, noise_floor)


def _actual_fall(
    equations: Equations, here: _Model, step: Float[Array, " p"], value: Float[Array, " p"], strategy: Strategy
) -> Float[Array, ""]:
    """The fall in the merit over a step that ends at `value`.

    A potential is known only by its gradient, so that is integrated along the step. Only what exceeds the error of
    the integral counts.
    """
    inner = lax.map(lambda t: equations(here.x + t * step), jnp.array(_INNER_NODES, step.dtype))
    slopes = jnp.vstack([here.value, inner, value]) @ (here.weights * step)
    lobatto, simpson = jnp.array([_LOBATTO, _SIMPSON], step.dtype) @ slopes
    of_potential = -lobatto - jnp.abs(lobatto - simpson)
    of_squares = here.weights**2 @ ((here.value - value) * (here.value + value)) / 2
    return jnp.where(strategy.merit >= Merit.SQUARES, of_squares, of_potential)


def _first_radius(model: _Model, strategy: Strategy) -> Float[Array, ""]:
    return jnp.where(strategy.relative, 1, jnp.fmax(jnp.linalg.norm(model.slopes), 1))


def _next_radius(search: _Search, agreement: Float[Array, ""], accepted: Bool[Array, ""]) -> Float[Array, ""]:
    length = jnp.linalg.norm(search.step * search.model.per_unit)
    kept_or_grown = jnp.where(agreement > _GOOD, jnp.maximum(search.radius, 2 * length), search.radius)
    shrunk = jnp.where(accepted, _SHRINK_IF_ACCEPTED, _SHRINK_IF_REJECTED) * length
    return jnp.where(agreement > _POOR, kept_or_grown, shrunk)


def _next_step(model: _Model, radius: Float[Array, ""], max_step: Limit) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The step, and the fall that the model predicts for it."""
    along_axes = _best_within(model.slopes, model.curvatures, radius)
    if max_step is not None:
        along_axes *= jnp.fmin(1, jnp.min(max_step * model.per_unit / jnp.abs(model.axes @ along_axes)))
    step = model.axes @ along_axes / model.per_unit
    predicted_fall = -along_axes @ (model.slopes + model.curvatures * along_axes / 2)
    return step, predicted_fall


def _is_near_a_minimum(model: _Model, local: Linearisation) -> Bool[Array, ""]:
    small = (jnp.abs(local.value) <= _NEAR * local.scale) | (model.weights == 0)
    return small.all() & ~_bends_down(model.curvatures)


def _before_the_first_pass(start: Float[Array, " p"], strategy: Strategy) -> _Search:
    """The loop's first state. Its step is 0, so the first pass evaluates the start."""
    zeros = jnp.zeros_like(start)
    zero = zeros[0]
    count = jnp.zeros((), jnp.int32)
    origin = _Model(start, zeros, zeros, zeros, zeros, zeros, jnp.outer(zeros, zeros), jnp.asarray(False), zero)
    return _Search(origin, zeros, zero, zero, count, count, active=jnp.not_equal(strategy.merit, Merit.NONE))


def approach(
    equations: Equations,
    linearise: Linearise,
    start: Float[Array, " p"],
    strategy: Strategy,
    *,
    max_steps: int,
    max_step: Limit,
    bound: Limit,
) -> Descent:
    """Lower the strategy's merit for as long as it falls. With `Merit.NONE` the loop makes no pass."""

    def advance(search: _Search) -> _Search:
        here = search.model
        is_first = search.steps == 0
        x = here.x + search.step
        local = linearise(x)
        trial = _model_at(x, local, here, is_first, strategy)
        usable = jnp.isfinite(trial.slopes + trial.curvatures).all()
        if bound is not None:
            usable &= (jnp.abs(x) <= bound).all()
        fall = _actual_fall(equations, here, search.step, local.value, strategy)
        agreement = jnp.where(usable, fall / search.predicted_fall, 0)
        accepted = usable & (is_first | (agreement > _ACCEPTABLE))
        model = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, here)
        rejections = jnp.where(accepted, 0, search.rejections + 1)

        radius = jnp.where(is_first, _first_radius(model, strategy), _next_radius(search, agreement, accepted))
        step, predicted_fall = _next_step(model, radius, max_step)

        arrived = accepted & _is_near_a_minimum(model, local)
        moving = (predicted_fall > 0) & (jnp.abs(step) > _NEGLIGIBLE * jnp.abs(model.x)).any()
        active = moving & ~arrived & (rejections < _MOST_REJECTIONS) & (search.steps < max_steps)
        return _Search(model, step, predicted_fall, radius, rejections, search.steps + 1, active)

    end = lax.while_loop(lambda search: search.active, advance, _before_the_first_pass(start, strategy))
    return Descent(end.model.x, end.steps, end.model.convex)
