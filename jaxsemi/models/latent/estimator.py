"""The pure estimator of a latent-variable model."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Label, Params
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import FitError, check_choice, whole_number
from jaxsemi.integral.solve_points import Numbers, Plan
from jaxsemi.laws import Law
from jaxsemi.models.latent.model import Model
from jaxsemi.models.latent.reading import UserModel, read_every_column
from jaxsemi.models.latent.score import Score, entries_per_solve
from jaxsemi.models.latent.search import search_for_root
from jaxsemi.tracing import Traced
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame
from jaxsemi_kernels import Status
from jaxsemi_kernels.roots import implicit_root

MOST_NODES = {1: 400, 2: 32}
"""Along each latent variable, by their number."""
MOST_ENTRIES, _MOST_ENTRIES_IN_ALL = 40_000_000, 2_000_000_000
_RIDGE = 1e-8
_MOST_INTERPOLATION_ERROR = 0.1  # in standard errors


class Latent(Estimator):
    """The pure form of `latent`, on a dict of columns. A grid that is too coarse gives the status `UNRESOLVED`.

    Attributes:
        model, init, working, dimension: as for `latent`.
        nodes: grid points along each latent variable. The default is 48 for one and 24 each for two, or fewer if
            every column is enumerated.
        levels: at most how many distinct rows the covariates have. Without it, a single index is interpolated, and
            several mean a solve for each row.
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

    def __post_init__(self) -> None:
        self.init = ordered(self.init)

    def __check_init__(self) -> None:
        check_choice("dimension", self.dimension, [None, 1, 2])

    def estimate(self, data: Mapping[Label, Any], weights: Float[Array, " n"]) -> Estimate:
        def use(data: Mapping[Label, Any]) -> list[Any]:
            row = {name: column[0] for name, column in data.items()}
            return read_every_column(self.model, self.init, self.dimension, row)

        if isinstance(data, Mapping) and not all_real(data):
            data = typed_as_in_a_frame(use, OrderedDict(data), by_column=False).data
        return self.traced(data).estimate(data, weights)

    def traced(self, data: Mapping[Label, Any]) -> "TracedLatent":
        """The estimator as it is now, for columns of these shapes."""
        layout = Layout.of(self.init)
        model = Model.of(self.model, layout, data, self.dimension)
        plan: Plan | None
        if self.levels is not None:
            plan = Plan(whole_number("levels", self.levels, 1, 10**6))
        elif len(model.indices) == 1 and model.indices[0].real and not model.enumerated:
            plan = Plan(interpolated=(0,))
        else:
            plan = None if model.indices else Plan()
        working = None if self.working is None else _traced_working(self.working, model.latents)
        return TracedLatent(model, layout.split(flatten(self.init)), working, layout, _sizes(model, self.nodes), plan)


def _sizes(model: Model, nodes: int | tuple[int, ...] | None) -> tuple[int, ...]:
    if nodes is None:
        nodes = 48 if model.latents == 1 else 24
        if model.enumerated:  # k trials can move no further than π√k in all
            trials = sum(len(support) - 1 for support in model.supports if support)
            nodes = min(nodes, max(16, 8 * math.ceil(2.5 * math.pi * math.sqrt(trials) / model.latents / 8)))
    sizes = tuple(nodes) if isinstance(nodes, Sequence) else (nodes,) * model.latents
    if len(sizes) != model.latents:
        raise ValueError(f"nodes must be a number, or one for each of the {model.latents} latent variable(s).")
    return tuple(whole_number("nodes", size, 8, MOST_NODES[model.latents]) for size in sizes)


def _log_density(laws: Sequence[Law], x: Numbers) -> Float[Array, ""]:
    return sum(law.log_prob(value) for law, value in zip(laws, x, strict=True))  # type: ignore[return-value]


def _traced_working(working: Any, latents: int) -> Traced:
    laws = list(working) if isinstance(working, Sequence) else [working] * latents
    if len(laws) != latents or not all(isinstance(law, Law) for law in laws):
        raise TypeError(f"working must be a law from js.laws, or one for each latent variable, not {working!r}.")
    if any(law.support is not None for law in laws):
        raise TypeError("working must be a continuous law, such as js.laws.Normal, even if x is discrete.")
    return Traced.of(partial(_log_density, laws), (0.0,) * latents)


class TracedLatent(Estimator):
    """A `Latent` whose user's code has been traced, with the grid's `sizes` and the `plan` of solves settled."""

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

    def refuse_if_too_large(self, rows: int) -> None:
        nodes, solves = math.prod(self.sizes), rows if self.plan is None else self.plan.solves
        entries = entries_per_solve(self.model, nodes)
        if entries > MOST_ENTRIES:
            raise FitError(
                f"The model is too large to enumerate. Its {len(self.model.cells)} observed columns take "
                f"{self.model.outcomes:,} combinations of values, which on {nodes} nodes for x make {entries:.2g} "
                f"terms, and the limit is {MOST_ENTRIES:.2g}. Use fewer columns, or replace several by their sum or "
                "mean where that has a known law. Two latent variables leave room for about three continuous columns."
            )
        if entries * solves > _MOST_ENTRIES_IN_ALL:
            raise FitError(
                f"The model is too large to solve. Its covariates act through {len(self.model.indices)} separate "
                f"indices, which call for {solves:,} solves of {entries:.2g} terms each. Group the covariates into a "
                "few levels, or let them enter through one linear index."
            )

    def estimate(self, data: Mapping[Label, Any], weights: Float[Array, " n"]) -> Estimate:
        self.refuse_if_too_large(len(weights))
        rows, init = without_padding(self.model.rows(data), weights), flatten(self.init)
        anchors = None if self.plan is None else self.model.anchors(self.plan, rows)
        unplaced = Score(self.model, rows, weights / weights.sum(), anchors, (), init, None, jnp.asarray(self.ridge))
        search = search_for_root(held(unplaced), self.sizes, held(self.working))
        _, _, survey, found = search.point
        beta = implicit_root(search.on_grid(unplaced, self.working), search.trial, survey.jacobian)

        error = found.interpolation_error / jnp.linalg.norm(held(unplaced.share))
        coarse = (error > _MOST_INTERPOLATION_ERROR) | (False if anchors is None else ~anchors.complete)
        diagnostics = found._asdict() | {
            "interpolation_error": error,
            "mass_error": survey.mass_error,
            "grid": jnp.stack([axis.ends for axis in search.grid]),
            "grid_length": jnp.stack([axis.length for axis in search.grid]),
            "possible": search.grid[0].possible,
            "steps": search.rounds,
            "last": search.point.beta,
        }
        status = first_failure(search.status, jnp.where(coarse, int(Status.UNRESOLVED), 0))
        return Estimate(self.layout.unflatten(beta), status, diagnostics=diagnostics)
