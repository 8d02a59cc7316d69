"""A score summed over the rows, with its integral equation solved as few times as Z allows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.measurement_error.scores import Score
from jaxsemi.models.measurement_error.solutions import ByColumns, ByIndices, Solutions
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import Linearisation, Root, find_root, invert


class Equation(eqx.Module):
    """The mean of f over the rows. `share` sums to 1. Without `shared` solves, each row has a solve of its own."""

    score: Score
    working: Working
    rows: Row
    share: Float[Array, " n"]
    shared: ByColumns | ByIndices | None

    def average(
        self, theta: Float[Array, " q"], term: Callable[[Array, Row], Any], among: Array | None = None, width: int = 0
    ) -> Any:
        """The mean of `term(solution, row)`, over all rows or equally over those at the positions `among`."""
        width += len(self.working.default_density) + (self.score.work(self.working) if self.shared is None else 0)
        if self.shared is None:
            keys, read = Solutions(None, lambda row, _: self.score.solve(self.working, theta, row.z, row.precision))
        else:
            keys, read = self.shared.solutions(self.score, self.working, theta, self.rows, self.share)
        rows, share = (self.rows, keys), self.share
        if among is not None:
            rows, share = jax.tree.map(lambda column: column[among], rows), jnp.full(len(among), 1 / len(among))
        return sum_rows(lambda each: term(read(*each), each[0]), rows, share, width)

    def _with_information(self, theta: Float[Array, " q"]) -> tuple[Array, Array]:
        return self.average(theta, lambda solution, row: self.score.terms(self.working, theta, solution, row))

    def __call__(self, theta: Float[Array, " q"]) -> Float[Array, " q"]:
        return self._with_information(theta)[0]

    def _search_direction(self, theta: Float[Array, " q"]) -> Linearisation:
        """Scoring, at most 3 SEs a step, until the root is within 1 SE. Plain Newton has only a small basin."""

        def evaluate(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            both = self._with_information(theta)
            return both[0], both

        jacobian, (value, information) = jax.jacfwd(evaluate, has_aux=True)(theta)
        n = 1 / (self.share @ self.share)
        per_se = jnp.minimum(n, 500)  # steps need not shrink as a large sample's SEs do
        distance = jnp.sqrt(per_se * value @ invert(information).inverse @ value)
        newton = -invert(jacobian).inverse @ value
        near = (distance < 1) & (per_se * newton @ information @ newton < 4) & (newton @ value > 0)
        direction = jnp.where(near | (not self.score.scoring), jacobian, -information * jnp.maximum(1, distance / 3))
        return Linearisation(value, jacobian, jnp.sqrt(jnp.diag(information) / n), direction)

    def root(self, start: Float[Array, " q"]) -> Root:
        return find_root(self, start, linearise=self._search_direction, backtrack=not self.score.scoring, max_steps=60)
