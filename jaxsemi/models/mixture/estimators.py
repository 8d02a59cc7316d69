"""The pure mixture estimator."""

import dataclasses
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import check_choice
from jaxsemi.hazards.group_curves import GroupCurves
from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi.hazards.timeline import Timeline
from jaxsemi.models.mixture.likelihood import proportional_hazards, type_two
from jaxsemi.models.mixture.recursion import recursion
from jaxsemi.models.mixture.regression import (
    Groups,
    kaplan_meier_masses,
    pooled_ipw_masses,
    regress,
    regression_variance,
)
from jaxsemi_kernels import Status, invert

WEIGHTED = tuple(f"{form}-{weighting}" for form in ("ipw", "aipw", "imp") for weighting in ("ols", "wls", "eff"))
GROUPED = ("km", *WEIGHTED, "type1", "type1-weighted")
METHODS = (*GROUPED, "recursion", "type2", "cox")


class MixtureData(NamedTuple):
    """Censored times, with each row's chances of belonging to each population."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    q: Float[ArrayLike, "n p"]
    group: Int[ArrayLike, " n"] | None = None
    """Codes 0, 1, ... for the distinct rows of q. Giving them saves a sort."""
    family: Int[ArrayLike, " n"] | None = None
    """Codes 0, 1, ..., which only `ResampledMixture` reads."""


def group_codes(data: MixtureData, groups: int | None) -> tuple[Float[Array, "m p"], Int[Array, " n"], Array]:
    """The mixing vectors, each row's group, and a status that says whether `groups` was enough."""
    if groups is None:
        raise ValueError("This method needs `groups`: at most how many distinct rows q has.")
    q = jnp.asarray(data.q, float)
    codes = (
        jnp.unique(q, axis=0, return_inverse=True, size=groups)[1].ravel()
        if data.group is None
        else jnp.asarray(data.group)
    )
    examples = jnp.zeros(groups, int).at[codes].max(jnp.arange(len(q)))
    return q[examples], codes, jnp.where(codes.max() < groups, 0, int(Status.NOT_FINITE))


def rank_status(q: Float[ArrayLike, "n p"], weights: Float[Array, " n"]) -> Int[Array, ""]:
    q = jnp.asarray(q, float)
    return jnp.where(invert((q.T * weights) @ q).singular, int(Status.SINGULAR), 0)


def regression_rows(data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
    """Each row's coefficient in a least-squares F. Its square is the row's part in the variance."""
    q = without_padding(jnp.asarray(data.q, float), weights)
    return q @ invert((q.T * weights) @ q).inverse


class Mixture(Estimator):
    """F(t) = P(T ≤ t) in each population, from `MixtureData`. `params` has a row for each of `times`.

    Attributes:
        method: as in `mixture`, bar "auto" and the resampling methods.
        groups: at most how many distinct rows q has. "recursion", "type2" and "cox" do not need it.
        units: the sample size n in the clipping limit 1/(2√n). The default counts independent rows or clusters.
    """

    times: Float[ArrayLike, " t"]
    method: str = eqx.field(static=True, default="km")
    _: dataclasses.KW_ONLY
    censoring: Literal["pooled", "group"] = eqx.field(static=True, default="pooled")
    past_follow_up: Literal["flat", "drop"] = eqx.field(static=True, default="flat")
    groups: int | None = eqx.field(static=True, default=None)
    units: Float[ArrayLike, ""] | None = None

    def __check_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("censoring", self.censoring, ["pooled", "group"])
        check_choice("past_follow_up", self.past_follow_up, ["flat", "drop"])

    @property
    def uneven(self) -> bool:  # type: ignore[override]
        return self.method == "type2"

    @property
    def _is_kaplan_meier_regression(self) -> bool:
        equal = ("km", "aipw-ols", "imp-ols", "ipw-ols" if self.censoring == "group" else None)
        return self.method in equal and self.past_follow_up == "flat"

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        data, times = without_padding(data, weights), jnp.atleast_1d(jnp.asarray(self.times, float))
        time, event, q = (jnp.asarray(column, float) for column in data[:3])
        status = rank_status(q, weights)
        if self.method == "recursion":
            F, undefined = recursion(time, event, q, weights, times)
            return Estimate(F, status, undefined=jnp.broadcast_to(undefined[:, None], F.shape))
        if self._is_kaplan_meier_regression:
            u, codes, grouped = group_codes(data, self.groups)
            sizes, S = GroupCurves.of(time, event, times, codes, len(u)).survival(weights)
            return Estimate(regress(u, sizes, S), first_failure(grouped, rank_status(u, sizes)))
        timeline = Timeline.of(time, event)
        if self.method in GROUPED:
            u, codes, grouped = group_codes(data, self.groups)
            members = codes[:, None] == jnp.arange(len(u))
            groups, status = Groups(u, timeline.count(weights[:, None] * members)), first_failure(grouped, status)
            F, undefined = self._regress(groups, times, (weights != 0).sum() if self.units is None else self.units)
            return Estimate(F, status, undefined=jnp.broadcast_to(undefined[:, None], F.shape))
        nuisance = {}
        if self.method == "type2":
            F, converged = type_two(timeline, q, weights, times)
        else:
            F, ratios, converged = proportional_hazards(timeline, q, weights, times)
            nuisance = {"log_hazard_ratio": ratios} if len(ratios) else {}
        return Estimate(F, first_failure(status, jnp.where(converged, 0, int(Status.NO_ROOT))), nuisance)

    def _regress(self, groups: Groups, times: Float[Array, " t"], units: ArrayLike) -> tuple[Array, Array]:
        by_pooled_ipw = self.method.startswith("ipw") and self.censoring == "pooled"
        masses = (pooled_ipw_masses if by_pooled_ipw else kaplan_meier_masses)(groups.counts)
        used = groups.followed(times) | (self.past_follow_up == "flat")
        if self.method.endswith("eff"):
            return groups.efficient(masses, times, used)
        (A, B), floor = (part * used for part in masses(times)), 0.5 / jnp.sqrt(units)
        divisor = jnp.ones_like(B)
        if self.method.endswith("wls"):
            divisor = groups.binomial_variance(A, B, floor)
        elif self.method == "type1":
            divisor = B
        elif self.method == "type1-weighted":
            divisor = groups.model_greenwood(times, floor)
        return groups.least_squares(safe_ratio(A, divisor), safe_ratio(B, divisor))

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
        return regression_rows(data, weights) ** 2

    def bound(self, sampling: Sampling) -> "Mixture":
        return dataclasses.replace(self, units=sampling.independent_units) if self.units is None else self

    def infer(self, data: MixtureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint or sampling.clusters is not None or not self._is_kaplan_meier_regression:
            return super().infer(data, sampling, joint=joint)
        weights, times = sampling.case_weights, jnp.atleast_1d(jnp.asarray(self.times, float))
        data = without_padding(data, weights)
        u, codes, grouped = group_codes(data, self.groups)
        curves = GroupCurves.of(data.time, data.event, times, codes, len(u))
        sizes, S = curves.survival(weights)
        F = regress(u, sizes, S)
        variance = regression_variance(u, sizes, S, curves.influence_moments(weights, sampling.influence_weights))
        return from_variance(F.ravel(), variance.ravel(), first_failure(grouped, rank_status(u, sizes)), Layout.of(F))
