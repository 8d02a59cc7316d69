"""A score summed over the rows, with its integral equation solved as few times as Z allows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsemi.engine.row_sums import sum_rows
from jaxsemi.models.measurement_error.scores import Score
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels import Linearisation, Root, chebyshev_nodes, chebyshev_weights, find_root, invert
from jaxsemi_kernels.sorting import extremes

INTERPOLATION_NODES = 16


class Anchors(eqx.Module):
    """Where the integral equation is solved: at each level of Z and the replicate count, times Chebyshev nodes
    along the one column of Z, if any, that is interpolated."""

    levels: Row
    level_of_row: Int[Array, " n"]
    limits: tuple[Array, Array] | None
    interpolate: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Row, levels: int, interpolate: int | None) -> "Anchors":
        z, limits = rows.z, None
        if interpolate is not None:
            z, limits = z.at[:, interpolate].set(0), extremes(z[:, interpolate])
        keys = jax.lax.stop_gradient(z if rows.replicates is None else jnp.hstack([z, rows.replicates]))
        if levels == 1:
            first, level = jnp.zeros(1, int), jnp.any(keys != keys[0], axis=1).astype(int)
        else:
            _, first, level = jnp.unique(keys, return_index=True, return_inverse=True, axis=0, size=levels)
        return cls(jax.tree.map(lambda column: column[first], rows), level.ravel(), limits, interpolate)

    @property
    def complete(self) -> Array:
        """Whether the stated number of levels was enough."""
        return self.level_of_row.max() < len(self.levels.y)

    def tabulate(self, solve: Callable[[Array, Array | None], Array]) -> Callable[[Row, Array], Array]:
        """Solve at every anchor, and return the function that reads off a row's solution."""
        column, limits, count = self.interpolate, self.limits, len(self.levels.y)
        if limits is None:
            table = jax.vmap(solve)(self.levels.z, self.levels.replicates)
            return lambda row, level: table[0 if count == 1 else level]

        def along(z: Array, replicates: Array | None) -> Array:
            nodes = chebyshev_nodes(INTERPOLATION_NODES, *limits)
            return jax.vmap(lambda node: solve(z.at[column].set(node), replicates))(nodes)

        table = jax.vmap(along)(self.levels.z, self.levels.replicates)

        def read(row: Row, level: Array) -> Array:
            weights = chebyshev_weights(row.z[column], INTERPOLATION_NODES, *limits)
            return jnp.tensordot(jnp.outer(jnp.arange(count) == level, weights), table, 2)

        return read


class Equation(eqx.Module):
    """The mean of f over the rows. `share` sums to 1. Without anchors, each row has a solve of its own."""

    score: Score
    working: Working
    rows: Row
    share: Float[Array, " n"]
    anchors: Anchors | None

    def average(
        self, theta: Float[Array, " q"], term: Callable[[Array, Row], Any], among: Array | None = None, width: int = 0
    ) -> Any:
        """The mean of `term(solution, row)`, over all rows or equally over those at the positions `among`."""

        def solve(z: Array, count: Array | None) -> Array:
            return self.score.solve(self.working, theta, z, count)

        width += len(self.working.default_density) + (self.score.work(self.working) if self.anchors is None else 0)
        read = (lambda row, _: solve(row.z, row.replicates)) if self.anchors is None else self.anchors.tabulate(solve)
        rows, share = (self.rows, None if self.anchors is None else self.anchors.level_of_row), self.share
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
