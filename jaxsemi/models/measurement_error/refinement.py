"""Solve a planned fit within a foreseen time, and again more finely if the fit calls for it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsemi.engine.solution import Solution
from jaxsemi.extend import Problem
from jaxsemi.fitting.waiting import LONGEST_WAIT, waiting
from jaxsemi.integral.planning import INTERPOLATION_POINTS, solve_and_refine
from jaxsemi.models.measurement_error import cost
from jaxsemi.models.measurement_error.diagnostics import residual_of
from jaxsemi.models.measurement_error.estimators import MeasurementError
from jaxsemi.models.measurement_error.planning import Planned, with_sharing

_WORTH_REFINING = 0.1
"""A `residual_of` below this allows a bias of about 0.1 standard errors, which does not repay a new program."""


class _Attempt(NamedTuple):
    """A `problem`, and the plan from which it was first made."""

    problem: Problem
    planned: Planned

    @property
    def estimator(self) -> MeasurementError:
        assert isinstance(self.problem.estimator, MeasurementError)
        return self.problem.estimator

    @property
    def predicted(self) -> cost.Cost:
        return cost.on_grid(self.estimator, self.problem.data, self.planned.index_points)

    def solve(self) -> Solution:
        with waiting(self.predicted.announced, cost.advice(self.estimator)):
            return self.problem.solve()


def solve_resolved(problem: Problem, planned: Planned) -> tuple[Problem, Solution]:
    """Solve, and again with a finer grid or finer interpolation for as long as that helps a residual that matters."""
    attempt, solution = solve_and_refine(_Attempt(problem, planned), _next_attempt)
    return attempt.problem, solution


def _next_attempt(attempt: _Attempt, solution: Solution, previous: Solution | None) -> _Attempt | None:
    """One that would be refused is not made. The fit then stands, with its warning of a rough solution."""
    estimator = _finer(attempt, solution, previous)
    if estimator is None:
        return None
    finer = attempt._replace(problem=dataclasses.replace(attempt.problem, estimator=estimator))
    return finer if finer.predicted.total <= LONGEST_WAIT else None


def _finer(attempt: _Attempt, solution: Solution, previous: Solution | None) -> MeasurementError | None:
    """The next plan to try: the grid that suits this SD, then twice the points, and then a solve for each row."""
    estimator = attempt.estimator
    data = attempt.problem.data
    observations = attempt.problem.sample.observations
    residual = residual_of(solution, observations)
    if estimator.nodes < attempt.planned.finest and not (solution.converged and residual <= _WORTH_REFINING):
        return dataclasses.replace(estimator, nodes=attempt.planned.finest)

    if not solution.converged or data.w.shape[1] > 1:
        return None
    # A finer grid does nothing for interpolation, so it need not have halved the residual.
    was_interpolated_finer = estimator.by_index > 1 or estimator.sd_points > INTERPOLATION_POINTS
    before = residual_of(previous, observations) if previous is not None and was_interpolated_finer else np.inf
    if not _WORTH_REFINING < residual < before / 2:
        return None

    on_sd = data.error_sd is not None and estimator.sd_points > 0
    # `by_index` multiplies the points along each index: 0 means no indices, 1 the usual points, and 2 twice as many.
    if estimator.by_index == 1 or (on_sd and estimator.sd_points == INTERPOLATION_POINTS):
        return dataclasses.replace(estimator, by_index=2 * estimator.by_index, sd_points=2 * estimator.sd_points)
    if estimator.by_index or on_sd:
        return with_sharing(estimator, None)
    return None
