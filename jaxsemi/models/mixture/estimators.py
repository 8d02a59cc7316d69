"""The pure mixture estimator, which hands the data to one of the methods."""

import dataclasses
from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import ArrayModule
from jaxsemi.engine.augmentation import augmented_estimate, centred_products
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling, without_padding
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import check_choice
from jaxsemi.hazards.group_curves import GroupCurves
from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi.hazards.timeline import Timeline
from jaxsemi.models.mixture.likelihood import proportional_hazards, type_two
from jaxsemi.models.mixture.recursion import recursion, recursion_with_entry
from jaxsemi.models.mixture.regression import (
    Groups,
    kaplan_meier_masses,
    pooled_ipw_masses,
    regress,
    regression_variance,
)
from jaxsemi_kernels import Status, invert

WEIGHTED = (
    "ipw-ols", "ipw-wls", "ipw-eff",
    "aipw-ols", "aipw-wls", "aipw-eff",
    "imp-ols", "imp-wls", "imp-eff",
)  # fmt: skip
"""Each name joins a way to allow for censoring (inverse probability weights, augmented ones, or imputation) and a way
to weight the groups (ordinary least squares, weighted least squares, or the efficient score)."""
GROUPED = ("km", *WEIGHTED, "type1", "type1-weighted")
"""The methods that work on groups of equal q."""
METHODS = (*GROUPED, "recursion", "type2", "cox")
WITH_ENTRY = ("km", "type1", "recursion")
"""The methods that allow for late entry."""
_FEW_GROUPS = 8  # up to this many, comparing each row with them all is quicker than a scatter


class MixtureData(NamedTuple):
    """Censored times, with each row's chances of belonging to each population."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    q: Float[ArrayLike, "n p"]
    group: Int[ArrayLike, " n"] | None = None
    """Codes 0, 1, ... for the distinct rows of q. Giving them saves a sort."""
    family: Int[ArrayLike, " n"] | None = None
    """Codes 0, 1, ..., which only `ResampledMixture` reads."""
    entry: Float[ArrayLike, " n"] | None = None
    """A row is at risk on (entry, time]. Its q is still its chances at time 0."""
    baseline: Float[ArrayLike, "n k"] | None = None
    """Covariates that are independent of q, by which the curves are augmented."""

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.event)


def check_method_suits(method: str, *, has_entry: bool, is_augmented: bool) -> None:
    """Refuse late entry or augmentation, with the reason, where it has no meaning."""
    if has_entry and is_augmented:
        raise ValueError(
            "augment cannot go with entry. It needs the covariates to be independent of q, and both bear on who "
            "survives to enter. To use covariates under late entry, call mixture_regression."
        )
    if has_entry and method not in WITH_ENTRY:
        raise ValueError(
            f"The method {method!r} takes no late entry, since {_why_not_with_entry(method)}. Use "
            '"km", "type1" or "recursion"; or mixture_regression.'
        )
    if is_augmented and method not in (*GROUPED, "recursion"):
        why = "it is biased unless its model holds" if method in METHODS else "its variance comes from its resamples"
        raise ValueError(f'The method {method!r} takes no augment, since {why}. Use method="auto".')


def _why_not_with_entry(method: str) -> str:
    if method in (*WEIGHTED, "type1-weighted"):
        return "its weights rest on the chance of staying under observation from time 0"
    if method in METHODS:
        return "its EM takes q for a row's chances at entry, which surviving until then has changed"
    return "it is defined for families that are followed from time 0"


def augmentation_terms(
    data: MixtureData, weights: Float[ArrayLike, " n"], xp: ArrayModule = jnp
) -> Float[Array, "j n"]:
    """The centred products of the baseline covariates with q and qq', less one population's, which the rest imply.

    Given q and covariates z, a row's influence on least squares has the mean M⁻¹ qq'{F(t | z) − F(t)}.
    """
    q = xp.asarray(data.q, float)[:, :-1]
    baseline = xp.asarray(data.baseline, float).reshape(len(q), -1)
    first, second = np.triu_indices(q.shape[1])
    of_q = xp.concatenate([q, q[:, first] * q[:, second]], axis=1)
    return centred_products(of_q, baseline, xp.asarray(weights), xp)


class Grouping(NamedTuple):
    """The rows, grouped by their value of q."""

    u: Float[Array, "m p"]
    """Each group's mixing vector."""
    codes: Int[Array, " n"]
    status: Int[Array, ""]
    """0; or `NOT_FINITE`, for want of a closer status, if there are more than m groups."""

    @classmethod
    def of(cls, data: MixtureData, groups: int | None) -> "Grouping":
        if groups is None:
            raise ValueError("This method needs `groups`: at most how many distinct rows q has.")
        q = jnp.asarray(data.q, float)
        if data.group is None:
            codes = jnp.unique(q, axis=0, return_inverse=True, size=groups)[1].ravel()
        else:
            codes = jnp.asarray(data.group)
        rows = jnp.arange(len(q), dtype=jnp.int32)
        if groups <= _FEW_GROUPS:
            last_rows = jnp.where(codes == jnp.arange(groups)[:, None], rows, 0).max(axis=1)
        else:
            last_rows = jnp.zeros(groups, rows.dtype).at[codes].max(rows)
        return cls(q[last_rows], codes, jnp.where(codes.max() < groups, 0, int(Status.NOT_FINITE)))

    def curves(self, data: MixtureData, times: Float[Array, " t"]) -> GroupCurves:
        """The layout from which the groups' Kaplan-Meier curves follow, under any weights."""
        return GroupCurves.of(data.time, data.event, times, self.codes, len(self.u))


def rank_status(q: Float[ArrayLike, "n p"], weights: Float[Array, " n"]) -> Int[Array, ""]:
    """`SINGULAR` if the rows that count cannot tell the populations apart, and otherwise 0."""
    q = jnp.asarray(q, float)
    return jnp.where(invert((q.T * weights) @ q).singular, int(Status.SINGULAR), 0)


def _em_status(converged: Bool[Array, ""]) -> Int[Array, ""]:
    return jnp.where(converged, 0, int(Status.NO_ROOT))


def _undefined_at(undefined: Bool[Array, " t"], F: Float[Array, "t p"], status: Int[ArrayLike, ""]) -> Estimate:
    """The estimate F, with every population's value marked as undefined at the marked times."""
    return Estimate(F, status, undefined=jnp.broadcast_to(undefined[:, None], F.shape))


def regression_rows(data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
    """Each row's coefficient in a least-squares F. Its square is the row's part in the variance."""
    q = without_padding(jnp.asarray(data.q, float), weights)
    return q @ invert((q.T * weights) @ q).inverse


class Mixture(Estimator):
    """F(t) = P(T ≤ t) in each population, from `MixtureData`. `params` has a row for each of `times`.

    Attributes:
        method: as in `mixture`, except "auto" and the resampling methods.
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
    def uneven(self) -> bool:
        return self.method == "type2"  # its EM mostly takes under 20 steps, but now and then hundreds

    @property
    def _is_kaplan_meier_regression(self) -> bool:
        """Whether the method is "km", or one that is algebraically the same."""
        same = self.method in ("km", "aipw-ols", "imp-ols") or (self.method == "ipw-ols" and self.censoring == "group")
        return same and self.past_follow_up == "flat"

    @property
    def _grid(self) -> Float[Array, " t"]:
        return jnp.atleast_1d(jnp.asarray(self.times, float))

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        check_method_suits(self.method, has_entry=data.entry is not None, is_augmented=data.baseline is not None)
        data = without_padding(data, weights)
        if data.entry is not None:
            return self._with_late_entry(data, weights)
        if data.baseline is None:
            return self._from_time_zero(data, weights)
        return augmented_estimate(partial(self._from_time_zero, data), augmentation_terms(data, weights), weights)

    def _with_late_entry(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        """A group's hazard is that of its survivors, whenever they entered. So its curve still estimates u'F."""
        time = jnp.asarray(data.time, float)
        event = jnp.asarray(data.event, float)
        entry = jnp.asarray(data.entry, float)
        status = rank_status(data.q, weights)
        if self.method == "recursion":
            F, undefined = recursion_with_entry(entry, time, event, jnp.asarray(data.q, float), weights, self._grid)
            return _undefined_at(undefined, F, status)

        grouping = Grouping.of(data, self.groups)
        by_group = weights[:, None] * (grouping.codes[:, None] == jnp.arange(len(grouping.u)))
        groups = Groups(grouping.u, Timeline.of(time, event, entry).count(by_group))
        sizes = by_group.sum(axis=0)
        used = groups.followed(self._grid) | (self.past_follow_up == "flat")
        B = used * (sizes if self.method == "km" else 1.0 * (sizes > 0))
        F, undefined = groups.least_squares(B * (1 - groups.counts.survival_at(self._grid)), B)
        return _undefined_at(undefined, F, first_failure(grouping.status, status))

    def _from_time_zero(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        if self._is_kaplan_meier_regression:
            return self._by_kaplan_meier_regression(data, weights)
        if self.method in GROUPED:
            return self._by_weighted_regression(data, weights)

        time = jnp.asarray(data.time, float)
        event = jnp.asarray(data.event, float)
        q = jnp.asarray(data.q, float)
        status = rank_status(q, weights)
        if self.method == "recursion":
            F, undefined = recursion(time, event, q, weights, self._grid)
            return _undefined_at(undefined, F, status)
        if self.method == "type2":
            F, converged = type_two(Timeline.of(time, event), q, weights, self._grid)
            return Estimate(F, first_failure(status, _em_status(converged)))
        F, log_ratios, converged = proportional_hazards(Timeline.of(time, event), q, weights, self._grid)
        nuisance = {"log_hazard_ratio": log_ratios} if len(log_ratios) else {}
        return Estimate(F, first_failure(status, _em_status(converged)), nuisance)

    def _by_kaplan_meier_regression(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        grouping = Grouping.of(data, self.groups)
        sizes, S = grouping.curves(data, self._grid).survival(weights)
        status = first_failure(grouping.status, rank_status(grouping.u, sizes))
        return Estimate(regress(grouping.u, sizes, S), status)

    def _by_weighted_regression(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        grouping = Grouping.of(data, self.groups)
        members = grouping.codes[:, None] == jnp.arange(len(grouping.u))
        groups = Groups(grouping.u, Timeline.of(data.time, data.event).count(weights[:, None] * members))
        units = (weights != 0).sum() if self.units is None else self.units
        F, undefined = self._regress(groups, self._grid, units)
        return _undefined_at(undefined, F, first_failure(grouping.status, rank_status(data.q, weights)))

    def _regress(
        self, groups: Groups, times: Float[Array, " t"], units: Float[ArrayLike, ""]
    ) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
        """The curves, and the times at which they are undefined."""
        if self.method.startswith("ipw") and self.censoring == "pooled":
            masses = pooled_ipw_masses(groups.counts)
        else:
            masses = kaplan_meier_masses(groups.counts)
        used = groups.followed(times) | (self.past_follow_up == "flat")
        if self.method.endswith("eff"):
            return groups.efficient(masses, times, used)

        # The other methods are least squares, with each group's masses divided by a variance. B is a group's total
        # mass, and A the part that has failed by each time; see `regression`.
        A, B = (mass * used for mass in masses(times))
        least_chance = 0.5 / jnp.sqrt(units)  # keeps a variance from 0, and vanishes as the sample grows
        if self.method.endswith("wls"):
            divisor = groups.binomial_variance(A, B, least_chance)
        elif self.method == "type1":
            divisor = B  # every group then counts the same (Garcia 2011, section 4.2.1)
        elif self.method == "type1-weighted":
            divisor = groups.model_greenwood(times, least_chance)
        else:
            divisor = jnp.ones_like(B)
        return groups.least_squares(safe_ratio(A, divisor), safe_ratio(B, divisor))

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n p"]:
        return regression_rows(data, weights) ** 2

    def bound(self, sampling: Sampling) -> "Mixture":
        return dataclasses.replace(self, units=sampling.independent_units) if self.units is None else self

    def infer(self, data: MixtureData, sampling: Sampling, *, joint: bool = True) -> Solution:
        """The Kaplan-Meier regression of independent rows has its pointwise variances in closed form."""
        is_plain = self._is_kaplan_meier_regression and data.entry is None and data.baseline is None
        if joint or sampling.clusters is not None or not is_plain:
            return super().infer(data, sampling, joint=joint)
        weights = sampling.case_weights
        data = without_padding(data, weights)
        grouping = Grouping.of(data, self.groups)
        curves = grouping.curves(data, self._grid)
        sizes, S = curves.survival(weights)
        F = regress(grouping.u, sizes, S)
        moments = curves.influence_moments(weights, sampling.term_weights)
        variance = regression_variance(grouping.u, sizes, S, moments)
        status = first_failure(grouping.status, rank_status(grouping.u, sizes))
        return from_variance(F.ravel(), variance.ravel(), status, Layout.of(F))
