"""A latent-variable model as it traced: the density of a row's observed cells given x, and sums over their values."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Label
from jaxsemi.engine.layout import Layout
from jaxsemi.errors import DataError, suggestion, whole_number
from jaxsemi.integral.grids import Coordinates
from jaxsemi.integral.planning import Plan
from jaxsemi.integral.solve_points import SolvePoints
from jaxsemi.models.latent.gaps import PATTERN, Filler, WithGaps, filled, largest, pattern_of
from jaxsemi.models.latent.reading import Cell, Index, Reading, UserModel
from jaxsemi.tracing import Traced

ColumnsByName = Mapping[Label, Array | np.ndarray]
Value = TypeVar("Value")

_RULE_SIZES = {1: 8, 2: 8, 3: 6}
"""Gauss nodes for each cell that is not enumerated, by the number of such cells. Their product is the cost."""
_LEAST_RULE_SIZE = 4
"""For more cells, or two latent variables. In a quadratic logistic model it leaves a bias of 0.005 SD."""
FINER = 2
"""A rule is checked against one of so many times its size."""
MOST_RULE_SIZE = 64
"""The rule that checks it is then near the largest of Gauss and Laguerre whose weights a 64-bit float can hold."""

SOME_X = (-0.5, 0.5, 50.0)
"""At one of these, at least, nearly any law is defined."""
_NUDGE = 0.01
"""Moves the parameters off a start of 0, at which the covariates have no effect."""


class Rows(NamedTuple):
    """The data as the model reads them: an array for each observed cell, and one for each covariate.

    Attributes:
        exact: x on the rows that show it, and NaN on the others.
    """

    observed: Coordinates
    covariates: tuple[Array | np.ndarray, ...]
    exact: Float[Array, " n"] | None = None


def nudged(init: Float[Array, " p"]) -> Float[Array, " p"]:
    return init + _NUDGE * np.sqrt(np.arange(2, len(init) + 2))


def _rule_sizes(given: int | tuple[int, ...] | None, reading: Reading) -> tuple[int, ...]:
    """One for each cell, or none if every cell is enumerated."""
    integrated = reading.supports.count(None)
    cells = len(reading.cells)
    if given is None:
        given = _RULE_SIZES.get(integrated, _LEAST_RULE_SIZE) if reading.latents == 1 else _LEAST_RULE_SIZE
    sizes = tuple(given) if isinstance(given, Sequence) else (given,) * cells
    if len(sizes) != cells:
        raise ValueError(f"rule_size must be a number, or one for each of the {cells} observed numbers in a row.")
    checked = tuple(whole_number("rule_size", size, _LEAST_RULE_SIZE, MOST_RULE_SIZE) for size in sizes)
    return checked if integrated else ()


def _check_exact(exact: Label, reading: Reading) -> None:
    if exact not in reading.row:
        raise DataError(f"exact names {exact!r}, which is no column. {suggestion(exact, reading.row)}")
    if reading.latents > 1:
        raise ValueError("exact is for a model with one latent variable, and this one has two.")
    if reading.row[exact].shape:
        raise DataError(f"Column {exact!r} shows x, so it must have one number in each row.")
    if exact in (*reading.covariates, *(cell.column for cell in reading.cells)):
        raise ValueError(f"Column {exact!r} shows x itself, so the model must neither read it nor give it a law.")


class Model(eqx.Module):
    """p(observed | x, covariates; β). The covariates act only through the indices η, which may depend on β.

    Attributes:
        index_values, log_densities: the traces of those methods of `Reading`.
        rules: each cell's quadrature rule, given the cells before it. There are none if the model is `enumerated`.
        latents: how many latent variables there are.
        supports: each cell's possible values, if they are enumerated.
        outcomes: how many nodes the joint rule for a row has, at one x.
        finer_rules: for each cell that is not enumerated, the rule by which its own is checked.
        smooth_log_densities: None unless some law has a kink.
        censored: the cells whose law has a limit.
        has_own_law: whether the user wrote some law.
        keeps_gaps: whether cells may be empty. The last index is then the row's pattern (see `gaps`).
        exact: the column that shows x on some rows.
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
    finer_rules: tuple[Traced | None, ...] = ()
    smooth_log_densities: Traced | None = None
    rule_sizes: tuple[int, ...] = eqx.field(static=True, default=())
    has_own_law: bool = eqx.field(static=True, default=False)
    keeps_gaps: bool = eqx.field(static=True, default=False)
    exact: Label | None = eqx.field(static=True, default=None)
    censored: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls,
        model: UserModel,
        layout: Layout,
        data: ColumnsByName,
        dimension: int | None,
        rule_size: int | tuple[int, ...] | None = None,
        keeps_gaps: bool = False,
        exact: Label | None = None,
    ) -> "Model":
        if not isinstance(data, Mapping):
            raise TypeError(f"A latent model's data are a dict of columns, not a {type(data).__name__}.")
        row = {name: jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for name, column in data.items()}
        reading = Reading(model, layout, row, dimension)
        reading.check()
        if exact is not None:
            _check_exact(exact, reading)
        functions = WithGaps(reading) if keeps_gaps else reading
        supports = reading.supports
        sizes = _rule_sizes(rule_size, reading)

        # Examples of the arguments, of which tracing needs only the shapes.
        beta = np.zeros(len(layout.names))
        x = (0.0,) * reading.latents
        observed = (0.0,) * len(reading.cells)
        eta = (0.0,) * len(functions.indices)
        covariates = tuple(row[name] for name in reading.covariates) + (0.0,) * keeps_gaps

        def traced_density(function: Callable[..., Coordinates]) -> Traced:
            return Traced.of(function, beta, x, observed, eta, data_from=1)

        def traced_rule(cell: int, size: int) -> Traced:
            return Traced.of(partial(functions.rule, cell, size), beta, x, observed[:cell], eta)

        log_densities = traced_density(functions.log_densities)
        rules = [traced_rule(cell, size) for cell, size in enumerate(sizes)]
        finer_rules = [None if supports[cell] else traced_rule(cell, FINER * size) for cell, size in enumerate(sizes)]

        def count_values(cell: int) -> int:
            return len(supports[cell] or jax.eval_shape(rules[cell], beta, x, observed[:cell], eta)[0])

        return cls(
            index_values=Traced.of(functions.index_values, beta, covariates, data_from=1),
            log_densities=log_densities,
            rules=tuple(rules),
            latents=reading.latents,
            cells=reading.cells,
            covariates=reading.covariates,
            indices=functions.indices,
            supports=supports,
            outcomes=math.prod(map(count_values, range(len(supports)))),
            finer_rules=tuple(finer_rules),
            smooth_log_densities=traced_density(functions.smooth_log_densities) if reading.has_kink else None,
            rule_sizes=sizes,
            has_own_law=reading.has_own_law,
            keeps_gaps=keeps_gaps,
            exact=exact,
            censored=reading.censored,
        )

    def with_finer_rule(self, cell: int) -> "Model":
        finer = self.finer_rules[cell]
        assert finer is not None
        rules = (*self.rules[:cell], finer, *self.rules[cell + 1 :])
        return dataclasses.replace(self, rules=rules, outcomes=FINER * self.outcomes)

    @property
    def smoothed(self) -> Traced:
        """`log_densities`, with any kink rounded off."""
        return self.log_densities if self.smooth_log_densities is None else self.smooth_log_densities

    @property
    def enumerated(self) -> bool:
        """Whether every x has the same few possible rows."""
        return None not in self.supports

    def entries_per_solve(self, nodes: int) -> int:
        """The size of the matrix of posteriors on a grid of so many nodes, which sets a solve's time and memory."""
        pooled_rules = 1 if self.enumerated else nodes
        return self.outcomes * pooled_rules * nodes

    @property
    def columns(self) -> list[Label]:
        """All that it reads."""
        names = [*(cell.column for cell in self.cells), *self.covariates]
        return list(dict.fromkeys(names if self.exact is None else [*names, self.exact]))

    def cell_values(self, data: ColumnsByName) -> list[Float[Array | np.ndarray, " n"]]:
        return [data[name][:, *place] for name, place in self.cells]  # type: ignore[arg-type]

    def rows(self, data: ColumnsByName, filler: Filler = largest) -> Rows:
        observed = tuple(jnp.asarray(cell, float) for cell in self.cell_values(data))
        covariates = tuple(data[name] for name in self.covariates)
        exact = None if self.exact is None else jnp.asarray(data[self.exact], float)
        if not self.keeps_gaps:
            return Rows(observed, covariates, exact)
        whole_cells, whole_covariates = jax.tree.map(lambda column: filled(column, filler), (observed, covariates))
        return Rows(whole_cells, (*whole_covariates, pattern_of(observed)), exact)

    def lacks_input(self, init: Float[Array, " p"], data: ColumnsByName) -> Bool[Array, "n cells"]:
        """Marks each cell whose log density needs an empty one, as shown by its change with what fills the gaps."""
        beta = nudged(init)

        def log_densities(filler: Filler) -> Float[Array, "x n cells"]:
            def of_row(x: Array, observed: Coordinates, eta: Coordinates) -> Array:
                return jnp.stack(self.log_densities(beta, (x,) * self.latents, observed, eta))

            rows = self.rows(data, filler)
            of_rows = jax.vmap(of_row, (None, 0, 0))
            return jax.vmap(of_rows, (0, None, None))(jnp.array(SOME_X), rows.observed, self.eta(beta, rows))

        # A NaN reaches whatever is computed from it, except through a comparison. There the two extremes differ.
        usual = log_densities(largest)
        others = [log_densities(lambda _: jnp.asarray(jnp.nan)), log_densities(lambda column: -largest(-column))]
        return ~jnp.isclose(jnp.stack(others), usual, rtol=1e-10, equal_nan=True).all(axis=(0, 1))

    def as_if_complete(self, eta: Coordinates) -> Coordinates:
        """The indices that these rows would have with no cell empty."""
        return (*eta[:-1], 0 * eta[-1]) if self.keeps_gaps else eta

    def solve_points(self, plan: Plan, rows: Rows) -> SolvePoints:
        """The coordinates of the `plan` are the indices."""
        not_interpolated = [index for k, index in enumerate(self.indices) if k not in plan.interpolated]
        names = {name for index in not_interpolated for name in index.columns}
        labels = (*self.covariates, PATTERN) if self.keeps_gaps else self.covariates
        columns = [column for name, column in zip(labels, rows.covariates, strict=True) if name in names]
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

    def smooth_on_grid(
        self, beta: Float[Array, " p"], nodes: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> Float[Array, " s"]:
        """The same with each kink rounded off, so that its derivative does not jump."""
        return jax.vmap(lambda x: _log_density(self.smoothed, beta, x, observed, eta))(nodes)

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
