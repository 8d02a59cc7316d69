"""Choose where to solve an integral equation whose solution depends on the covariates, and refine that choice.

The covariates reach the equation through some coordinates, such as a column or a linear index. Along some of those the
solution is interpolated between a few points. The others must be matched exactly, and each distinct combination of
their covariates is a level. So interpolating age on 16 points, for each of two sexes, takes 2 × 16 solves.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Shaped

INTERPOLATION_POINTS = 16
"""The first try along a coordinate. For a smooth model it matches a solve for each row to about 2e-6 SE."""

Columns = Sequence[Shaped[np.ndarray, "n *k"]]
"""The covariates from which one coordinate is computed."""
Choice = Mapping[int, int]
"""The coordinates to interpolate, by position, with the number of points for each."""


class Plan(NamedTuple):
    """Which coordinates are `interpolated`, on how many `points`; and at most how many `levels` the others have."""

    levels: int = 1
    interpolated: tuple[int, ...] = ()
    points: int | tuple[int, ...] = INTERPOLATION_POINTS

    @classmethod
    def of(cls, levels: int, choice: Choice) -> "Plan":
        if not choice:
            return cls(levels)
        return cls(levels, tuple(choice), tuple(choice.values()))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of points along each interpolated coordinate."""
        if isinstance(self.points, int):
            return (self.points,) * len(self.interpolated)
        return self.points

    @property
    def solves(self) -> int:
        return self.levels * math.prod(self.sizes)


def count_levels(columns: Columns) -> int:
    """How many distinct rows the columns have together. With no columns, all rows are one level."""
    vectors = [vector for column in columns for vector in column.reshape(len(column), -1).T]
    count = 1
    level_of_row = np.zeros((), int)
    for vector in vectors:  # one at a time, since sorting whole rows is far slower
        values, code = np.unique(vector, return_inverse=True)
        if len(values) == len(vector):
            return len(vector)
        levels, level_of_row = np.unique(level_of_row * len(values) + code, return_inverse=True)
        count = len(levels)
    return count


def most_varied_first(coordinates: Sequence[Columns], among: Iterable[int]) -> list[int]:
    """The positions `among`, in falling order of their levels: the first gains most from interpolation."""
    return sorted(among, key=lambda position: -count_levels(coordinates[position]))


def plan_for(coordinates: Sequence[Columns], choice: Choice) -> Plan:
    """The plan that interpolates the chosen coordinates, and solves at each level of the rest."""
    rest = [columns for position, columns in enumerate(coordinates) if position not in choice]
    return Plan.of(count_levels([column for columns in rest for column in columns]), choice)


def cheapest_plan(coordinates: Sequence[Columns], choices: Iterable[Choice]) -> Plan:
    """The plan with the fewest solves. A tie goes to the earlier choice."""
    return min((plan_for(coordinates, choice) for choice in choices), key=lambda plan: plan.solves)


Solution = TypeVar("Solution")
AnySolution = TypeVar("AnySolution", covariant=True)
Problem = TypeVar("Problem", bound="Solvable")


class Solvable(Protocol[AnySolution]):
    """Anything that can be solved, such as `jaxsemi.extend.Problem`."""

    def solve(self) -> AnySolution: ...


def solve_and_refine(
    problem: Problem, finer: Callable[[Problem, Solution, Solution | None], Problem | None]
) -> tuple[Problem, Solution]:
    """Solve ever finer versions of a problem, and return the last with its solution.

    `finer(problem, solution, previous)` gives the next version, or None to stop. `previous` is the solution of the
    version before, which shows whether the last refinement helped.
    """
    previous = None
    while True:
        solution = problem.solve()
        refined = finer(problem, solution, previous)
        if refined is None:
            return problem, solution
        problem = refined
        previous = solution
