"""Pure estimators that assume no model: survival, incidence, the restricted mean and the log-rank score."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimator import Estimate, Estimator, from_variance, held
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.hazards.first_events import FirstEvents
from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi_kernels import risk_sets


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
        counts, times = _counts(data, sampling.case_weights), _grid(self.times)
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
        counts, times = _counts(data, sampling.case_weights, self.causes), _grid(self.times)
        F = counts.incidence()[counts.position(times)]

        def variance(cause: Array) -> Array:
            return counts.variance(counts.incidence_influence(cause, times), times, sampling)

        return from_variance(F.ravel(), lax.map(variance, jnp.arange(self.causes)).T.ravel(), 0, Layout.of(F))


class TwoIncidences(Estimator):
    """Two cumulative incidences and their difference, as `times` by those three.

    The data are a `SurvivalData`, and each row's membership of the two groups. `event` has a column for each curve,
    with 1 for its cause and 2 for any other.
    """

    times: Float[ArrayLike, " k"]

    def _each(self, data: Data, weights: Float[Array, " n"]) -> list[FirstEvents]:
        rows, members = data
        return [_counts(rows._replace(event=rows.event[:, k]), weights * members[:, k], 2) for k in range(2)]

    def _curves(self, each: list[FirstEvents]) -> Float[Array, "k 3"]:
        first, second = (counts.incidence()[counts.position(_grid(self.times)), 0] for counts in each)
        return jnp.column_stack([first, second, first - second])

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return Estimate(self._curves(self._each(data, weights)))

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if joint:
            return super().infer(data, sampling)
        times = _grid(self.times)
        each = self._each(data, sampling.case_weights)
        members = data[1][each[0].order]
        first, second = (counts.incidence_influence(0, times).only(members[:, k]) for k, counts in enumerate(each))
        variances = [each[0].variance(influence, times, sampling) for influence in (first, second, first.minus(second))]
        curves = self._curves(each)
        return from_variance(curves.ravel(), jnp.column_stack(variances).ravel(), 0, Layout.of(curves))


class RestrictedMean(Estimator):
    """The area under the Kaplan-Meier curve from 0 to `until`."""

    until: Float[ArrayLike, ""]

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        counts = _counts(data, weights)
        knots = jnp.concatenate([jnp.zeros(1), jnp.minimum(counts.time, self.until), _grid(self.until)])
        return Estimate(jnp.atleast_1d(counts.survival() @ jnp.diff(knots)))


class LogRank(Estimator):
    """Observed less expected events in each of `groups`, which `strata` holds, and their hypergeometric covariance."""

    groups: int = eqx.field(static=True)

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        risk = risk_sets(data.time, entry=data.entry)
        group, event, weights = risk.sort((jnp.asarray(data.strata), jnp.asarray(data.event), weights))
        deaths = weights * event
        Y = risk.at_risk(weights)
        hazard = safe_ratio(deaths, Y)

        def by_group(values: Float[Array, " n"]) -> Float[Array, " groups"]:
            return jnp.zeros(self.groups).at[group].add(values)

        score = by_group(deaths - weights * risk.while_at_risk(hazard))

        # Summed by row at risk instead of by failure, Σ spread Y_a Y_b/Y² needs no array of rows by groups.
        weights, deaths, Y, hazard = held((weights, deaths, Y, hazard))
        spread = hazard * safe_ratio(Y - risk.tied(deaths), Y - 1)

        def with_group(code: Array) -> tuple[Array, Array]:
            own = group == code
            share = safe_ratio(risk.at_risk(weights * own), Y)
            cov, overlap = (risk.while_at_risk(terms) for terms in (spread * share, hazard * share))
            return by_group(weights * (own * risk.while_at_risk(spread) - cov)), by_group(weights * overlap)

        cov, overlap = in_batches(with_group, self.groups, risk.read_at.size)
        return Estimate(score, diagnostics={"cov": cov, "overlap": overlap})
