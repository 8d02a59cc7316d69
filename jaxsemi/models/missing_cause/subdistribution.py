"""Fine and Gray's (1999) regression for the hazard of a cumulative incidence, which is the subdistribution hazard.

It is Cox's score with other risk sets. A row that fails from another cause at T_j stays in them. At a later time t it
counts by G(t−)/G(T_j−), its chance of not having been censored by then, where G is the censorings' Kaplan-Meier curve:

    Sk(t) = Σ_{T_j ≥ t} w_j x_j^k exp(β'x_j) + G(t−) Σ_{T_j < t} w_j (δ_j − e_j) x_j^k exp(β'x_j) / G(T_j−).

The event weight e is D, or the doubly robust weight if some causes are unknown. The score and its sums are linear in e.
G is a function of the case weights like all the rest, so the engine finds its part in the variance.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.hazards.failure_models import BOTH_MODELS
from jaxsemi.hazards.fitted_hazard import FittedHazard, ProfileCurves
from jaxsemi.hazards.partial_likelihood import PartialLikelihood, WeightedRiskSets, centre_of
from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.standardised import StandardisedHazardData, StandardisedSurvival
from jaxsemi.hazards.timeline import Timeline
from jaxsemi.models.missing_cause.data import Indicators, MissingCauseData
from jaxsemi.models.missing_cause.probabilities import doubly_robust_event_weight, fit_probabilities
from jaxsemi_kernels import RiskSets, Status, risk_sets


class FineGrayData(NamedTuple):
    """Competing risks, for a regression on one cause's incidence. Its fields are as in `MissingCauseData`."""

    time: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]
    of_interest: Float[ArrayLike, " n"]
    x: Float[ArrayLike, "n p"]
    known: Float[ArrayLike, " n"] | None = None
    """None if every cause is known. Otherwise the data need `missing_terms`."""
    missing_terms: Float[ArrayLike, "n a"] | None = None
    cause_terms: Float[ArrayLike, "n b"] | None = None
    strata: Int[ArrayLike, " n"] | None = None
    offset: Float[ArrayLike, " n"] | None = None
    censoring_group: Int[ArrayLike, " n"] | None = None
    """A code from 0. Each group has its own law of censoring."""

    @property
    def entry(self) -> None:
        return None

    @property
    def time_factors(self) -> None:
        return None

    @property
    def spells(self) -> None:
        return None


class _LingeringRisks(NamedTuple):
    """Risk sets weighted by relative risks, as `RelativeRisks` are, that keep the rows which failed otherwise."""

    shift: Float[Array, " n"]
    following: WeightedRiskSets
    """Those who are still under follow-up."""
    departed: WeightedRiskSets
    """Those who left earlier. It takes the rows in reverse order."""
    staying: Float[Array, "n g"]
    uncensored: Float[Array, "n g"]

    def at_risk(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        by_group = self.departed.at_risk((self.staying[:, :, None] * values[:, None])[::-1])
        of_departed = jnp.sum(self.uncensored[:, :, None] * by_group, axis=1)
        of_following = self.following.at_risk(values)
        return self._units_of(self.following) * of_following + self._units_of(self.departed) * of_departed

    def _units_of(self, part: WeightedRiskSets) -> Float[Array, "n 1"]:
        return jnp.exp(jnp.minimum(part.shift - self.shift, 0))[:, None]


class _SubdistributionLikelihood(PartialLikelihood):
    """The partial likelihood over Fine and Gray's risk sets.

    Attributes:
        staying: (δ − e)/G(T−) in the column of each row's censoring group.
        uncensored: each group's G(t−) at each row's time.
    """

    staying: Float[Array, "n g"] = eqx.field(kw_only=True)
    uncensored: Float[Array, "n g"] = eqx.field(kw_only=True)

    def relative_risks(self, beta: Float[Array, " p"]) -> tuple[Float[Array, " n"], _LingeringRisks]:
        log_risk, following = super().relative_risks(beta)
        earlier, any_earlier = _earlier_rows(self.risk)
        stays = (self.exposure != 0) & (self.staying != 0).any(axis=1)
        departed = earlier.relative(log_risk[::-1], stays[::-1])
        shift = jnp.where(any_earlier, jnp.maximum(following.shift, departed.shift), following.shift)
        uncensored = self.uncensored * any_earlier[:, None]
        return log_risk, _LingeringRisks(shift, following, departed, self.staying, uncensored)


def _earlier_rows(risk: RiskSets) -> tuple[RiskSets, Bool[Array, " n"]]:
    """For each row, the set of its stratum's rows that leave before it; and whether there are any.

    With the rows in reverse order such a set is a running sum from the end, as a risk set is.
    """
    rows = len(risk.order)
    if risk.stratum_ends is None:
        starts = jnp.arange(rows) == 0
    else:
        starts = jnp.roll(risk.stratum_ends, 1).at[0].set(True)
    read_at = jnp.minimum(rows - risk.first_tied, rows - 1)
    return risk._replace(read_at=read_at, stratum_ends=starts[::-1]), ~starts[risk.first_tied]


def _uncensored_before(data: FineGrayData, weights: Float[Array, "n g"]) -> Float[Array, "n g"]:
    """Each group's G(t−), at each row's time. As in R's cmprsk, a row that fails at t is at risk of censoring at t."""
    censorings = Timeline.of(data.time, jnp.asarray(data.failed) == 0)
    risk = censorings.risk
    in_time_order = lagged(censorings.count(weights).survival(), 1.0)[risk.first_tied]
    return jnp.zeros_like(in_time_order).at[risk.order].set(in_time_order)


class FineGray(Estimator):
    """Log subdistribution hazard ratios from `FineGrayData`, with Breslow's rule for ties.

    Attributes:
        censoring_groups: how many codes the data's `censoring_group` has. Too few give the status `UNRESOLVED`.
    """

    censoring_groups: int = eqx.field(static=True, default=1)

    def estimate(self, data: FineGrayData, weights: Float[Array, " n"]) -> Estimate:
        estimate, _ = self._fit(data, weights)
        return estimate

    def hazard(self, data: FineGrayData, weights: Float[Array, " n"]) -> FittedHazard:
        _, hazard = self._fit(data, weights)
        return hazard

    def _fit(self, data: FineGrayData, weights: Float[Array, " n"]) -> tuple[Estimate, FittedHazard]:
        events = _event_weights(data, weights)
        e = events.params
        group = jnp.zeros(len(weights), int) if data.censoring_group is None else jnp.asarray(data.censoring_group)
        members = group[:, None] == jnp.arange(self.censoring_groups)[None]
        G = _uncensored_before(data, weights[:, None] * members)
        staying = safe_ratio((jnp.asarray(data.failed, float) - e)[:, None] * members, G)

        x = jnp.asarray(data.x, float)
        centre = centre_of(x, weights)
        risk = risk_sets(data.time, strata=data.strata)
        likelihood = _SubdistributionLikelihood(
            risk,
            x=risk.sort(x - centre),
            events=risk.sort(weights * e),
            exposure=risk.sort(weights),
            offset=risk.sort(data.offset),
            staying=risk.sort(staying),
            uncensored=risk.sort(G),
        )
        root = likelihood.root()

        has_room = jnp.where(members.any(axis=1).all(), 0, int(Status.UNRESOLVED))
        status = first_failure(has_room, events.status, root.status)
        diagnostics = {**events.diagnostics, "steps": root.steps, "runaway": root.runaway}
        estimate = Estimate(root.x, status, events.nuisance, diagnostics)
        return estimate, FittedHazard(likelihood, root.x, status, centre, risk.order)


def _event_weights(data: FineGrayData, weights: Float[Array, " n"]) -> Estimate:
    """Each row's e, with the logistic models that it rests on."""
    if data.known is None:
        return Estimate(jnp.asarray(data.of_interest, float))
    causes = MissingCauseData(
        data.time, data.failed, data.known, data.of_interest, data.x, data.missing_terms, data.cause_terms
    )
    indicators = Indicators.of(causes)
    models = fit_probabilities(causes, indicators, weights, BOTH_MODELS, shift=None)
    e = doubly_robust_event_weight(indicators, models)
    return Estimate(e, first_failure(*models.statuses), models.coefficients, models.diagnostics)


class SubdistributionIncidence(ProfileCurves):
    """F(t | x) = 1 − exp{−Λ(t | x)}, for the subdistribution hazard Λ."""

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, weights)
        return Estimate(-jnp.expm1(-self.summed(*self.jumps(fit, data))), fit.status)


class StandardisedSubdistribution(StandardisedSurvival):
    """The mean of F(t | x) over the rows."""

    def row_values(
        self, data: StandardisedHazardData, weights: Float[Array, " n"], scenarios: Int[Array, " j"]
    ) -> Estimate:
        without_the_cause = super().row_values(data, weights, scenarios)
        return dataclasses.replace(without_the_cause, params=1 - without_the_cause.params)
