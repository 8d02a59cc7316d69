"""Pure estimators that assume no model: survival, incidence, the restricted mean and the log-rank score."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.hazards.first_events import FirstEvents
from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi_kernels import RiskSets, risk_sets

TwoGroups = tuple[SurvivalData, Bool[Array, "n 2"]]
"""Rows, and whether each belongs to each of two groups."""


def _counts(data: SurvivalData, weights: Float[Array, " n"], causes: int = 1) -> FirstEvents:
    failed = jnp.asarray(data.event)[:, None] == jnp.arange(1, causes + 1)[None]
    entry = None if data.entry is None else jnp.asarray(data.entry, float)
    return FirstEvents.of(jnp.asarray(data.time, float), failed, entry, weights)


def _grid(times: ArrayLike) -> Float[Array, " t"]:
    return jnp.atleast_1d(jnp.asarray(times, float))


class KaplanMeier(Estimator):
    """The survival probability P(T > t) at each of `times`, from `SurvivalData`."""

    times: Float[ArrayLike, " k"]

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        counts = _counts(data, weights)
        return Estimate(counts.survival()[counts.position(_grid(self.times))])

    def infer(self, data: SurvivalData, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint:
            return super().infer(data, sampling)
        counts = _counts(data, sampling.case_weights)
        times = _grid(self.times)
        S = counts.survival()[counts.position(times)]
        return from_variance(S, counts.survival_variance(times, sampling), 0, Layout.of(S))


class AalenJohansen(Estimator):
    """Cumulative incidence, as `times` by `causes`, from `SurvivalData` whose `event` is 0 or a cause from 1."""

    times: Float[ArrayLike, " k"]
    causes: int = eqx.field(static=True)

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        counts = _counts(data, weights, self.causes)
        return Estimate(counts.incidence()[counts.position(_grid(self.times))])

    def infer(self, data: SurvivalData, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint:
            return super().infer(data, sampling)
        counts = _counts(data, sampling.case_weights, self.causes)
        times = _grid(self.times)
        F = counts.incidence()[counts.position(times)]

        def variance(cause: Array) -> Array:
            return counts.incidence_variance(cause, times, sampling)

        variances = lax.map(variance, jnp.arange(self.causes)).T
        return from_variance(F.ravel(), variances.ravel(), 0, Layout.of(F))


class TwoIncidences(Estimator):
    """Two cumulative incidences and their difference, as `times` by those three.

    The data are `TwoGroups`. Their `event` has a column for each curve, with 1 for its cause and 2 for any other.
    """

    times: Float[ArrayLike, " k"]

    def _counts_of(self, curve: int, data: TwoGroups, weights: Float[Array, " n"]) -> FirstEvents:
        rows, members = data
        own_rows = rows._replace(event=jnp.asarray(rows.event)[:, curve])
        return _counts(own_rows, weights * members[:, curve], causes=2)

    def _curves(self, first: FirstEvents, second: FirstEvents) -> Float[Array, "k 3"]:
        times = _grid(self.times)
        F1 = first.incidence()[first.position(times), 0]
        F2 = second.incidence()[second.position(times), 0]
        return jnp.column_stack([F1, F2, F1 - F2])

    def estimate(self, data: TwoGroups, weights: Float[Array, " n"]) -> Estimate:
        return Estimate(self._curves(self._counts_of(0, data, weights), self._counts_of(1, data, weights)))

    def infer(self, data: TwoGroups, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint:
            return super().infer(data, sampling)
        times = _grid(self.times)
        first = self._counts_of(0, data, sampling.case_weights)
        second = self._counts_of(1, data, sampling.case_weights)
        # Both hold all the rows in the same order, so either can sum the squares of any influence.
        members = data[1][first.order]
        on_first = first.incidence_influence(0, times).only(members[:, 0])
        on_second = second.incidence_influence(0, times).only(members[:, 1])
        influences = [on_first, on_second, on_first.minus(on_second)]
        variances = jnp.column_stack([first.variance(influence, times, sampling) for influence in influences])
        curves = self._curves(first, second)
        return from_variance(curves.ravel(), variances.ravel(), 0, Layout.of(curves))


class RestrictedMean(Estimator):
    """The area under the Kaplan-Meier curve from 0 to `until`."""

    until: Float[ArrayLike, ""]

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        counts = _counts(data, weights)
        knots = jnp.concatenate([jnp.zeros(1), jnp.minimum(counts.time, self.until), _grid(self.until)])
        return Estimate(jnp.atleast_1d(counts.survival() @ jnp.diff(knots)))


class LogRank(Estimator):
    """Observed less expected events in each of `groups`. The data's `strata` hold each row's group.

    The diagnostic "cov" is their hypergeometric covariance. "overlap" is positive for each pair of groups that are at
    risk together at some event.
    """

    groups: int = eqx.field(static=True)

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        risk = risk_sets(data.time, entry=data.entry)
        group, event, w = risk.sort((jnp.asarray(data.strata), jnp.asarray(data.event), weights))
        deaths = w * event
        Y = risk.at_risk(w)
        hazard = safe_ratio(deaths, Y)
        score = self._sum_by_group(deaths - w * risk.while_at_risk(hazard), group)
        cov, overlap = self._covariance(risk, group, *stop_gradient((w, deaths, Y, hazard)))
        return Estimate(score, diagnostics={"cov": cov, "overlap": overlap})

    def _sum_by_group(self, values: Float[Array, " n"], group: Int[Array, " n"]) -> Float[Array, " groups"]:
        return jnp.zeros(self.groups).at[group].add(values)

    def _covariance(
        self,
        risk: RiskSets,
        group: Int[Array, " n"],
        w: Float[Array, " n"],
        deaths: Float[Array, " n"],
        Y: Float[Array, " n"],
        hazard: Float[Array, " n"],
    ) -> tuple[Float[Array, "groups groups"], Float[Array, "groups groups"]]:
        """Σ v Y_a {1(a = b) − Y_b/Y} over the event times, for v = D(Y − D)/{Y(Y − 1)}; and the overlap Σ D Y_a Y_b/Y².

        Summed by row at risk instead of by event time, they need no array of rows by groups.
        """
        v = hazard * safe_ratio(Y - risk.tied(deaths), Y - 1)

        def with_group(b: Int[Array, ""]) -> tuple[Float[Array, " groups"], Float[Array, " groups"]]:
            in_b = group == b
            share = safe_ratio(risk.at_risk(w * in_b), Y)
            cov = in_b * risk.while_at_risk(v) - risk.while_at_risk(v * share)
            overlap = risk.while_at_risk(hazard * share)
            return self._sum_by_group(w * cov, group), self._sum_by_group(w * overlap, group)

        return in_batches(with_group, self.groups, risk.read_at.size)
