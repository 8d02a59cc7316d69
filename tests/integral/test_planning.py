from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from jaxsemi.integral.planning import Plan, cheapest_plan, count_levels, most_varied_first, solve_and_refine

ROWS = np.arange(120)
SEX, SITE, AGE = ROWS % 2, ROWS % 3, ROWS / 7


@pytest.mark.parametrize("seed", range(3))
def test_levels_are_the_distinct_rows_of_vectors_and_matrices(seed):
    rng = np.random.default_rng(seed)
    columns = [rng.integers(0, 3, 50), rng.choice([-0.0, 0.0, 0.5], (50, 2)), rng.random(50) < 0.5]
    assert count_levels(columns) == len(pd.DataFrame(np.column_stack(columns)).drop_duplicates())


def test_levels_at_the_extremes():
    assert count_levels([]) == count_levels([np.zeros((5, 0))]) == 1
    assert count_levels([SEX, AGE]) == 120


def test_the_cheapest_plan_interpolates_only_where_that_saves_solves():
    coordinates = [[SEX], [AGE], [SITE]]
    assert most_varied_first(coordinates, range(3)) == [1, 2, 0]
    assert cheapest_plan(coordinates, [{}, {0: 16}, {1: 16}]) == Plan(6, (1,), (16,))
    assert cheapest_plan(coordinates, [{}, {1: 32}]) == Plan(120)
    assert cheapest_plan(coordinates, [{}, {1: 20}]) == Plan(120)  # a tie


def test_a_column_behind_two_coordinates_makes_levels_unless_both_are_interpolated():
    coordinates = [[AGE], [AGE, SEX]]
    assert cheapest_plan(coordinates, [{0: 4}]).levels == 120
    assert cheapest_plan(coordinates, [{0: 4, 1: 4}]).solves == 16


def test_refinement_sees_the_previous_solution_and_returns_the_last():
    class Problem(NamedTuple):
        points: int

        def solve(self):
            return 1 / self.points

    seen = []

    def finer(problem, solution, previous):
        seen.append(previous)
        return Problem(2 * problem.points) if solution > 0.3 else None

    assert solve_and_refine(Problem(1), finer) == (Problem(4), 0.25)
    assert seen == [None, 1, 0.5]
