"""Where an integral equation is solved: at each level of some coordinates, times Chebyshev nodes along the others."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi_kernels import chebyshev_nodes, chebyshev_weights
from jaxsemi_kernels.sorting import extremes

Numbers = tuple[Float[Array, "..."], ...]
"""Coordinates stay apart, so that under `vmap` each term is computed only along the axes that it varies on."""
_DROPPED_DEGREES = 2
_FEW_LEVELS = 16
_ENTRIES_AT_ONCE = 2**21


def tensor(parts: Sequence[Array]) -> Numbers:
    return tuple(each.ravel() for each in jnp.meshgrid(*parts, indexing="ij"))


class Plan(NamedTuple):
    """Which coordinates are `interpolated`, on how many `points`; and at most how many `levels` the others have."""

    levels: int = 1
    interpolated: tuple[int, ...] = ()
    points: int | tuple[int, ...] = 16

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.points,) * len(self.interpolated) if isinstance(self.points, int) else self.points

    @property
    def solves(self) -> int:
        return self.levels * math.prod(self.sizes)


class Even(NamedTuple):
    """A coordinate that is interpolated on its own scale."""

    lower: Array
    upper: Array

    def nodes(self, points: int) -> Float[Array, " points"]:
        return chebyshev_nodes(points, self.lower, self.upper)

    def weights(self, value: Float[Array, ""], points: int) -> Float[Array, " points"]:
        return chebyshev_weights(value, points, self.lower, self.upper)


class DrawnIn(NamedTuple):
    """A coordinate on a scale that draws in its outliers, so that they do not take most of the nodes."""

    centre: Array
    unit: Array
    even: Even

    @classmethod
    def of(cls, values: Float[Array, " n"], share: Float[Array, " n"]) -> "DrawnIn":
        centre = share @ values
        unit = 3 * share @ jnp.abs(values - centre) + 1e-6 * jnp.abs(centre) + 1e-100
        lower, upper = extremes(jnp.arcsinh((values - centre) / unit))
        constant = upper - lower < 1e-3
        return cls(centre, unit, Even(lower - constant, upper + constant))

    def nodes(self, points: int) -> Float[Array, " points"]:
        return self.centre + self.unit * jnp.sinh(self.even.nodes(points))

    def weights(self, value: Float[Array, ""], points: int) -> Float[Array, " points"]:
        return self.even.weights(jnp.arcsinh((value - self.centre) / self.unit), points)


Scales = Sequence[Even | DrawnIn]
"""One for each interpolated coordinate."""


class Anchors(eqx.Module):
    """A `Plan` on some rows. `first` is a row of each level."""

    plan: Plan = eqx.field(static=True)
    first: Int[Array, " levels"]
    level_of_row: Int[Array, " n"]

    @classmethod
    def of(cls, plan: Plan, columns: Sequence[Float[Array, "n *k"]], rows: int) -> "Anchors":
        """`columns` are those whose distinct rows make the levels."""
        if not columns:
            return cls(plan._replace(levels=1), jnp.zeros(1, int), jnp.zeros(rows, int))
        keys = lax.stop_gradient(jnp.hstack([column.reshape(rows, -1) for column in columns]))
        if plan.levels == 1:
            return cls(plan, jnp.zeros(1, int), jnp.any(keys != keys[0], axis=1).astype(int))
        _, first, level = jnp.unique(keys, return_index=True, return_inverse=True, axis=0, size=plan.levels)
        return cls(plan, first, level.ravel())

    @property
    def complete(self) -> Array:
        """Whether the stated number of levels was enough."""
        return self.level_of_row.max() < self.plan.levels

    def drawn_in(self, coordinates: Numbers, share: Float[Array, " n"]) -> Scales:
        return [DrawnIn.of(coordinates[k], share) for k in self.plan.interpolated]

    def points(self, coordinates: Numbers, scales: Scales) -> Numbers:
        """The coordinates of every anchor, from those of every row."""
        along = [scale.nodes(size) for scale, size in zip(scales, self.plan.sizes, strict=True)]
        row, *nodes = tensor([self.first, *along])
        placed = dict(zip(self.plan.interpolated, nodes, strict=True))
        return tuple(placed[k] if k in placed else values[row] for k, values in enumerate(coordinates))

    def at_each(self, solve: Callable[[Any], Any], points: Any, work: int) -> Any:
        """`solve` at all the `points`; in turn, if at `work` numbers each they are too large to hold together."""
        if self.plan.solves * work <= _ENTRIES_AT_ONCE or self.plan.solves == 1:
            return jax.vmap(solve, axis_size=self.plan.solves)(points)
        return lax.map(jax.checkpoint(solve), points)

    def reader(self, table: Float[Array, "anchors *a"], scales: Scales) -> Callable[[Array, Numbers], Array]:
        """The function from a row's level and coordinates to its solution."""
        levels, interpolated, _ = self.plan
        table = table.reshape(levels, -1, *table.shape[1:])

        def read(level: Int[Array, ""], coordinates: Numbers) -> Array:
            if not interpolated:
                return table[0 if levels == 1 else level, 0]
            axes = zip(interpolated, scales, self.plan.sizes, strict=True)
            weights = jnp.stack(tensor([scale.weights(coordinates[k], size) for k, scale, size in axes])).prod(axis=0)
            if levels > _FEW_LEVELS:
                return jnp.tensordot(weights, table[level], 1)
            return jnp.tensordot(jnp.outer(jnp.arange(levels) == level, weights), table, 2)

        return read

    def of_lower_degree(self, table: Float[Array, "anchors *a"]) -> Float[Array, "anchors *a"]:
        """The table without its highest Chebyshev terms. What they change bounds the error of interpolation."""
        values = table.reshape(self.plan.levels, *self.plan.sizes, -1)
        for axis, size in enumerate(self.plan.sizes, 1):
            basis = np.polynomial.chebyshev.chebvander(np.polynomial.chebyshev.chebpts1(size), size - 1)
            keep = np.eye(size) - 2 / size * basis[:, -_DROPPED_DEGREES:] @ basis[:, -_DROPPED_DEGREES:].T
            values = jnp.moveaxis(jnp.tensordot(keep, values, (1, axis)), 0, axis)
        return values.reshape(table.shape)
