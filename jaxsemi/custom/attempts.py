"""Solve a user's equation in the way that it needs: by Newton's method, by a wider search, or with smoothing.

Newton's method comes first. The wider search is the estimator's `fallback=True`, for a start from which that fails.
Smoothing is for an equation that jumps in θ, as a quantile's does, so that autodiff misses some or all of its slope.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from jaxsemi.aliases import Data, Params
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import warn
from jaxsemi.fitting.checks.jumps import Jumps, jumps_near
from jaxsemi.fitting.checks.not_finite import explain_not_finite
from jaxsemi.fitting.checks.weights import check_weights
from jaxsemi.fitting.failures import NEWTON_ALONE, with_preface
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.table import SmallSample
from jaxsemi.tracing import each_traced
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

Build = Callable[..., Estimator]
"""`build(equation, init, **settings)`, where the settings are among `smooth`, `fallback` and `solve`."""
Fallback = Literal["never", "on failure", "at once"]
"""When the estimator is built with `fallback=True`."""

_LARGEST_SMOOTHABLE_JUMP = 2.5
"""In standard deviations of the equation. A larger step crosses most of the equation's sampling range at once."""

_SMOOTHED_FOR_JUMPS = "The equations jump in the parameters, so their slope was found by induced smoothing"
_SMOOTHED_ON_REQUEST = "The slope of the equations was found by induced smoothing"
_SMOOTHING_FAILED = (
    "If the equation jumps, smoothing found no root either: it needs many distinct values near the root, and a start "
    "that is not too far from it."
)
_TRY_FALLBACK = "The estimator has fallback=False, and fallback=True may find a root. "


class Solved(NamedTuple):
    """One attempt, which may have failed, with notes for the summary."""

    problem: Problem
    solution: Solution
    notes: list[str]
    smoothed: bool

    def advised(self, advice: Mapping[Status, str]) -> "Solved":
        return self._replace(problem=dataclasses.replace(self.problem, advice=advice))

    def suggesting_fallback(self) -> "Solved":
        """With advice for an estimator whose wider search is switched off. Smoothing does not use that search."""
        if self.smoothed or self.solution.converged:
            return self
        statuses = [Status.NO_ROOT, Status.SINGULAR, Status.RUNAWAY]
        return self.advised(with_preface({**NEWTON_ALONE, **self.problem.advice}, _TRY_FALLBACK, statuses))


@dataclasses.dataclass(frozen=True)
class Attempts:
    """The ways to solve an equation. Each is a program of its own, and is traced only if those before it fail."""

    own: OwnEquation
    build: Build
    small_sample: SmallSample

    def solve(self, *, smooth: bool = False, fallback: Fallback = "on failure") -> Solved:
        """The attempt to report. Without `smooth`, smoothing is used only if the equation proves to jump."""
        if smooth:
            solved, _ = self._attempt_smoothed(self.own.init, _SMOOTHED_ON_REQUEST)
        else:
            solved = self._attempt(self.own.init, fallback=fallback == "at once")
        if fallback == "on failure" and not smooth and self._broke_down_on_the_way(solved):
            wider = self._attempt(self.own.init, fallback=True)
            if wider.solution.converged:
                solved = wider
        if solved.solution.status == Status.NOT_FINITE:
            own = self.own
            advice = explain_not_finite(own.given, own.traced, own.init, own.arrays, own.table)
            return solved.advised({Status.NOT_FINITE: advice})
        if not smooth:
            solved = self._follow_up(solved, may_fall_back=fallback == "on failure")
        return self._with_weights_checked(solved)

    def _broke_down_on_the_way(self, solved: Solved) -> bool:
        """Whether the search left its start and then met a value that is not finite, as GMM's does at a slope of 0."""
        if solved.solution.status != Status.NOT_FINITE:
            return False
        last = solved.solution.diagnostics["last"]
        with own_arithmetic():
            start = flatten(self.own.init)
        return bool(np.isfinite(last).all()) and not np.array_equal(last, start)

    def _follow_up(self, first: Solved, may_fall_back: bool) -> Solved:
        """Try further if the first attempt failed, or if its slope missed a jump."""
        # A Jacobian of 0 is the mark of a quantile, on which the wider search would be wasted.
        is_flat = self._may_jump and first.solution.status == Status.SINGULAR
        if is_flat:
            smoothed, jumps = self._attempt_smoothed(self.own.init)
            if jumps.matter:
                return smoothed

        solved = first
        if may_fall_back and not first.solution.converged:
            solved = self._attempt(self.own.init, fallback=True)
        if self._jumps(solved).matter:  # there is a root, but its slope leaves out the jumps near it
            smoothed, _ = self._attempt_smoothed(self._last_step(solved))
            return smoothed.advised(dict.fromkeys(Status, _SMOOTHING_FAILED))
        if is_flat:
            advice = f"Look for collinear terms or an unused parameter. {_SMOOTHING_FAILED}"
            return solved.advised({Status.SINGULAR: advice})

        # Jumps may be why no root was found. A smoothed root is reported only if it proves to have jumps near it.
        if self._may_jump and not solved.solution.converged:
            smoothed, jumps = self._attempt_smoothed(self.own.init)
            if jumps.matter:
                return smoothed
        return solved

    def _attempt(self, init: Params, *, smooth: bool = False, fallback: bool = False) -> Solved:
        with own_arithmetic():
            estimator = self.build(self.own.traced, init, smooth=smooth, fallback=fallback)
        problem = Problem(estimator, self.own.arrays, self.own.table.sample, self.small_sample)
        return Solved(problem, problem.solve(), [], smooth)

    def _attempt_smoothed(self, init: Params, note: str = _SMOOTHED_FOR_JUMPS) -> tuple[Solved, Jumps]:
        """A smoothed attempt and the jumps near its root, with a warning if those are too large to smooth."""
        solved = self._attempt(init, smooth=True)._replace(notes=[note])
        jumps = self._jumps(solved)
        if jumps.size > _LARGEST_SMOOTHABLE_JUMP:
            warn(
                f"Near the estimate an equation jumps at once by {jumps.size:.0f} of its standard deviations, as "
                "a quantile's does where many rows are tied. Smoothing needs small jumps, so neither the estimate "
                "nor its standard error can be trusted."
            )
        return solved, jumps

    @property
    def _may_jump(self) -> bool:
        """Whether θ reaches an operation that is not known to be continuous."""
        return any(each.may_jump for each in each_traced(self.own.traced))

    def _jumps(self, solved: Solved) -> Jumps:
        if not (solved.solution.converged and self._may_jump):
            return Jumps(share=0, size=0)
        own = self.own
        return jumps_near(own.traced, own.init, own.arrays, own.table.sample, solved.solution)

    def _last_step(self, solved: Solved) -> Params:
        """Every parameter, nuisance blocks included, where the solver stopped."""
        return Layout.of(self.own.init).unflatten(solved.solution.diagnostics["last"])

    def _with_weights_checked(self, solved: Solved) -> Solved:
        """A `coupled` equation sums over the rows and applies the weights itself, and so may get them wrong."""
        own = self.own
        if not (own.given.couples_rows and solved.solution.converged):
            return solved

        def refitter(arrays: Data, _: Sampling) -> Estimator:
            equation = own.given.traced(own.init, arrays)
            return self.build(equation, self._last_step(solved), smooth=solved.smoothed, solve=True)

        notes = check_weights(
            solved.problem.estimator,
            refitter,
            own.arrays,
            solved.problem.sample,
            solved.solution,
            own.labels,
            by_derivative=not solved.smoothed,
        )
        return solved._replace(notes=solved.notes + notes)
