"""Choose the grid and the solves that suit a frame, and refine them until the fit is resolved."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing
from jaxsemi.fitting.problem import Problem
from jaxsemi.integral.solve_points import Plan
from jaxsemi.models.latent.estimator import MOST_NODES, TracedLatent
from jaxsemi.models.latent.model import Model
from jaxsemi.models.latent.score import entries_per_solve
from jaxsemi.models.latent.search import WIDEST_CELL

_QUICK, _COSTLY = 2e6, 3e7  # terms in all solves together
_POINTS = (16, 32, 64)
_INTERPOLATION_ERROR = 0.01  # in standard errors
_FINE_NODES, _SMALLEST_GRID = 96, 16


def _distinct(model: Model, data: Mapping[Label, np.ndarray], indices: list[int]) -> int:
    """How many distinct rows the covariates behind some indices have."""
    columns = [data[name] for name in {name for k in indices for name in model.indices[k].columns}]
    return len(pd.DataFrame(np.column_stack(columns)).drop_duplicates()) if columns else 1


def _cheapest_plan(estimator: TracedLatent, data: Mapping[Label, np.ndarray], points: int | None) -> Plan | None:
    """A solve for each distinct row, unless interpolating on one or two indices at so many `points` saves much."""
    model, rows = estimator.model, len(next(iter(data.values())))
    every, work = list(range(len(model.indices))), entries_per_solve(model, math.prod(estimator.sizes))
    exact = Plan(_distinct(model, data, every))
    if exact.solves * work <= _QUICK or points is None:
        # A solve for each row needs no count of levels, so similar frames share its program.
        return None if exact.solves > rows / 2 and exact.solves * work <= _COSTLY else exact
    real = sorted((k for k in every if model.indices[k].real), key=lambda k: -_distinct(model, data, [k]))[:4]
    options = [exact]
    for chosen in (*itertools.combinations(real, 1), *itertools.combinations(real, 2)):
        options.append(Plan(_distinct(model, data, [k for k in every if k not in chosen]), chosen, points))
    best = min(options, key=lambda plan: plan.solves)
    return _cheapest_plan(estimator, data, None) if best is exact else best


def _is_costly(estimator: TracedLatent, rows: int) -> bool:
    solves = rows if estimator.plan is None else estimator.plan.solves
    return solves * entries_per_solve(estimator.model, math.prod(estimator.sizes)) > _COSTLY


def _most_extreme(problem: Problem) -> str:
    """The observed value that lies farthest from its column's median, in mean absolute deviations."""
    cells = problem.estimator.model.cells  # type: ignore[attr-defined]
    values = np.array([problem.data[name][:, *place] for name, place in cells])
    distance = np.abs(values - np.median(values, axis=1, keepdims=True))
    cell, row = np.unravel_index(np.argmax(distance / (distance.mean(axis=1, keepdims=True) + 1e-300)), values.shape)
    label = problem.sample.index[problem.sample.used[[row]]]
    return f"{values[cell, row]:.4g}, in column {cells[cell].column!r} and row {listing(label)}"


def _sizes_for(problem: Problem, solution: Solution) -> tuple[int, ...]:
    """Cells of at most 0.75 in arc length; or of 1, where nodes are dear. A grid that is fine enough stays."""
    estimator: Any = problem.estimator
    lengths, most = solution.diagnostics["grid_length"], MOST_NODES[estimator.model.latents]
    if (lengths > most).any():
        axis = int(lengths.argmax())
        (lower, upper), x = solution.diagnostics["grid"][axis], "x" if len(lengths) == 1 else f"x[{axis}]"
        raise FitError(
            f"The grid cannot cover {x}. The rows put it between about {lower:.4g} and {upper:.4g}, which is "
            f"{lengths[axis]:,.0f} times the precision with which one row fixes it, and the limit is {most}. Either "
            "its tails are very long, or its error is tiny beside its spread. "
            f"The value that stands out most is {_most_extreme(problem)}."
        )
    dear = len(lengths) > 1 or _is_costly(estimator, len(problem.sample.used))

    def size(length: float, now: int) -> int:
        widest, step = (1, 4) if dear else (0.75, 16) if length < 0.75 * _FINE_NODES else (1, 32)
        return now if length <= widest * now else min(most, step * math.ceil(1.1 * length / widest / step))

    return tuple(map(size, lengths, estimator.sizes))


def _refuse_too_few_levels(model: Model, data: Mapping[Label, np.ndarray], levels: int) -> None:
    needed = _distinct(model, data, list(range(len(model.indices))))
    if needed > levels:
        raise DataError(
            f"levels is {levels}, but the covariates {listing(model.covariates)} have {needed} distinct rows. Raise "
            "it, or leave it out to have it chosen."
        )


def _refuse_too_few_nodes(solution: Solution, sizes: tuple[int, ...], enough: tuple[int, ...]) -> None:
    if (solution.diagnostics["grid_length"] > WIDEST_CELL * np.array(sizes)).any():
        given, needed = (" by ".join(map(str, each)) for each in (sizes, enough))
        raise FitError(
            f"A grid of {given} nodes is too coarse for these data, which call for about {needed}. Raise nodes, or "
            "leave it out to have it chosen."
        )


def solve_resolved(problem: Problem, keep_nodes: bool, levels: int | None) -> tuple[Problem, Solution]:
    """Solve, with a finer grid or more interpolation points for as long as the last solution calls for them.

    With `keep_nodes` the estimator's grid stays as it is, and with `levels` its plan does.
    """
    estimator: Any = problem.estimator
    data, rows, points = problem.data, len(problem.sample.used), iter(_POINTS)
    if levels is None:
        estimator = dataclasses.replace(estimator, plan=_cheapest_plan(estimator, data, next(points)))
    else:
        _refuse_too_few_levels(estimator.model, data, levels)
    if _is_costly(estimator, rows) and not keep_nodes:  # a small grid finds out quickly how large a one is needed
        estimator = dataclasses.replace(estimator, sizes=(_SMALLEST_GRID,) * estimator.model.latents)
    while True:
        estimator.refuse_if_too_large(rows)
        problem = dataclasses.replace(problem, estimator=estimator)
        solution = problem.solve()
        found = solution.diagnostics
        if not found["possible"].all() or not np.isfinite(found["grid_length"]).all():
            return problem, solution
        sizes = _sizes_for(problem, solution)
        if keep_nodes:
            _refuse_too_few_nodes(solution, estimator.sizes, sizes)
        if sizes != estimator.sizes and not keep_nodes:
            estimator = dataclasses.replace(estimator, sizes=sizes)
        elif found["interpolation_error"] > _INTERPOLATION_ERROR and not found["uninformed"].any():
            estimator = dataclasses.replace(estimator, plan=_cheapest_plan(estimator, data, next(points, None)))
        else:
            return problem, solution
