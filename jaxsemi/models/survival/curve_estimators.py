"""Pure estimators that assume no model: survival, incidence, the restricted mean and the log-rank score."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import Estimate, Estimator, from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.equations.first_events import FirstEvents
from jaxsemi.equations.product_limit import safe_ratio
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
        variance = lax.map(lambda cause: counts.incidence_variance(cause, times, sampling), jnp.arange(self.causes))
        return from_variance(F.ravel(), variance.T.ravel(), 0, Layout.of(F))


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
        member, deaths = group[:, None] == jnp.arange(self.groups)[None], weights * event
        by_group = risk.at_risk(weights[:, None] * member)
        Y = by_group.sum(axis=1)
        shares, spread = safe_ratio(by_group, Y[:, None]), deaths * safe_ratio(Y - risk.tied(deaths), Y - 1)
        cov = jnp.diag(spread @ shares) - (shares.T * spread) @ shares
        return Estimate(deaths @ (member - shares), diagnostics={"cov": cov, "overlap": (shares.T * deaths) @ shares})
