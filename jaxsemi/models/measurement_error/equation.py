"""A score summed over the rows, with its integral equation solved as few times as Z allows."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Tree
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.measurement_error.scores import RowSolution, Score
from jaxsemi.models.measurement_error.solutions import ByColumns, ByIndices, Solutions
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import Linearisation, Root, find_root, invert

# Plain Newton has only a small basin, so the search begins with Fisher scoring. Lengths are in standard errors.
_LONGEST_SCORING_STEP = 3
"""The information describes the slope only near the present estimate."""
_NEWTON_WITHIN = 1
"""Of the root, where Newton's faster steps are safe."""
_LONGEST_NEWTON_STEP = 2
"""A longer one from so near the root means that the Jacobian misleads."""
_MOST_ROWS_FOR_LENGTH = 500
"""Lengths are measured as if there were at most so many rows. The basin does not shrink as a large sample's SEs do."""
_MOST_STEPS = 60
"""Enough to travel 180 standard errors. It bounds the time spent on an equation without a root."""

Mean = TypeVar("Mean")


class Equation(eqx.Module):
    """The mean of f over the rows. `share` sums to 1. Without `shared` solves, each row has a solve of its own."""

    score: Score
    working: Working
    rows: Row
    share: Float[Array, " n"]
    shared: ByColumns | ByIndices | None

    def __call__(self, theta: Float[Array, " q"]) -> Float[Array, " q"]:
        return self._with_information(theta)[0]

    def root(self, start: Float[Array, " q"]) -> Root:
        backtrack = not self.score.scoring
        return find_root(self, start, linearise=self._search_direction, backtrack=backtrack, max_steps=_MOST_STEPS)

    def average(
        self,
        theta: Float[Array, " q"],
        term: Callable[[RowSolution, Row], Mean],
        among: Int[Array, " m"] | None = None,
        term_entries: int = 0,
    ) -> Mean:
        """The mean of `term(solution, row)`, over all rows or equally over those at the positions `among`.

        `term_entries` is about how many numbers a term holds, if that is far more than the grid has nodes.
        """
        entries = term_entries + len(self.working.default_density)
        if self.shared is None:
            entries += self.score.entries_per_solve(self.working)
        solutions = self._solutions(theta)

        def of_row(each: tuple[Row, Tree]) -> Mean:
            row, key = each
            return term(solutions.read(row, key), row)

        every_row = (self.rows, solutions.keys)
        if among is None:
            return sum_rows(of_row, every_row, self.share, entries)
        chosen = jax.tree.map(lambda column: column[among], every_row)
        return sum_rows(of_row, chosen, jnp.full(len(among), 1 / len(among)), entries)

    def _solutions(self, theta: Float[Array, " q"]) -> Solutions:
        if self.shared is None:
            return Solutions(None, lambda row, _: self.score.solve(self.working, theta, row.z, row.precision))
        return self.shared.solutions(self.score, self.working, theta, self.rows, self.share)

    def _with_information(self, theta: Float[Array, " q"]) -> tuple[Array, Array]:
        return self.average(theta, lambda solution, row: self.score.terms(self.working, theta, solution, row))

    def _search_direction(self, theta: Float[Array, " q"]) -> Linearisation:
        """Scoring's step until the root is near, and then Newton's."""

        def evaluate(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            value, information = self._with_information(theta)
            return value, (value, information)

        jacobian, (value, information) = jax.jacfwd(evaluate, has_aux=True)(theta)
        effective_rows = 1 / (self.share @ self.share)
        n = jnp.minimum(effective_rows, _MOST_ROWS_FOR_LENGTH)
        distance = jnp.sqrt(n * value @ invert(information).inverse @ value)
        newton = -invert(jacobian).inverse @ value
        newton_is_short = n * newton @ information @ newton < _LONGEST_NEWTON_STEP**2
        newton_is_safe = (distance < _NEWTON_WITHIN) & newton_is_short & (newton @ value > 0)
        for_scoring = -information * jnp.maximum(1, distance / _LONGEST_SCORING_STEP)
        direction = jnp.where(newton_is_safe | (not self.score.scoring), jacobian, for_scoring)
        return Linearisation(value, jacobian, jnp.sqrt(jnp.diag(information) / effective_rows), direction)
