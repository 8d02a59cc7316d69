"""Survival and cumulative incidence, with late entry, and their variances at every time at once in O(n log n).

A curve is held by position: its entry r is its value once the first r rows, in time order, have left.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.sampling import Sampling
from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi.hazards.unit_paths import UnitPaths
from jaxsemi_kernels import cumulative_product, cumulative_sum, risk_sets
from jaxsemi_kernels.sorting import rank_among

_ROUNDING = 1e-14


def _from(initial: float, values: Float[Array, "n *k"]) -> Float[Array, "n+1 *k"]:
    return jnp.concatenate([jnp.full_like(values[:1], initial), values])


class Influence(NamedTuple):
    """Row i, in time order, moves a curve by c · `basis`(t). c gains `entering` as it enters, and `leaving` later."""

    entering: Float[Array, "n k"]
    leaving: Float[Array, "n k"]
    basis: Float[Array, "t k"]

    def only(self, rows: Bool[Array, " n"]) -> "Influence":
        return Influence(rows[:, None] * self.entering, rows[:, None] * self.leaving, self.basis)

    def minus(self, other: "Influence") -> "Influence":
        return Influence(*map(jnp.hstack, zip(self, other._replace(basis=-other.basis), strict=True)))


class FirstEvents(eqx.Module):
    """Weighted counts in time order. The deaths of a set of tied rows are counted at its first row.

    Attributes:
        failed: 1 in the column of each row's cause; all 0 if it is censored.
        survivors: Y − D, exactly 0 when everyone at risk fails.
        entered: the position at which each row enters.
    """

    order: Int[Array, " n"]
    time: Float[Array, " n"]
    entered: Int[Array, " n"]
    failed: Float[Array, "n c"]
    deaths: Float[Array, "n c"]
    at_risk: Float[Array, " n"]
    survivors: Float[Array, " n"]

    @classmethod
    def of(
        cls,
        time: Float[Array, " n"],
        failed: Float[Array, "n c"],
        entry: Float[Array, " n"] | None,
        weights: Float[Array, " n"],
    ) -> "FirstEvents":
        risk = risk_sets(time, entry=entry)
        time, entry, failed, weights = risk.sort((time, entry, failed.astype(float), weights))
        # Whole counts of rows say when no one survives, which a difference of weights would leave to rounding.
        both = jnp.stack([weights, weights != 0], axis=1)
        at_risk = risk.at_risk(both)
        left = at_risk - risk.tied(both * failed.sum(axis=1, keepdims=True))
        deaths = jnp.zeros_like(failed).at[risk.first_tied].add(weights[:, None] * failed)
        entered = jnp.zeros(len(time), jnp.int32) if entry is None else rank_among(entry, time, side="right")
        return cls(risk.order, time, entered, failed, deaths, at_risk[:, 0], jnp.where(left[:, 1] > 0.5, left[:, 0], 0))

    def position(self, times: Float[Array, " t"]) -> Int[Array, " t"]:
        return rank_among(times, self.time, side="right")

    def survival(self) -> Float[Array, " n+1"]:
        """S = Π (Y − D)/Y, which is flat wherever no one is at risk."""
        factors = jnp.where(self.deaths.sum(axis=1) > 0, safe_ratio(self.survivors, self.at_risk), 1)
        return _from(1, cumulative_product(factors))

    def incidence(self) -> Float[Array, "n+1 c"]:
        """F_c = Σ S(s−) D_c/Y."""
        return _from(0, cumulative_sum(safe_ratio(self.survival()[:-1], self.at_risk)[:, None] * self.deaths))

    def _greenwood(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The terms D/{Y(Y − D)} of Greenwood's sum, and each row's own δ/(Y − D)."""
        terms = safe_ratio(self.deaths.sum(axis=1), self.at_risk * self.survivors)
        return terms, safe_ratio(self.failed.sum(axis=1), self.survivors)

    def survival_variance(self, times: Float[Array, " t"], sampling: Sampling) -> Float[Array, " t"]:
        """∂ log S(t)/∂w_i = A{min(t, x_i)} − A{min(t, entry_i)} − δ_i 1(x_i ≤ t)/(Y − D), for Greenwood's sum A."""
        terms, own = self._greenwood()
        at = self.position(times)
        of_logarithm = self._influence(terms[:, None], -own[:, None], jnp.ones((len(at), 1)), at)
        return self.survival()[at] ** 2 * self.variance(of_logarithm, times, sampling)

    def incidence_influence(self, cause: ArrayLike, times: Float[Array, " t"]) -> Influence:
        """∂F(t)/∂w_i = Σ_s S(s−) ∂(D_c/Y)/∂w_i + {F(t) − F(s)} ∂ log{(Y − D)/Y}/∂w_i, over s ≤ t."""
        terms, own = self._greenwood()
        at = self.position(times)
        first = rank_among(self.time, self.time, side="left")
        mass = safe_ratio(self.survival()[first], self.at_risk)
        F = _from(0, cumulative_sum(mass * self.deaths[:, cause]))
        F_then = F[first + 1]
        exposure = -mass * safe_ratio(self.deaths[:, cause], self.at_risk) - F_then * terms
        failure = mass * self.failed[:, cause] + F_then * own
        factors = jnp.stack([jnp.ones(len(at)), F[at]], axis=1)
        return self._influence(jnp.stack([exposure, terms], 1), jnp.stack([failure, -own], 1), factors, at)

    def _influence(
        self,
        exposure: Float[Array, "n k"],
        failure: Float[Array, "n k"],
        factors: Float[Array, "t k"],
        at: Int[Array, " t"],
    ) -> Influence:
        """For ∂θ(t)/∂w_i = factors(t) · (the sum of `exposure` while i is at risk, plus `failure` once it leaves)."""
        running = _from(0, cumulative_sum(exposure))
        ones = jnp.ones((len(self.time), 1))
        entering = jnp.hstack([-running[self.entered], ones])
        leaving = jnp.hstack([running[self.position(self.time)] + failure, -ones])
        basis = jnp.hstack([factors, jnp.sum(factors * running[at], axis=1, keepdims=True)])
        return Influence(entering, leaving, basis)

    def variance(self, influence: Influence, times: Float[Array, " t"], sampling: Sampling) -> Float[Array, " t"]:
        """A unit's c changes only as its rows enter and leave, so Σ cc' over the units is a running sum."""
        entering, leaving, basis = influence
        scale = (sampling.influence_weights if sampling.clusters is None else sampling.case_weights)[self.order, None]
        clusters = None if sampling.clusters is None else sampling.clusters[self.order]
        paths = UnitPaths.of(scale * entering, scale * leaving, self.entered, self.position(self.time), clusters)
        after = paths.coefficients
        before = after - paths.changes
        steps = after[:, :, None] * after[:, None] - before[:, :, None] * before[:, None]
        by_position = jnp.zeros((len(self.time) + 1, *steps.shape[1:])).at[paths.places].add(steps)
        parts = cumulative_sum(by_position)[self.position(times)] * basis[:, :, None] * basis[:, None]
        variance = parts.sum(axis=(1, 2))
        return jnp.where(variance > _ROUNDING * jnp.abs(parts).sum(axis=(1, 2)), variance, 0)
