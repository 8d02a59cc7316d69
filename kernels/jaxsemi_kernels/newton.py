"""A safeguarded Newton iteration whose every decision is free of the units of unknowns and equations."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.for_numpy import like, numpy_kernel, xp
from jaxsemi_kernels.linalg import Inversion, inversion_work, invert

_TOLERANCE = 1e-7  # of the residual's scale; the step still to go is then taken, which squares the error
_FINE = 1e-3  # of that tolerance; short of it, one more pass brings the Jacobian to the root as well
_ROUNDING = 1e-12
_SETTLED_JACOBIAN = 0.1  # change in log|det| over the last step; it is near 1 while an estimate runs away
_SHORTEN = 0.25
_MOST_REJECTIONS = 25
_SUSPECT_DRIFT = 8  # outward steps after which any breakdown counts as a runaway
_CERTAIN_DRIFT = 25  # stops short of exp(-36), where a logistic score rounds to an exact zero
_PROBE = 1e-5  # of the residual's scale: far above rounding error, and too short to feel curvature
_LONG_SEARCH = 8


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


class Root(NamedTuple):
    """The last iterate, which is a root only if `status` is 0. `runaway` marks the unknowns that ran off."""

    x: Float[Array, " p"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    runaway: Bool[Array, " p"]
    jacobian: Float[Array, "p p"]
    """At the last point evaluated, which differs from `x` by a negligible step. It has no derivative."""


class _Point(NamedTuple):
    x: Float[Array, " p"]
    step: Float[Array, " p"]
    value: Float[Array, " p"]
    jacobian: Float[Array, "p p"]
    inversion: Inversion
    per_unit: Float[Array, " p"]
    """Reciprocal of the length that counts as 1 in each unknown."""
    probe: Float[Array, " p"]
    """A step that should change each equation by a small part of its scale."""
    drift: Int[Array, " p"]
    """Consecutive outward steps that failed to shrink."""
    solved: Bool[Array, ""]

    def length(self, step: Float[Array, " p"]) -> Float[Array, ""]:
        return xp.linalg.norm(step * self.per_unit)


class _Search(NamedTuple):
    point: _Point
    fraction: Float[Array, ""]
    rejections: Int[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]


_SEARCHING, _PROBING = -1, -2


def uneven(like: Float[Array, " p"], seed: int | Int[Array, ""]) -> Float[Array, " p"]:
    """Fixed numbers between 0.5 and 1, no two alike, which break any symmetry between unknowns."""
    return 0.75 + 0.25 * xp.cos((xp.arange(len(like), dtype=like.dtype) + seed) ** 2 * 2**0.5)


def _drift(before: _Point, x: Array, step: Array) -> Int[Array, " p"]:
    ratio = step / before.step
    outward = (ratio > 0.7) & (step * x > 0)
    # Growing steps also lead to far but finite roots, so they never become certain.
    grown = xp.where(ratio > 1.1, xp.minimum(before.drift + 1, _SUSPECT_DRIFT), before.drift + 1)
    # A step that collapses at once has met rounding error, not a root.
    collapsed = (before.drift >= _SUSPECT_DRIFT) & (xp.abs(ratio) < 1e-6)
    return xp.where(collapsed, _CERTAIN_DRIFT, xp.where(outward, grown, 0))


def _responds(root: _Point, probed: _Point) -> Bool[Array, ""]:
    """Whether the equations changed as their Jacobian says. A score that has faded to rounding error does not."""
    moved = probed.x - root.x
    surprise = probed.value - root.value - (root.jacobian + probed.jacobian) @ moved / 2
    steady = xp.abs(xp.sum(root.inversion.inverse.T * (probed.jacobian - root.jacobian))) < _SETTLED_JACOBIAN
    return steady & (xp.abs(surprise) <= 0.25 * xp.abs(root.jacobian @ moved)).all()


def _like_root(start: Float[Array, " p"]) -> Root:
    count = like((), np.int32)
    x = like(start.shape, start.dtype)
    return Root(x, count, count, like(start.shape, bool), like(2 * start.shape, start.dtype))


@numpy_kernel(_like_root, work=lambda start: 200_000 + inversion_work(len(start)))
def newton(
    linearise: Callable[[Float[Array, " p"]], Linearisation],
    start: Float[Array, " p"],
    *,
    max_steps: int | Int[Array, ""] = 200,
    max_step: float | Float[Array, "..."] | None = None,
    bound: float | Float[Array, "..."] | None = None,
    backtrack: bool | Bool[Array, ""] = True,
    typical: Float[Array, " p"] | None = None,
    wary: bool | Bool[Array, ""] = False,
) -> Root:
    """Iterate to a root. See `find_root`, which adds the derivative and documents the options.

    Each pass evaluates one trial point, so the equations appear once in the compiled program. A trial is kept
    if the Newton correction computed there with the old Jacobian is shorter than the step that led to it
    (Deuflhard's natural monotonicity test).

    Rounding error is judged on unknowns of the size `typical`, by default that of the start, so that 0 can be a root.
    A root that may be only rounding error, or any root if `wary`, must stand one more pass at a point beside it.
    """
    typical = xp.abs(start if typical is None else typical)

    def advance(search: _Search) -> _Search:
        here, first = search.point, search.steps == 0
        probing = search.status == _PROBING
        x = here.x + xp.where(probing, here.probe, search.fraction * here.step)
        value, exact, scale, steering = linearise(x)
        jacobian = exact if steering is None else steering
        inversion = invert(jacobian)
        step = -inversion.inverse @ value
        unit = xp.abs(inversion.inverse) @ (scale + xp.abs(value))
        full = search.fraction == 1
        drift = xp.where(full & ~first, _drift(here, x, step), here.drift)
        rounding = _ROUNDING * xp.abs(jacobian) @ (xp.abs(x) + typical)
        excess = xp.abs(value) - rounding
        solved, fine = ((excess <= part * _TOLERANCE * scale).all() for part in (1, _FINE))
        # Between nearly collinear unknowns this follows the valley. A step across it would feel the curvature.
        nudge = _PROBE * scale + rounding
        nudge += xp.where(scale.any(), 0, _TOLERANCE * xp.abs(jacobian) @ (xp.abs(x) + typical))
        probe = inversion.inverse @ (nudge * uneven(start, 0))
        trial = _Point(x, step, value, exact, inversion, xp.where(unit > 0, 1 / unit, 0), probe, drift, solved)

        finite = xp.isfinite(value).all() & xp.isfinite(jacobian).all()
        left, before = here.length(here.inversion.inverse @ value), here.length(here.step)
        better = xp.where(full, left < before, left <= before)  # a short step may cross a plateau
        degenerated = inversion.singular & ~here.inversion.singular
        accept = finite & ~probing & (first | (~degenerated & (better | solved | xp.logical_not(backtrack))))
        point = xp.choose(accept, trial, here)

        # After a shortened step, let the next one grow only gradually.
        trusted = 4 * search.fraction * trial.length(here.step) / trial.length(step)
        fraction = xp.where(search.rejections > 0, xp.fmin(trusted, 1.0), 1.0)
        if max_step is not None:
            fraction = xp.fmin(fraction, xp.min(max_step / xp.abs(step)))
        rejections = xp.where(accept, 0, search.rejections + 1)

        settled = xp.abs(inversion.log_abs_det - here.inversion.log_abs_det) < _SETTLED_JACOBIAN
        stuck = (rejections >= _MOST_REJECTIONS) | (search.steps >= max_steps)
        suspect = (point.drift >= _SUSPECT_DRIFT).any()
        converged = accept & solved & (fine | here.solved) & settled & ~first
        # Terms that are only rounding error can cancel exactly, if a search wanders among them for long enough.
        by_rounding = ((xp.abs(value) <= _ROUNDING * scale) | (xp.abs(value) > _TOLERANCE * scale)).any()
        doubtful = wary | (by_rounding & scale.any() & (search.steps >= _LONG_SEARCH))
        endings = [
            (probing & (steering is not None or _responds(here, trial)), Status.CONVERGED),
            (first & ~finite, Status.NOT_FINITE),
            (_escaped(point, _CERTAIN_DRIFT, bound).any() | (suspect & (stuck | degenerated)), Status.RUNAWAY),
            (point.inversion.singular & (stuck | (accept & solved & ~first)), Status.SINGULAR),
            (converged & doubtful & (steering is None), _PROBING),
            (converged, Status.CONVERGED),
            (stuck | probing, Status.NO_ROOT),
        ]
        status = xp.asarray(_SEARCHING, xp.int32)
        for ended, reason in reversed(endings):
            status = xp.where(ended, int(reason), status)
        fraction = xp.where(accept, fraction, _SHORTEN * search.fraction)
        return _Search(point, fraction, rejections, search.steps + ~probing, status)

    zeros, count = xp.zeros_like(start), xp.zeros((), xp.int32)
    nothing = Inversion(xp.outer(zeros, zeros), zeros[0], xp.asarray(False))
    no_drift = zeros.astype(xp.int32)
    origin = _Point(start, zeros, zeros, nothing.inverse, nothing, zeros, zeros, no_drift, nothing.singular)
    initial = _Search(origin, zeros[0] + 1, count, count, count + _SEARCHING)
    end = xp.while_loop(lambda search: search.status < 0, advance, initial)
    x = xp.where(end.status == Status.CONVERGED, end.point.x + end.point.step, end.point.x)
    runaway = (end.status == Status.RUNAWAY) & _escaped(end.point, _SUSPECT_DRIFT, bound)
    return Root(x, end.status, end.steps, runaway, end.point.jacobian)


def _escaped(point: _Point, drift: int, bound: float | Array | None) -> Bool[Array, " p"]:
    drifting = point.drift >= drift
    return drifting if bound is None else drifting | (xp.abs(point.x) > bound)
