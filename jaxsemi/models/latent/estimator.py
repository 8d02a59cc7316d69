"""The pure estimator of a latent-variable model."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Label, Params
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import FitError, check_choice, whole_number
from jaxsemi.fitting.problem import Problem
from jaxsemi.integral.grids import LEAST_NODES, MOST_NODES
from jaxsemi.integral.planning import Plan
from jaxsemi.laws import Law
from jaxsemi.models.latent.identification import AtNormal
from jaxsemi.models.latent.model import ColumnsByName, Model
from jaxsemi.models.latent.reading import UserModel, read_every_column
from jaxsemi.models.latent.rule_check import rule_errors
from jaxsemi.models.latent.score import Score
from jaxsemi.models.latent.search import Point, search_for_root
from jaxsemi.models.latent.working import traced_log_density
from jaxsemi.tracing import Traced
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame
from jaxsemi_kernels import Status
from jaxsemi_kernels.roots import implicit_root

_RIDGE = 1e-8
"""It has no units. A model with an exact score gives the same answer from 1e-10 to 1e-6."""
_MOST_INTERPOLATION_ERROR = 0.1
"""In standard errors. Beyond it the error would begin to show in an interval's coverage."""
MOST_RULE_ERROR = 0.1
"""Likewise. A rule that converges slowly has twice the error that a finer one shows."""

_DEFAULT_NODES = {1: 48, 2: 24}
"""Along each latent variable, by their number. With one, it resolves an x that spans 60 error SDs."""
_NODES_PER_LENGTH = 2.5
"""For an enumerated model, whose grid has a known greatest arc length. It gives cells of 0.4."""
_LEAST_DEFAULT_NODES = 16
"""Enough for a short binary panel."""
_NODES_STEP = 8
"""Default sizes are multiples of it."""

_MOST_ENTRIES_PER_SOLVE = 40_000_000
"""A limit on memory: 320 MB for one copy of the posteriors."""
_MOST_ENTRIES_IN_ALL = 2_000_000_000
"""A limit on time, since every step of the search repeats all the solves."""
_MOST_LEVELS = 10**6
"""Only to catch a mistaken argument."""
_MOST_PATTERNS = 32
"""If no more patterns of empty cells are possible, each gets its solves, whether or not a row has it."""


class Latent(Estimator):
    """The pure form of `latent`, on a dict of columns. Too coarse a grid or rule gives the status `UNRESOLVED`.

    Attributes:
        model, init, working, dimension, exact: as for `latent`.
        nodes: grid points along each latent variable. The default is 48 for one and 24 each for two, or fewer if
            every column is enumerated.
        levels: at most how many distinct rows the covariates have. Without it, a single index is interpolated, and
            several mean a solve for each row. Rows with different cells empty are distinct.
        missing: "keep" takes NaN for an empty cell, as in `latent`. Otherwise a NaN gives the status `NOT_FINITE`.
        rule_size: the size of the laws' quadrature rules, from 4 to 64: a number, or one for each observed number in a
            row. The default is 8, or less with over two columns that are not enumerated.
    """

    slow_to_compile: ClassVar[bool] = True
    slow_to_run: ClassVar[bool] = True
    uneven: ClassVar[bool] = True

    model: UserModel
    init: Params
    working: Law | Sequence[Law] | None = None
    _: dataclasses.KW_ONLY
    dimension: int | None = eqx.field(static=True, default=None)
    nodes: int | tuple[int, ...] | None = eqx.field(static=True, default=None)
    levels: int | None = eqx.field(static=True, default=None)
    missing: Literal["raise", "keep"] = eqx.field(static=True, default="raise")
    exact: Label | None = eqx.field(static=True, default=None)
    rule_size: int | tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        self.init = ordered(self.init)

    def __check_init__(self) -> None:
        check_choice("dimension", self.dimension, [None, 1, 2])
        check_choice("missing", self.missing, ["raise", "keep"])

    def estimate(self, data: ColumnsByName, weights: Float[Array, " n"]) -> Estimate:
        def use(data: ColumnsByName) -> list[Array]:
            row = {name: column[0] for name, column in data.items()}
            return read_every_column(self.model, self.init, self.dimension, row)

        if isinstance(data, Mapping) and not all_real(data):
            data = typed_as_in_a_frame(use, OrderedDict(data), by_column=False).data
        return self.traced(data).estimate(data, weights)

    def traced(self, data: ColumnsByName) -> "TracedLatent":
        """The estimator as it is now, for columns of these shapes."""
        layout = Layout.of(self.init)
        model = Model.of(self.model, layout, data, self.dimension, self.rule_size, self.missing == "keep", self.exact)
        plan = _plan(model, self.levels)
        working = None if self.working is None else traced_log_density(self.working, model.latents)
        return TracedLatent(model, layout.split(flatten(self.init)), working, layout, _sizes(model, self.nodes), plan)


def _plan(model: Model, levels: int | None) -> Plan | None:
    """Where to solve, as far as that can be chosen without the data's values. None is a solve for each row."""
    if levels is not None:
        return Plan(whole_number("levels", levels, 1, _MOST_LEVELS))
    indices = model.indices[:-1] if model.keeps_gaps else model.indices
    patterns = 2 ** len(model.cells) if model.keeps_gaps else 1
    if patterns > _MOST_PATTERNS:
        return None
    if not indices:
        return Plan(patterns)
    if len(indices) == 1 and indices[0].real and not model.enumerated:
        return Plan(patterns, interpolated=(0,))
    return None


def _sizes(model: Model, nodes: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """The number of nodes along each latent variable."""
    if nodes is None:
        nodes = _default_nodes(model)
    sizes = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * model.latents
    if len(sizes) != model.latents:
        raise ValueError(f"nodes must be a number, or one for each of the {model.latents} latent variable(s).")
    return tuple(whole_number("nodes", size, LEAST_NODES, MOST_NODES[model.latents]) for size in sizes)


def _default_nodes(model: Model) -> int:
    usual = _DEFAULT_NODES[model.latents]
    if not model.enumerated:
        return usual
    # For k binary trials, the whole line has an arc length of at most π√k.
    trials = sum(len(support) - 1 for support in model.supports if support)
    needed = _NODES_PER_LENGTH * math.pi * math.sqrt(trials) / model.latents
    rounded_up = _NODES_STEP * math.ceil(needed / _NODES_STEP)
    return min(usual, max(_LEAST_DEFAULT_NODES, rounded_up))


class TracedLatent(Estimator):
    """A `Latent` whose user's code has been traced, with the grid's `sizes` and the `plan` of solves settled.

    Attributes:
        working: the log density of a given working law, or None to fit one.
        plan: None for a solve at each row.
        reports_rules: whether rules that are too coarse give the status `UNRESOLVED`. `latent` warns instead.
    """

    slow_to_compile: ClassVar[bool] = True
    slow_to_run: ClassVar[bool] = True
    uneven: ClassVar[bool] = True

    model: Model
    init: list[Array]
    working: Traced | None
    layout: Layout = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    plan: Plan | None = eqx.field(static=True)
    ridge: Float[ArrayLike, ""] = eqx.field(default_factory=lambda: np.asarray(_RIDGE))
    reports_rules: bool = eqx.field(static=True, default=True)

    @property
    def entries_per_solve(self) -> int:
        return self.model.entries_per_solve(math.prod(self.sizes))

    def solves(self, rows: int) -> int:
        return rows if self.plan is None else self.plan.solves

    def is_too_large(self, rows: int) -> bool:
        entries = self.entries_per_solve
        return entries > _MOST_ENTRIES_PER_SOLVE or entries * self.solves(rows) > _MOST_ENTRIES_IN_ALL

    def refuse_if_too_large(self, rows: int) -> None:
        nodes = math.prod(self.sizes)
        solves = self.solves(rows)
        entries = self.entries_per_solve
        if entries > _MOST_ENTRIES_PER_SOLVE:
            raise FitError(
                f"The model is too large to enumerate. Its {len(self.model.cells)} observed columns take "
                f"{self.model.outcomes:,} combinations of values, which on {nodes} nodes for x make {entries:.2g} "
                f"terms, and the limit is {_MOST_ENTRIES_PER_SOLVE:.2g}. Use fewer columns, or replace several by "
                "their sum or mean where that has a known law. Two latent variables leave room for about three "
                "continuous columns."
            )
        if entries * solves > _MOST_ENTRIES_IN_ALL:
            raise FitError(
                f"The model is too large to solve. Its covariates act through {len(self.model.indices)} separate "
                f"indices, which call for {solves:,} solves of {entries:.2g} terms each. Group the covariates into a "
                "few levels, or let them enter through one linear index."
            )

    def estimate(self, data: ColumnsByName, weights: Float[Array, " n"]) -> Estimate:
        self.refuse_if_too_large(len(weights))
        columns = without_padding(OrderedDict((name, data[name]) for name in self.model.columns), weights)
        score = self._score_without_grid(columns, weights)
        search = search_for_root(stop_gradient(score), self.sizes, stop_gradient(self.working))
        point = search.point
        on_grid = search.on_grid(score, self.working)
        beta = implicit_root(on_grid, search.trial, point.moments.jacobian)

        diagnostics = self._checks(stop_gradient(on_grid), point) | {
            "grid": jnp.stack([axis.ends for axis in search.grid]),
            "grid_length": jnp.stack([axis.length for axis in search.grid]),
            "possible": search.grid[0].possible,
            "steps": search.rounds,
            "last": point.beta,
        }
        unresolved = diagnostics["interpolation_error"] > _MOST_INTERPOLATION_ERROR
        if self.reports_rules:
            unresolved |= ~(diagnostics["rule_error"].sum() <= MOST_RULE_ERROR)
        if score.solve_points is not None:
            unresolved |= ~score.solve_points.has_every_level
        status = first_failure(
            jnp.where(self._needs_an_empty_cell(stop_gradient(columns)), int(Status.NOT_FINITE), 0),
            search.status,
            jnp.where(unresolved, int(Status.UNRESOLVED), 0),
        )
        return Estimate(self.layout.unflatten(beta), status, diagnostics=diagnostics)

    def _checks(self, score: Score, point: Point) -> dict[str, Array]:
        """What is known of the score where the search ended. Errors are in standard errors."""
        # A standard error is one row's SD times the norm of the shares, which is 1/√n for equal weights.
        standard_error = jnp.linalg.norm(score.share)
        checks = point.diagnostics._asdict() | {
            "interpolation_error": point.diagnostics.interpolation_error / standard_error,
            "rule_error": rule_errors(score, point.beta, point.moments.efficient) / standard_error,
            "mass_error": point.moments.mass_error,
        }
        # Rows that show x need no help from its law; and enumerated rows cannot show that law's shape.
        if self.model.enumerated or self.model.exact is not None:
            return checks
        return checks | AtNormal.of(score, point.beta, self.sizes, point.diagnostics.kept_information)._asdict()

    def _needs_an_empty_cell(self, data: ColumnsByName) -> Bool[Array, ""]:
        if self.model.keeps_gaps:
            return stop_gradient(self.model).lacks_input(stop_gradient(flatten(self.init)), data).any()
        return jnp.isnan(jnp.stack(self.model.cell_values(data))).any()

    def _score_without_grid(self, data: ColumnsByName, weights: Float[Array, " n"]) -> Score:
        """The search lays its nodes, starting from `centre`."""
        rows = self.model.rows(data)
        return Score(
            model=self.model,
            rows=rows,
            share=weights / weights.sum(),
            solve_points=None if self.plan is None else self.model.solve_points(self.plan, rows),
            nodes=(),
            centre=flatten(self.init),
            masses=None,
            ridge=jnp.asarray(self.ridge),
        )


def estimator_of(problem: Problem) -> TracedLatent:
    assert isinstance(problem.estimator, TracedLatent)
    return problem.estimator
