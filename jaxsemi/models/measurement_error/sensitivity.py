"""The same fit under a smaller or a larger error, with one program for all."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsemi.engine.solution import Solution
from jaxsemi.extend import Problem
from jaxsemi.fitting.waiting import waiting
from jaxsemi.models.measurement_error import cost, planning
from jaxsemi.models.measurement_error.conditional_score import ConditionalScore
from jaxsemi.models.measurement_error.estimators import MeasurementError

_LEAST_ON_SAME_GRID = 0.5
"""Of the SD for which a grid was laid. Nodes that were half an SD apart are then a whole one, which is still enough."""
_ADVICE = "Ask for fewer factors, or leave out the smallest, which set the size of the grid."


def solve_scaled(
    problem: Problem, estimated_sd: Float[np.ndarray, " d"] | None, factors: Float[np.ndarray, " m"]
) -> list[tuple[Problem, Solution]]:
    """For each factor, the problem whose error SDs are known to be so many times the fit's, and its solution."""
    known = _with_known_error(problem, estimated_sd, smallest=factors[factors > 0].min(initial=1))
    problems = [_scaled(known, factor) for factor in factors]
    one = _cost(known)
    with waiting(one._replace(running=len(factors) * one.running).announced, _ADVICE):
        return [(each, each.solve()) for each in problems]


def _with_known_error(problem: Problem, estimated_sd: Float[np.ndarray, " d"] | None, smallest: float) -> Problem:
    """The SD has no uncertainty, and any grid resolves the `smallest` multiple of it."""
    estimator = problem.estimator
    assert isinstance(estimator, MeasurementError | ConditionalScore)
    if isinstance(estimator, MeasurementError):
        if estimator.method == "naive" or estimator.has_no_error:
            raise ValueError("This fit corrects for no error, so it has no SD to vary. Fit with a positive error_sd.")
        nodes = estimator.nodes
        if smallest < _LEAST_ON_SAME_GRID:
            nodes = planning.size_at_least(nodes * _LEAST_ON_SAME_GRID / smallest, problem.data.w.shape[1])
        estimator = dataclasses.replace(estimator, estimate_error_sd=False, nodes=nodes)
    sd = estimator.error_sd if estimated_sd is None else estimated_sd
    return dataclasses.replace(problem, estimator=dataclasses.replace(estimator, error_sd=sd, error_sd_se=None))


def _scaled(problem: Problem, factor: float) -> Problem:
    estimator = problem.estimator
    assert isinstance(estimator, MeasurementError | ConditionalScore)
    data = problem.data
    if factor == 0:
        estimator = dataclasses.replace(estimator, error_sd=0, error_cov=None)
        if isinstance(estimator, MeasurementError) and estimator.variance is None:
            estimator = dataclasses.replace(estimator, method="naive")
        data = data._replace(error_sd=None)
    elif data.error_sd is not None:
        data = data._replace(error_sd=factor * data.error_sd)
    elif estimator.error_cov is not None:
        estimator = dataclasses.replace(estimator, error_cov=factor**2 * estimator.error_cov)
    else:
        estimator = dataclasses.replace(estimator, error_sd=factor * estimator.error_sd)
    return dataclasses.replace(problem, estimator=estimator, data=data)


def _cost(problem: Problem) -> cost.Cost:
    estimator = problem.estimator
    rows, covariates, _ = problem.data.w.shape
    z_columns = problem.data.z.shape[1]
    if not isinstance(estimator, MeasurementError):
        return cost.without_grid(rows, z_columns)
    index_points = estimator.index_points(covariates, z_columns) if estimator.by_index else None
    return cost.on_grid(estimator, problem.data, index_points or ())
