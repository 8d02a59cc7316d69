"""Carry out a `Plan`: solve at each level times each Chebyshev node, and read off every row's solution."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev

from jaxsemi.integral.grids import Coordinates, tensor
from jaxsemi.integral.planning import Plan
from jaxsemi.integral.scales import ArcsinhScale, Scales

_DROPPED_DEGREES = 2
"""Two, because a symmetric function lacks every other Chebyshev term, so the last alone may be 0."""
_FEW_LEVELS = 16
"""Up to this, one matrix product over all levels serves every row. Beyond it, each row picks out its own level."""
_ENTRIES_AT_ONCE = 2**21
"""16 MB of floats. If all the solves together would hold more, they run one by one, which is slower."""

Point = TypeVar("Point")
Solved = TypeVar("Solved")
Interpolant = Callable[[Int[Array, ""], Coordinates], Array]
"""From a row's level and coordinates to its solution."""


class SolvePoints(eqx.Module):
    """The values of the coordinates at which a `plan` solves, for some rows. The points run level by level.

    Attributes:
        row_of_level: one row that has each level, and supplies its coordinates.
    """

    plan: Plan = eqx.field(static=True)
    row_of_level: Int[Array, " levels"]
    level_of_row: Int[Array, " n"]

    @classmethod
    def of(cls, plan: Plan, columns: Sequence[Float[Array | np.ndarray, "n *k"]], rows: int) -> "SolvePoints":
        """`columns` are those whose distinct rows make the levels."""
        if not columns:
            return cls(plan._replace(levels=1), jnp.zeros(1, int), jnp.zeros(rows, int))
        keys = lax.stop_gradient(jnp.hstack([column.reshape(rows, -1) for column in columns]))
        if plan.levels == 1:  # a comparison is enough to notice a second level
            differs_from_first = jnp.any(keys != keys[0], axis=1)
            return cls(plan, jnp.zeros(1, int), differs_from_first.astype(int))
        _, row_of_level, level_of_row = jnp.unique(
            keys, return_index=True, return_inverse=True, axis=0, size=plan.levels
        )
        return cls(plan, row_of_level, level_of_row.ravel())

    @property
    def has_every_level(self) -> Bool[Array, ""]:
        """Whether the plan's number of levels was enough."""
        return self.level_of_row.max() < self.plan.levels

    def arcsinh_scales(self, of_rows: Coordinates, share: Float[Array, " n"]) -> Scales:
        return [ArcsinhScale.of(of_rows[position], share) for position in self.plan.interpolated]

    def coordinates(self, of_rows: Coordinates, scales: Scales) -> Coordinates:
        """The coordinates of every solve point, from those of every row."""
        axes = [scale.nodes(size) for scale, size in zip(scales, self.plan.sizes, strict=True)]
        row, *nodes = tensor([self.row_of_level, *axes])
        interpolated = dict(zip(self.plan.interpolated, nodes, strict=True))
        return tuple(interpolated[k] if k in interpolated else values[row] for k, values in enumerate(of_rows))

    def solve_at_each(self, solve: Callable[[Point], Solved], points: Point, entries: int) -> Solved:
        """The table of `solve` at all the `points`, where one solve holds about so many `entries`."""
        if self.plan.solves * entries <= _ENTRIES_AT_ONCE or self.plan.solves == 1:
            return jax.vmap(solve, axis_size=self.plan.solves)(points)
        return lax.map(jax.checkpoint(solve), points)

    def interpolant(self, table: Float[Array, "solves *a"], scales: Scales) -> Interpolant:
        """The function that reads one row's solution from the `table` of solutions at the solve points."""
        plan = self.plan
        by_level = table.reshape(plan.levels, -1, *table.shape[1:])

        def read(level: Int[Array, ""], coordinates: Coordinates) -> Array:
            if not plan.interpolated:
                return by_level[0 if plan.levels == 1 else level, 0]
            axes = zip(plan.interpolated, scales, plan.sizes, strict=True)
            along_axes = [scale.weights(coordinates[position], size) for position, scale, size in axes]
            weights = jnp.stack(tensor(along_axes)).prod(axis=0)
            if plan.levels > _FEW_LEVELS:
                return jnp.tensordot(weights, by_level[level], 1)
            return jnp.tensordot(jnp.outer(jnp.arange(plan.levels) == level, weights), by_level, 2)

        return read

    def of_lower_degree(self, table: Float[Array, "solves *a"]) -> Float[Array, "solves *a"]:
        """The table without its highest Chebyshev terms. What they change estimates the error of interpolation."""
        values = table.reshape(self.plan.levels, *self.plan.sizes, -1)
        for axis, size in enumerate(self.plan.sizes, 1):
            highest = chebyshev.chebvander(chebyshev.chebpts1(size), size - 1)[:, -_DROPPED_DEGREES:]
            # At the nodes the terms are orthogonal, with squared length size / 2.
            projection = np.eye(size) - 2 / size * highest @ highest.T
            values = jnp.moveaxis(jnp.tensordot(projection, values, (1, axis)), 0, axis)
        return values.reshape(table.shape)
