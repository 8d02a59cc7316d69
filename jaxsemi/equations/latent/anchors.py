"""Where the integral equation is solved: at each level of some indices, times Chebyshev nodes along the others."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.equations.latent.grid import tensor
from jaxsemi.equations.latent.model import Model, Numbers, Rows
from jaxsemi_kernels import chebyshev_nodes, chebyshev_weights
from jaxsemi_kernels.sorting import extremes

_DROPPED_DEGREES = 2
_FEW_LEVELS = 16


class Plan(NamedTuple):
    """Which indices are `interpolated`, on how many `points` each; and at most how many `levels` the others have."""

    levels: int = 1
    interpolated: tuple[int, ...] = ()
    points: int = 16

    @property
    def solves(self) -> int:
        return self.levels * self.points ** len(self.interpolated)


class _Scale(NamedTuple):
    """An index on a scale that draws in its outliers, so that they do not take most of the nodes."""

    centre: Array
    unit: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, values: Float[Array, " n"], share: Float[Array, " n"]) -> "_Scale":
        centre = share @ values
        unit = 3 * share @ jnp.abs(values - centre) + 1e-6 * jnp.abs(centre) + 1e-100
        lower, upper = extremes(jnp.arcsinh((values - centre) / unit))
        constant = upper - lower < 1e-3
        return cls(centre, unit, lower - constant, upper + constant)

    def nodes(self, points: int) -> Float[Array, " points"]:
        return self.centre + self.unit * jnp.sinh(chebyshev_nodes(points, self.lower, self.upper))

    def weights(self, value: Float[Array, ""], points: int) -> Float[Array, " points"]:
        return chebyshev_weights(jnp.arcsinh((value - self.centre) / self.unit), points, self.lower, self.upper)


class Anchors(eqx.Module):
    """A `Plan` on some rows. `first` is a row of each level."""

    plan: Plan = eqx.field(static=True)
    first: Int[Array, " levels"]
    level_of_row: Int[Array, " n"]

    @classmethod
    def of(cls, plan: Plan, model: Model, rows: Rows) -> "Anchors":
        exact = {name for k, index in enumerate(model.indices) if k not in plan.interpolated for name in index.columns}
        count = len(rows.o[0])
        columns = [z.reshape(count, -1) for name, z in zip(model.covariates, rows.z, strict=True) if name in exact]
        if not columns:
            return cls(plan._replace(levels=1), jnp.zeros(1, int), jnp.zeros(count, int))
        keys = lax.stop_gradient(jnp.hstack(columns))
        _, first, level = jnp.unique(keys, return_index=True, return_inverse=True, axis=0, size=plan.levels)
        return cls(plan, first, level.ravel())

    @property
    def complete(self) -> Array:
        """Whether the stated number of levels was enough."""
        return self.level_of_row.max() < self.plan.levels

    def points(self, eta: Numbers, share: Float[Array, " n"]) -> Numbers:
        """η at every anchor."""
        along = [_Scale.of(eta[k], share).nodes(self.plan.points) for k in self.plan.interpolated]
        row, *nodes = tensor([self.first, *along])
        placed = dict(zip(self.plan.interpolated, nodes, strict=True))
        return tuple(placed[k] if k in placed else values[row] for k, values in enumerate(eta))

    def reader(
        self, table: Float[Array, "anchors *a"], eta: Numbers, share: Array
    ) -> Callable[[Array, Numbers], Array]:
        """The function from a row's level and η to its solution."""
        levels, interpolated, points = self.plan
        scales, table = [_Scale.of(eta[k], share) for k in interpolated], table.reshape(levels, -1, *table.shape[1:])

        def read(level: Int[Array, ""], eta: Numbers) -> Array:
            if not interpolated:
                return table[0 if levels == 1 else level, 0]
            parts = [scale.weights(eta[k], points) for k, scale in zip(interpolated, scales, strict=True)]
            weights = jnp.stack(tensor(parts)).prod(axis=0)
            if levels > _FEW_LEVELS:
                return jnp.tensordot(weights, table[level], 1)
            return jnp.tensordot(jnp.outer(jnp.arange(levels) == level, weights), table, 2)

        return read

    def of_lower_degree(self, table: Float[Array, "anchors *a"]) -> Float[Array, "anchors *a"]:
        """The table without its highest Chebyshev terms. What they change bounds the error of interpolation."""
        levels, interpolated, points = self.plan
        highest = np.polynomial.chebyshev.chebvander(np.polynomial.chebyshev.chebpts1(points), points - 1)
        keep = np.eye(points) - 2 / points * highest[:, -_DROPPED_DEGREES:] @ highest[:, -_DROPPED_DEGREES:].T
        values = table.reshape(levels, *[points] * len(interpolated), -1)
        for axis in range(1, 1 + len(interpolated)):
            values = jnp.moveaxis(jnp.tensordot(keep, values, (1, axis)), 0, axis)
        return values.reshape(table.shape)
