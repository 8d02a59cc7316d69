"""Pure estimators that assume no model: survival, incidence and the restricted mean."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.hazards.first_events import FirstEvents, cause_indicators
from jaxsemi.models.survival.estimators import SurvivalData

TwoGroups = tuple[SurvivalData, Bool[Array, "n 2"]]
"""Rows, and whether each belongs to each of two groups."""


def _counts(data: SurvivalData, weights: Float[Array, " n"], causes: int = 1) -> FirstEvents:
    failed = cause_indicators(data.event, causes)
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
