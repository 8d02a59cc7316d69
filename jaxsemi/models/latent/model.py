"""A latent-variable model as it traced: the density of a row's observed cells given x, and sums over their values."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Label
from jaxsemi.engine.layout import Layout
from jaxsemi.integral.grids import Coordinates
from jaxsemi.integral.planning import Plan
from jaxsemi.integral.solve_points import SolvePoints
from jaxsemi.models.latent.reading import Cell, Index, Reading, UserModel
from jaxsemi.tracing import Traced

ColumnsByName = Mapping[Label, Array | np.ndarray]
Value = TypeVar("Value")

_RULE_SIZES = {1: 8, 2: 8, 3: 6}
"""Gauss nodes for each cell that is not enumerated, by the number of such cells. Their product is the cost."""
_LEAST_RULE_SIZE = 4
"""For more cells, or two latent variables. In a quadratic logistic model it leaves a bias of 0.005 SD."""


class Rows(NamedTuple):
    """The data as the model reads them: an array for each observed cell, and one for each covariate."""

    observed: Coordinates
    covariates: tuple[Array | np.ndarray, ...]


def _rule_size(integrated_cells: int, latents: int) -> int:
    if latents > 1:
        return _LEAST_RULE_SIZE
    return _RULE_SIZES.get(integrated_cells, _LEAST_RULE_SIZE)


class Model(eqx.Module):
    """p(observed | x, covariates; β). The covariates act only through the indices η, which may depend on β.

    Attributes:
        index_values, log_densities: the traces of those methods of `Reading`.
        rules: each cell's quadrature rule, given the cells before it. There are none if the model is `enumerated`.
        latents: how many latent variables there are.
        supports: each cell's possible values, if they are enumerated.
        outcomes: how many nodes the joint rule for a row has, at one x.
    """

    index_values: Traced
    log_densities: Traced
    rules: tuple[Traced, ...]
    latents: int = eqx.field(static=True)
    cells: tuple[Cell, ...] = eqx.field(static=True)
    covariates: tuple[Label, ...] = eqx.field(static=True)
    indices: tuple[Index, ...] = eqx.field(static=True)
    supports: tuple[tuple[float, ...] | None, ...] = eqx.field(static=True)
    outcomes: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: UserModel, layout: Layout, data: ColumnsByName, dimension: int | None) -> "Model":
        if not isinstance(data, Mapping):
            raise TypeError(f"A latent model's data are a dict of columns, not a {type(data).__name__}.")
        row = {name: jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for name, column in data.items()}
        reading = Reading(model, layout, row, dimension)
        reading.check()
        supports = reading.supports

        # Examples of the arguments, of which tracing needs only the shapes.
        beta = np.zeros(len(layout.names))
        x = (0.0,) * reading.latents
        observed = (0.0,) * len(reading.cells)
        eta = (0.0,) * len(reading.indices)
        covariates = tuple(row[name] for name in reading.covariates)

        log_densities = Traced.of(reading.log_densities, beta, x, observed, eta, data_from=1)
        rules = []
        if None in supports:
            size = _rule_size(supports.count(None), reading.latents)
            for cell in range(len(supports)):
                rules.append(Traced.of(partial(reading.rule, cell, size), beta, x, observed[:cell], eta))

        def count_values(cell: int) -> int:
            return len(supports[cell] or jax.eval_shape(rules[cell], beta, x, observed[:cell], eta)[0])

        return cls(
            index_values=Traced.of(reading.index_values, beta, covariates, data_from=1),
            log_densities=log_densities,
            rules=tuple(rules),
            latents=reading.latents,
            cells=reading.cells,
            covariates=reading.covariates,
            indices=reading.indices,
            supports=supports,
            outcomes=math.prod(map(count_values, range(len(supports)))),
        )

    @property
    def enumerated(self) -> bool:
        """Whether every x has the same few possible rows."""
        return None not in self.supports

    def entries_per_solve(self, nodes: int) -> int:
        """The size of the matrix of posteriors on a grid of so many nodes, which sets a solve's time and memory."""
        pooled_rules = 1 if self.enumerated else nodes
        return self.outcomes * pooled_rules * nodes

    def rows(self, data: ColumnsByName) -> Rows:
        observed = tuple(jnp.asarray(data[name], float)[:, *place] for name, place in self.cells)
        return Rows(observed, tuple(data[name] for name in self.covariates))

    def solve_points(self, plan: Plan, rows: Rows) -> SolvePoints:
        """The coordinates of the `plan` are the indices."""
        not_interpolated = [index for k, index in enumerate(self.indices) if k not in plan.interpolated]
        names = {name for index in not_interpolated for name in index.columns}
        columns = [column for name, column in zip(self.covariates, rows.covariates, strict=True) if name in names]
        return SolvePoints.of(plan, columns, len(rows.observed[0]))

    def eta(self, beta: Float[Array, " p"], rows: Rows) -> Coordinates:
        """Each index, for every row."""
        return jax.vmap(lambda row: self.index_values(beta, row.covariates))(rows)

    def log_density(
        self, beta: Float[Array, " p"], x: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> Float[Array, ""]:
        return _log_density(self.log_densities, beta, x, observed, eta)

    def on_grid(
        self, beta: Float[Array, " p"], nodes: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> Float[Array, " s"]:
        """One row's log-likelihood at each node."""
        return jax.vmap(lambda x: self.log_density(beta, x, observed, eta))(nodes)

    def every_outcome(self) -> Coordinates:
        """The possible rows of an `enumerated` model."""
        outcomes = np.array(list(itertools.product(*filter(None, self.supports))))
        return tuple(jnp.asarray(cell) for cell in outcomes.T)

    def over_rule(
        self, function: Callable[[Coordinates], Value], beta: Float[Array, " p"], x: Coordinates, eta: Coordinates
    ) -> tuple[Value, Float[Array, " outcomes"]]:
        """`function(observed)` at each node of the joint rule given x, and the nodes' weights."""

        def with_chance(observed: Coordinates) -> tuple[Value, Array]:
            return function(observed), jnp.exp(self.log_density(beta, x, observed, eta))

        def over_later_cells(earlier: Coordinates, weight: Array | float) -> tuple[Value, Array | float]:
            if len(earlier) == len(self.rules):
                return function(earlier), weight
            nodes, weights = self.rules[len(earlier)](beta, x, earlier, eta)
            return jax.vmap(lambda node, own: over_later_cells((*earlier, node), weight * own))(nodes, weights)

        if self.enumerated:
            return jax.vmap(with_chance)(self.every_outcome())
        axis_per_cell = over_later_cells((), 1.0)
        return jax.tree.map(lambda each: jax.lax.collapse(each, 0, len(self.rules)), axis_per_cell)

    def information(self, beta: Float[Array, " p"], x: Coordinates, eta: Coordinates, axis: int) -> Float[Array, ""]:
        """A row's Fisher information for one latent variable."""

        def score(observed: Coordinates) -> Array:
            def along_axis(value: Array) -> Array:
                return self.log_density(beta, (*x[:axis], value, *x[axis + 1 :]), observed, eta)

            return jax.jvp(along_axis, (x[axis],), (jnp.ones(()),))[1]

        scores, weights = self.over_rule(score, beta, x, eta)
        return jnp.sum(jnp.where(weights == 0, 0, weights * scores**2))


@jax.jit
def _log_density(log_densities: Traced, *arguments: Array | Coordinates) -> Float[Array, ""]:
    """Under `jit`, so that its many uses share one trace."""
    first, *others = log_densities(*arguments)
    return sum(others, first)
