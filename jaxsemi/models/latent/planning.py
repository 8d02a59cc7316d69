"""Choose the grid, the rules and the solves that suit a frame, and refine them until the fit is resolved."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing
from jaxsemi.fitting.problem import Problem
from jaxsemi.fitting.waiting import LONGEST_WAIT
from jaxsemi.integral.grids import MOST_NODES
from jaxsemi.integral.planning import (
    INTERPOLATION_POINTS,
    Choice,
    Columns,
    Plan,
    cheapest_plan,
    most_varied_first,
    plan_for,
    solve_and_refine,
)
from jaxsemi.models.latent.cost import Announced, predicted_seconds
from jaxsemi.models.latent.diagnosis import lacks_shape, rule_errors_of
from jaxsemi.models.latent.estimator import MOST_RULE_ERROR, Latent, TracedLatent, estimator_of
from jaxsemi.models.latent.gaps import PATTERN, pattern_of
from jaxsemi.models.latent.grid import WIDEST_CELL
from jaxsemi.models.latent.model import FINER, MOST_RULE_SIZE
from jaxsemi.tracing.settings import own_arithmetic

# Entries in all solves together.
_QUICK = 2e6
"""Up to this, interpolation would save too little time to be worth its error."""
_COSTLY = 3e7
"""Beyond this, saving solves and nodes matters more than sharing a compiled program."""

_MOST_CANDIDATES = 4
"""Only the indices with the most levels are tried for interpolation, since each trial counts the levels anew."""
_MOST_POINTS = 64
"""Along one index: the most that the Chebyshev kernels take."""
_INTERPOLATION_ERROR = 0.01
"""In standard errors. It is too small to change a conclusion."""

_RULE_ERROR = 0.03
"""In standard errors, over all the cells. The rules are refined until theirs is less."""
_FAR_TOO_COARSE = 1.0
"""A rule with a larger error is doubled twice, which usually saves a fit."""
_SHORT_WAIT = 30.0
"""In seconds: about that of a first compiled fit."""

_TRIAL_NODES = 16
"""A costly model starts on this small grid, which finds out quickly how large a one is needed."""
_FINE_CELL = 0.75
"""The arc length of a cell, where nodes are cheap."""
_COARSE_CELL = 1
"""The same where they are dear. See `WIDEST_CELL` for the bias that it leaves."""
_CHEAP_NODES = 96
"""Past this many nodes, cells widen before more are added."""
_SPARE_LENGTH = 1.1
"""The grid's length changes with β, and a tenth to spare usually saves another refinement."""


def solve_resolved(problem: Problem, given: Latent) -> tuple[Problem, Solution]:
    """Solve, with a finer grid, interpolation or rules for as long as the last solution calls for them.

    The problem's estimator is the trace of the `given` one. Any `nodes`, `levels` or `rule_size` of that one is kept.
    """
    keep_nodes = given.nodes is not None
    first = dataclasses.replace(estimator_of(problem), reports_rules=False)
    if given.levels is None:
        first = dataclasses.replace(first, plan=_plan(problem, INTERPOLATION_POINTS))
    else:
        _refuse_too_few_levels(problem, given.levels)
    if _is_costly(first, problem) and not keep_nodes:
        first = dataclasses.replace(first, sizes=(_TRIAL_NODES,) * first.model.latents)

    def finer(last: Announced, solution: Solution, _: Solution | None) -> Announced | None:
        if lacks_shape(last.problem, solution):  # a finer grid would only follow more of the noise
            return None
        refined = _finer(last.problem, solution, keep_nodes) or _with_finer_rules(last.problem, solution, given)
        return None if refined is None else Announced(refined)

    last, solution = solve_and_refine(Announced(_with(problem, first)), finer)
    return last.problem, solution


def _finer(problem: Problem, solution: Solution, keep_nodes: bool) -> Problem | None:
    """The problem with a finer grid, or else with finer interpolation, if its solution calls for either."""
    estimator = estimator_of(problem)
    diagnostics = solution.diagnostics
    if not diagnostics["possible"].all() or not np.isfinite(diagnostics["grid_length"]).all():
        return None
    _refuse_too_long_a_grid(problem, solution)
    sizes = _grid_sizes(problem, solution)
    if keep_nodes:
        _refuse_too_few_nodes(solution, estimator.sizes, sizes)
    elif sizes != estimator.sizes:
        return _with(problem, dataclasses.replace(estimator, sizes=sizes))

    too_rough = diagnostics["interpolation_error"] > _INTERPOLATION_ERROR and not diagnostics["uninformed"].any()
    if not too_rough or estimator.plan is None or not estimator.plan.interpolated:
        return None
    return _with(problem, dataclasses.replace(estimator, plan=_plan(problem, 2 * estimator.plan.sizes[0])))


def _with_finer_rules(problem: Problem, solution: Solution, given: Latent) -> Problem | None:
    """The problem with larger rules for the cells that need them; or None if none does, or none can have one."""
    errors = rule_errors_of(problem, solution)
    if given.rule_size is not None or not solution.converged or not errors.sum() > _RULE_ERROR:
        return None
    estimator = estimator_of(problem)
    present = estimator.model.rule_sizes
    is_coarse = errors > _RULE_ERROR / np.count_nonzero(errors)
    doublings = is_coarse * np.where(errors > _FAR_TOO_COARSE, 2, 1)
    sizes = tuple(np.minimum(FINER**doublings * present, MOST_RULE_SIZE).tolist())
    if sizes == present:
        return None
    with own_arithmetic():
        model = dataclasses.replace(given, rule_size=sizes).traced(problem.data).model
    refined = dataclasses.replace(estimator, model=model)
    rows = len(problem.sample.used)
    # An error that needs no warning is not worth a long wait.
    longest = LONGEST_WAIT if errors.sum() > MOST_RULE_ERROR else _SHORT_WAIT
    if refined.is_too_large(rows) or predicted_seconds(refined, rows) > longest:
        return None
    return dataclasses.replace(problem, estimator=refined)


def _with(problem: Problem, estimator: TracedLatent) -> Problem:
    estimator.refuse_if_too_large(len(problem.sample.used))
    return dataclasses.replace(problem, estimator=estimator)


def _is_costly(estimator: TracedLatent, problem: Problem) -> bool:
    return estimator.solves(len(problem.sample.used)) * estimator.entries_per_solve > _COSTLY


def _coordinates(problem: Problem) -> list[Columns]:
    """The covariates behind each index."""
    model = estimator_of(problem).model
    columns = {**problem.data, PATTERN: pattern_of(model.cell_values(problem.data))}
    return [[columns[name] for name in index.columns] for index in model.indices]


def _plan(problem: Problem, points: int) -> Plan | None:
    """A solve for each level, unless interpolating at so many `points` saves much. None is a solve for each row."""
    estimator = estimator_of(problem)
    coordinates = _coordinates(problem)
    exact = plan_for(coordinates, {})
    entries = exact.solves * estimator.entries_per_solve
    if entries > _QUICK and points <= _MOST_POINTS:
        cheapest = cheapest_plan(coordinates, _choices(estimator, coordinates, points))
        if cheapest.interpolated:
            return cheapest
    # A solve for each row needs no count of levels, so similar frames share its program.
    if exact.solves > len(problem.sample.used) / 2 and entries <= _COSTLY:
        return None
    return exact


def _choices(estimator: TracedLatent, coordinates: Sequence[Columns], points: int) -> list[Choice]:
    """Interpolate on no index, on one, or on two."""
    real = [k for k, index in enumerate(estimator.model.indices) if index.real]
    candidates = most_varied_first(coordinates, real)[:_MOST_CANDIDATES]
    choices: list[Choice] = []
    for count in (0, 1, 2):
        choices += [dict.fromkeys(chosen, points) for chosen in itertools.combinations(candidates, count)]
    return choices


def _grid_sizes(problem: Problem, solution: Solution) -> tuple[int, ...]:
    """Enough nodes along each latent variable for the length that this solution found."""
    estimator = estimator_of(problem)
    latents = estimator.model.latents
    nodes_are_dear = latents > 1 or _is_costly(estimator, problem)

    def size(length: float, present: int) -> int:
        # Sizes are multiples of a step, so that similar frames share a compiled program.
        if nodes_are_dear:
            return _nodes_for(length, present, _COARSE_CELL, step=4)
        if length < _FINE_CELL * _CHEAP_NODES:
            return _nodes_for(length, present, _FINE_CELL, step=16)
        return _nodes_for(length, present, _COARSE_CELL, step=32)

    sizes = map(size, solution.diagnostics["grid_length"], estimator.sizes)
    return tuple(min(size, MOST_NODES[latents]) for size in sizes)


def _nodes_for(length: float, present: int, cell: float, step: int) -> int:
    if length <= cell * present:
        return present
    return step * math.ceil(_SPARE_LENGTH * length / cell / step)


def _refuse_too_few_levels(problem: Problem, levels: int) -> None:
    needed = plan_for(_coordinates(problem), {}).levels
    if needed > levels:
        model = estimator_of(problem).model
        covariates = listing(model.covariates) + " and the patterns of empty cells" * model.keeps_gaps
        raise DataError(
            f"levels is {levels}, but the covariates {covariates} have {needed} distinct rows. Raise it, or leave it "
            "out to have it chosen."
        )


def _refuse_too_few_nodes(solution: Solution, sizes: tuple[int, ...], enough: tuple[int, ...]) -> None:
    if (solution.diagnostics["grid_length"] > WIDEST_CELL * np.array(sizes)).any():
        given = " by ".join(map(str, sizes))
        needed = " by ".join(map(str, enough))
        raise FitError(
            f"A grid of {given} nodes is too coarse for these data, which call for about {needed}. Raise nodes, or "
            "leave it out to have it chosen."
        )


def _refuse_too_long_a_grid(problem: Problem, solution: Solution) -> None:
    lengths = solution.diagnostics["grid_length"]
    most = MOST_NODES[len(lengths)]
    if (lengths <= most).all():
        return
    axis = int(lengths.argmax())
    lower, upper = solution.diagnostics["grid"][axis]
    x = "x" if len(lengths) == 1 else f"x[{axis}]"
    raise FitError(
        f"The grid cannot cover {x}. The rows put it between about {lower:.4g} and {upper:.4g}, which is "
        f"{lengths[axis]:,.0f} times the precision with which one row fixes it, and the limit is {most}. Either "
        "its tails are very long, or its error is tiny beside its spread. If an error SD is fitted, the search "
        "may have run it to 0, as it does when the data do not identify it. "
        f"The value that stands out most is {_most_extreme(problem)}."
    )


def _most_extreme(problem: Problem) -> str:
    """The observed value that lies farthest from its column's median, in mean absolute deviations."""
    cells = estimator_of(problem).model.cells
    values = np.array([problem.data[name][:, *place] for name, place in cells])
    distance = np.nan_to_num(np.abs(values - np.nanmedian(values, axis=1, keepdims=True)))
    relative = distance / (distance.mean(axis=1, keepdims=True) + 1e-300)
    cell, row = np.unravel_index(np.argmax(relative), values.shape)
    label = problem.sample.index[problem.sample.used[[row]]]
    return f"{values[cell, row]:.4g}, in column {cells[cell].column!r} and row {listing(label)}"
