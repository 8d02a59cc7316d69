"""A damped Newton iteration whose every decision is free of the units of unknowns and equations.

Steps are accepted by the natural monotonicity test of Deuflhard (2004), *Newton Methods for Nonlinear Problems*.
Besides roots it recognises runaways: unknowns that grow for ever while the equations tend to 0, as under separation.
The sign of one is its drift: the number of consecutive steps away from 0 that have failed to shrink.

A pass is one turn of the loop, which evaluates the equations and their Jacobian at one point.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.linalg import Inversion, inversion_work, invert
from jaxsemi_kernels.marks import batched_like
from jaxsemi_kernels.shortcuts import may_take_shortcuts

# When the equations count as solved. A residual's scale is its standard deviation, from `Linearisation.scale`.
_TOLERANCE = 1e-7  # of the residual's scale; the step still to go is then taken, which squares the error
_FINE = 1e-3  # of that tolerance; short of it, one more pass brings the Jacobian to the root as well
_ROUNDING = 1e-12  # relative error allowed in the terms of an equation: a few thousand units in the last place
_SETTLED_JACOBIAN = 0.1  # change in log|det| over the last step; it is near 1 while an estimate runs away

# The length of a step, as a fraction of the full Newton step.
_SHORTEN = 0.25  # after a rejection; steeper than halving, since each trial costs a Jacobian
_LENGTHEN = 4  # the most that a step may exceed a shortened one before it, which undoes one rejection
_MOST_REJECTIONS = 25  # in a row; they leave 1e-15 of the step, which is rounding error

# Runaways. Near a root the steps shrink fast, while an unknown that runs away takes steps of about one length.
_STEADY_RATIO = 0.7  # of a step to the one before; above the 1/2 and 2/3 of a double and a triple root
_GROWING_RATIO = 1.1  # leaves a margin for steady steps, whose ratio tends to 1
_COLLAPSED_RATIO = 1e-6  # far more than a step shrinks on first nearing a root
_SUSPECT_DRIFT = 8  # outward steps after which any breakdown counts as a runaway
_CERTAIN_DRIFT = 25  # stops short of exp(-36), where a logistic score rounds to an exact zero

# Confirming a doubtful root, by one more pass at a point beside it.
LONG_SEARCH = 8  # passes; a quicker search has had little chance to meet a false zero, and is spared the extra one
_CONFIRMING_CHANGE = 1e-5  # of the residual's scale: far above rounding error, and too short to feel curvature
_MOST_MISMATCH = 0.25  # of the change that the Jacobian predicts; equations that do not respond miss all of it

_PASS_NANOSECONDS = 200_000  # roughly what a pass takes on NumPy, apart from the equations and the inverse

_SEARCHING = -1
_CONFIRMING = -2
"""The two states of a search that has not ended. They are negative, unlike any `Status`."""


class Status(enum.IntEnum):
    """How a search for a root ended."""

    CONVERGED = 0
    NO_ROOT = 1
    """No step reduced the residual, or the steps ran out."""
    SINGULAR = 2
    """The Jacobian is singular: the equations do not determine every unknown."""
    RUNAWAY = 3
    """An unknown grows without bound."""
    NOT_FINITE = 4
    """The equations are NaN or infinite at the start."""
    NOT_MINIMUM = 5
    """A minimum was asked for, and the only root found is a maximum or a saddle."""
    UNRESOLVED = 6
    """A grid of fixed size is too coarse for these data."""


class Linearisation(NamedTuple):
    """Equations at one point. `scale` is the size below which each one is noise: its standard deviation."""

    value: Float[Array, " p"]
    jacobian: Float[Array, "p p"]
    scale: Float[Array, " p"]
    steering: Float[Array, "p p"] | None = None
    """A matrix for Newton's steps to use in place of the Jacobian, as in Fisher scoring. Derivatives ignore it."""

    def less(self, target: Float[Array, " p"] | float) -> "Linearisation":
        """The same equations, set equal to `target` instead of 0."""
        return self._replace(value=self.value - target)


Equations = Callable[[Float[Array, " p"]], Float[Array, " p"]]
Linearise = Callable[[Float[Array, " p"]], Linearisation]
Limit = float | Float[Array, "..."] | None
"""One number, one for each unknown, or None for no limit."""
Flag = bool | Bool[Array, ""]
"""An option that may be traced."""


class Root(NamedTuple):
    """The last iterate, which is a root only if `status` is 0. `runaway` marks the unknowns that ran off."""

    x: Float[Array, " p"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    runaway: Bool[Array, " p"]
    jacobian: Float[Array, "p p"]
    """At the last point evaluated, which differs from `x` by a negligible step. It has no derivative."""


class Evaluation(NamedTuple):
    """What the equations at one point say, whatever the path to it. Most fields are as in `_Point`."""

    local: Linearisation
    inversion: Inversion
    step: Float[Array, " p"]
    per_unit: Float[Array, " p"]
    term_sizes: Float[Array, " p"]
    """Roughly how large the terms of each equation are, which sets its rounding error."""
    finite: Bool[Array, ""]
    solved: Bool[Array, ""]
    finely_solved: Bool[Array, ""]


class _Point(NamedTuple):
    """An iterate, and all that was learnt by evaluating the equations there."""

    x: Float[Array, " p"]
    step: Float[Array, " p"]
    """The full Newton step from here."""
    value: Float[Array, " p"]
    jacobian: Float[Array, "p p"]
    inversion: Inversion
    """The inversion of the steering matrix if there is one, and otherwise of the Jacobian."""
    per_unit: Float[Array, " p"]
    """Reciprocal of the length that counts as 1 in each unknown."""
    confirming_step: Float[Array, " p"]
    """A step that should change each equation by a small part of its scale."""
    drift: Int[Array, " p"]
    """Consecutive outward steps that failed to shrink."""
    solved: Bool[Array, ""]
    """Whether every equation is within `_TOLERANCE`."""

    def length(self, step: Float[Array, " p"]) -> Float[Array, ""]:
        return xp.linalg.norm(step * self.per_unit)


class _Search(NamedTuple):
    """The state of the loop."""

    point: _Point
    """The last point that was accepted."""
    fraction: Float[Array, ""]
    """How much of its Newton step to try next."""
    rejections: Int[Array, ""]
    """Trials rejected since that point."""
    steps: Int[Array, ""]
    status: Int[Array, ""]


class _Trial(NamedTuple):
    """What one pass of the loop found at the point that it tried."""

    point: _Point
    evaluation: Evaluation
    is_first: Bool[Array, ""]
    """The first pass evaluates the start itself, and has nothing to compare it with."""
    is_confirming: Bool[Array, ""]
    is_full_step: Bool[Array, ""]
    became_singular: Bool[Array, ""]


def symmetry_breaker(x: Float[Array, " p"], seed: int | Int[Array, ""]) -> Float[Array, " p"]:
    """Fixed numbers between 0.5 and 1, no two alike, which break any symmetry between unknowns."""
    return 0.75 + 0.25 * xp.cos((xp.arange(len(x), dtype=x.dtype) + seed) ** 2 * 2**0.5)


def _drift(before: _Point, x: Float[Array, " p"], step: Float[Array, " p"]) -> Int[Array, " p"]:
    """Each unknown's count of outward steps that failed to shrink, after a full step to `x`."""
    ratio = step / before.step
    outward = (ratio > _STEADY_RATIO) & (step * x > 0)
    # Growing steps also lead to far but finite roots, so they never become certain.
    count = xp.where(ratio > _GROWING_RATIO, xp.minimum(before.drift + 1, _SUSPECT_DRIFT), before.drift + 1)
    # A step that collapses at once has met rounding error, not a root.
    collapsed = (before.drift >= _SUSPECT_DRIFT) & (xp.abs(ratio) < _COLLAPSED_RATIO)
    return xp.where(collapsed, _CERTAIN_DRIFT, xp.where(outward, count, 0))


def _escaped(point: _Point, drift: int, bound: Limit) -> Bool[Array, " p"]:
    """The unknowns that have drifted for that many steps, or have passed their bound."""
    drifting = point.drift >= drift
    return drifting if bound is None else drifting | (xp.abs(point.x) > bound)


def evaluate_at(
    x: Float[Array, " p"],
    linearise: Linearise,
    typical: Float[Array, " p"],
    invert: Callable[[Array], Inversion] = invert,
) -> Evaluation:
    local = Linearisation(*linearise(x))
    value, jacobian, scale, steering = local
    matrix = jacobian if steering is None else steering
    inversion = invert(matrix)
    # Steps are measured against how far noise and the residual could move each unknown, so their units cancel.
    unit = xp.abs(inversion.inverse) @ (scale + xp.abs(value))
    term_sizes = xp.abs(matrix) @ (xp.abs(x) + typical)
    excess = xp.abs(value) - _ROUNDING * term_sizes
    return Evaluation(
        local=local,
        inversion=inversion,
        step=-inversion.inverse @ value,
        per_unit=xp.where(unit > 0, 1 / unit, 0),
        term_sizes=term_sizes,
        finite=xp.isfinite(value).all() & xp.isfinite(matrix).all(),
        solved=(excess <= _TOLERANCE * scale).all(),
        finely_solved=(excess <= _FINE * _TOLERANCE * scale).all(),
    )


def has_converged(there: Evaluation, solved_before: Bool[Array, ""], log_det_before: Float[Array, ""]) -> Array:
    """Small residuals are not enough, since a runaway has them too. The Jacobian must have stopped changing."""
    settled = xp.abs(there.inversion.log_abs_det - log_det_before) < _SETTLED_JACOBIAN
    return there.solved & (there.finely_solved | solved_before) & settled


def _try_next_point(search: _Search, linearise: Linearise, typical: Float[Array, " p"]) -> _Trial:
    here = search.point
    is_first = search.steps == 0
    is_confirming = search.status == _CONFIRMING
    is_full_step = search.fraction == 1
    x = here.x + xp.where(is_confirming, here.confirming_step, search.fraction * here.step)

    there = evaluate_at(x, linearise, typical)
    value, jacobian, scale, _ = there.local
    inversion = there.inversion
    drift = xp.where(is_full_step & ~is_first, _drift(here, x, there.step), here.drift)

    # The confirming step is chosen by the change that it makes in the equations. Between nearly collinear unknowns it
    # then follows the valley, where a step across would feel the curvature. If every scale is 0, the size of the
    # equations' terms sets that change instead.
    change_if_unscaled = xp.where(scale.any(), 0, _TOLERANCE * there.term_sizes)
    change = _CONFIRMING_CHANGE * scale + _ROUNDING * there.term_sizes + change_if_unscaled
    confirming_step = inversion.inverse @ (change * symmetry_breaker(x, 0))

    return _Trial(
        point=_Point(x, there.step, value, jacobian, inversion, there.per_unit, confirming_step, drift, there.solved),
        evaluation=there,
        is_first=is_first,
        is_confirming=is_confirming,
        is_full_step=is_full_step,
        became_singular=inversion.singular & ~here.inversion.singular,
    )


def _is_accepted(trial: _Trial, here: _Point, backtrack: Flag) -> Bool[Array, ""]:
    """The natural monotonicity test: by the old Jacobian, less is left to go than the step from `here`."""
    remaining = here.length(here.inversion.inverse @ trial.point.value)
    before = here.length(here.step)
    better = xp.where(trial.is_full_step, remaining < before, remaining <= before)  # a short step may cross a plateau
    good_enough = ~trial.became_singular & (better | trial.point.solved | xp.logical_not(backtrack))
    return trial.evaluation.finite & ~trial.is_confirming & (trial.is_first | good_enough)


def _fraction_from(point: _Point, search: _Search, max_step: Limit) -> Float[Array, ""]:
    """How much of a newly accepted point's step to try: all, unless the step that led to it had to be shortened."""
    gradual = _LENGTHEN * search.fraction * point.length(search.point.step) / point.length(point.step)
    fraction = xp.where(search.rejections > 0, xp.fmin(gradual, 1.0), 1.0)
    return fraction if max_step is None else xp.fmin(fraction, xp.min(max_step / xp.abs(point.step)))


def _may_be_false_zero(local: Linearisation, steps: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether a root needs confirming. In a long search, terms that are only rounding error can cancel exactly."""
    residual = xp.abs(local.value)
    cancelled = residual <= _ROUNDING * local.scale
    excused_as_rounding = residual > _TOLERANCE * local.scale
    return (cancelled | excused_as_rounding).any() & local.scale.any() & (steps >= LONG_SEARCH)


def _responds(root: _Point, beside: _Point) -> Bool[Array, ""]:
    """Whether the equations changed as their Jacobian says. A score that has faded to rounding error does not."""
    moved = beside.x - root.x
    mismatch = beside.value - root.value - (root.jacobian + beside.jacobian) @ moved / 2
    change_in_log_det = xp.sum(root.inversion.inverse.T * (beside.jacobian - root.jacobian))  # to first order
    settled = xp.abs(change_in_log_det) < _SETTLED_JACOBIAN
    return settled & (xp.abs(mismatch) <= _MOST_MISMATCH * xp.abs(root.jacobian @ moved)).all()


def _first_that_holds(endings: list[tuple[Bool[Array, ""], int]]) -> Int[Array, ""]:
    status = xp.asarray(_SEARCHING, xp.int32)
    for holds, ending in reversed(endings):
        status = xp.where(holds, int(ending), status)
    return status


def _before_the_first_pass(start: Float[Array, " p"]) -> _Search:
    """The loop's first state. Its step is 0, so the first pass evaluates the start."""
    zeros = xp.zeros_like(start)
    count = xp.zeros((), xp.int32)
    zero = zeros[0]  # a scalar of the unknowns' dtype, which the loop's state must keep
    no = xp.asarray(False)
    no_inversion = Inversion(xp.outer(zeros, zeros), zero, no)
    origin = _Point(
        x=start,
        step=zeros,
        value=zeros,
        jacobian=no_inversion.inverse,
        inversion=no_inversion,
        per_unit=zeros,
        confirming_step=zeros,
        drift=zeros.astype(xp.int32),
        solved=no,
    )
    return _Search(origin, fraction=zero + 1, rejections=count, steps=count, status=count + _SEARCHING)


def _like_root(start: Float[Array, " p"]) -> Root:
    """The shapes and dtypes of the result."""
    (p,) = start.shape
    count = like((), np.int32)
    x = like((p,), start.dtype)
    return Root(x, status=count, steps=count, runaway=like((p,), bool), jacobian=like((p, p), start.dtype))


@numpy_kernel(_like_root, work=lambda start: _PASS_NANOSECONDS + inversion_work(len(start)))
def newton(
    linearise: Linearise,
    start: Float[Array, " p"],
    *,
    max_steps: int | Int[Array, ""] = 200,
    max_step: Limit = None,
    bound: Limit = None,
    backtrack: Flag = True,
    typical: Float[Array, " p"] | None = None,
    always_confirm: Flag = False,
) -> Root:
    """Iterate to a root. See `find_root`, which adds the derivative and documents the other options.

    Each pass evaluates one trial point, so the equations appear once in the compiled program.

    Args:
        typical: the size of the unknowns by which rounding error is judged, so that 0 can be a root. The default is
            that of the start.
        always_confirm: check any root by one more pass at a point beside it. Otherwise only a root that may be
            nothing but rounding error is checked.
    """
    typical_size = xp.abs(start if typical is None else typical)

    def advance(search: _Search) -> _Search:
        here = search.point
        trial = _try_next_point(search, linearise, typical_size)
        accepted = _is_accepted(trial, here, backtrack)
        point = xp.choose(accepted, trial.point, here)
        fraction = xp.where(accepted, _fraction_from(trial.point, search, max_step), _SHORTEN * search.fraction)
        rejections = xp.where(accepted, 0, search.rejections + 1)

        stuck = (rejections >= _MOST_REJECTIONS) | (search.steps >= max_steps)
        broke_down_drifting = (point.drift >= _SUSPECT_DRIFT).any() & (stuck | trial.became_singular)
        ran_away = _escaped(point, _CERTAIN_DRIFT, bound).any() | broke_down_drifting
        singular = point.inversion.singular & (stuck | (accepted & trial.point.solved & ~trial.is_first))
        converged = has_converged(trial.evaluation, here.solved, here.inversion.log_abs_det)
        converged &= accepted & ~trial.is_first
        doubtful = always_confirm | _may_be_false_zero(trial.evaluation.local, search.steps)
        # Confirming needs the inverse of the Jacobian itself, which a steered search does not have.
        steered = trial.evaluation.local.steering is not None
        confirmed = trial.is_confirming & (steered or _responds(here, trial.point))
        status = _first_that_holds(
            [
                (confirmed, Status.CONVERGED),
                (trial.is_first & ~trial.evaluation.finite, Status.NOT_FINITE),
                (ran_away, Status.RUNAWAY),
                (singular, Status.SINGULAR),
                (converged & doubtful & (not steered), _CONFIRMING),
                (converged, Status.CONVERGED),
                (stuck | trial.is_confirming, Status.NO_ROOT),
            ]
        )
        return _Search(point, fraction, rejections, search.steps + ~trial.is_confirming, status)

    first = _before_the_first_pass(start)
    if may_take_shortcuts():
        first = batched_like(first, start)
    end = xp.while_loop(lambda search: search.status < 0, advance, first)
    x = xp.where(end.status == Status.CONVERGED, end.point.x + end.point.step, end.point.x)
    runaway = (end.status == Status.RUNAWAY) & _escaped(end.point, _SUSPECT_DRIFT, bound)
    return Root(x, end.status, end.steps, runaway, end.point.jacobian)
