"""Survival and cumulative incidence of one group, and their variances at every time at once, in O(n log n).

The counts come from a `Timeline`. Here a curve is stored by position: its entry r is its value once the first r rows,
in time order, have left. So it has n + 1 entries.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.sampling import Sampling
from jaxsemi.hazards.product_limit import greenwood_terms, product_limit, safe_ratio
from jaxsemi.hazards.timeline import Timeline
from jaxsemi.hazards.unit_paths import UnitPaths
from jaxsemi_kernels import cumulative_sum
from jaxsemi_kernels.sorting import rank_among

# A variance below this share of its terms' sizes is what rounding leaves when they cancel, and is taken as 0.
_ROUNDING = 1e-14


def _starting_at(initial: float, values: Float[Array, "n *k"]) -> Float[Array, "n+1 *k"]:
    return jnp.concatenate([jnp.full_like(values[:1], initial), values])


def cause_indicators(event: Int[ArrayLike, " n"], causes: int) -> Float[Array, "n c"]:
    """D_c: 1 in the column of a row's known cause."""
    return (jnp.asarray(event)[:, None] == jnp.arange(1, causes + 1)[None]).astype(float)


class Influence(NamedTuple):
    """The influence of every row on a curve at every time, without an array of rows by times.

    At time t, row i has the influence c_i · `basis`[t]. Its coefficients c_i start at 0, gain `entering`[i] when it
    enters, and gain `leaving`[i] when it leaves. The rows are in time order.
    """

    entering: Float[Array, "n k"]
    leaving: Float[Array, "n k"]
    basis: Float[Array, "t k"]

    def only(self, rows: Bool[Array, " n"]) -> "Influence":
        """The same influence for the marked rows, and none for the others."""
        return Influence(rows[:, None] * self.entering, rows[:, None] * self.leaving, self.basis)

    def minus(self, other: "Influence") -> "Influence":
        """The influence on this curve less another, of the same rows."""
        return Influence(
            jnp.hstack([self.entering, other.entering]),
            jnp.hstack([self.leaving, other.leaving]),
            jnp.hstack([self.basis, -other.basis]),
        )


class FirstEvents(eqx.Module):
    """One group's weighted counts by cause, for rows in time order.

    Attributes:
        entered: the position at which each row enters.
        failed: 1 in the column of each row's cause, or shares that sum to 1; all 0 if it is censored.
        deaths: D_c, the deaths from each cause. Those of a set of tied rows are counted at its first row.
        at_risk: Y at each row's time.
        survivors: Y − D at each row's time, where D counts every cause.
    """

    timeline: Timeline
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
        timeline = Timeline.of(time, (failed != 0).any(axis=1), entry)
        risk = timeline.risk
        entry, failed, weights = risk.sort((entry, failed, weights[:, None]))
        counts = timeline.count_sorted(weights)
        if entry is None:
            entered = jnp.zeros(len(time), jnp.int32)
        else:
            entered = rank_among(entry, timeline.time, side="right")
        return cls(
            timeline,
            entered,
            failed,
            deaths=jnp.zeros_like(failed).at[risk.first_tied].add(weights * failed),
            at_risk=counts.at_risk[:, 0][risk.first_tied],
            survivors=counts.survivors[:, 0][risk.first_tied],
        )

    @property
    def time(self) -> Float[Array, " n"]:
        return self.timeline.time

    @property
    def order(self) -> Int[Array, " n"]:
        """The original position of each row."""
        return self.timeline.risk.order

    def position(self, times: Float[Array, " t"]) -> Int[Array, " t"]:
        """Where to read a curve for its value at each time: the number of rows that have left by then."""
        return rank_among(times, self.time, side="right")

    def survival(self) -> Float[Array, " n+1"]:
        """The Kaplan-Meier curve S of the first event of any cause."""
        return _starting_at(1, product_limit(self.deaths.sum(axis=1), self.survivors))

    def incidence(self) -> Float[Array, "n+1 c"]:
        """The cumulative incidences F_c = Σ S(s−) D_c/Y (Aalen and Johansen 1978)."""
        mass_per_death = safe_ratio(self.survival()[:-1], self.at_risk)
        return _starting_at(0, cumulative_sum(mass_per_death[:, None] * self.deaths))

    def survival_variance(self, times: Float[Array, " t"], sampling: Sampling) -> Float[Array, " t"]:
        """The variance of S at each time. For independent rows of weight 1 it is Greenwood's.

        With A for Greenwood's sum, ∂ log S(t)/∂w_i = A{min(t, x_i)} − A{min(t, entry_i)} − δ_i 1(x_i ≤ t)/(Y − D).
        """
        greenwood, own_death = self._log_survival_slopes()
        positions = self.position(times)
        on_log_survival = self._influence(
            while_at_risk=greenwood[:, None],
            on_leaving=-own_death[:, None],
            factors=jnp.ones((len(positions), 1)),
            positions=positions,
        )
        return self.survival()[positions] ** 2 * self.variance(on_log_survival, times, sampling)

    def incidence_influence(self, cause: Int[ArrayLike, ""], times: Float[Array, " t"]) -> Influence:
        """The rows' influence on the cumulative incidence F of one cause.

        ∂F(t)/∂w_i = Σ_{s ≤ t} [S(s−) ∂(D_c/Y)/∂w_i + {F(t) − F(s)} ∂ log{(Y − D)/Y}/∂w_i]. It is gathered into a part
        that is free of t, and a part that F(t) multiplies.
        """
        greenwood, own_death = self._log_survival_slopes()
        positions = self.position(times)
        before_own_time = self.timeline.risk.first_tied
        mass_per_death = safe_ratio(self.survival()[before_own_time], self.at_risk)
        F = _starting_at(0, cumulative_sum(mass_per_death * self.deaths[:, cause]))
        F_at_own_time = F[before_own_time + 1]

        hazard = safe_ratio(self.deaths[:, cause], self.at_risk)
        while_at_risk = -mass_per_death * hazard - F_at_own_time * greenwood
        on_leaving = mass_per_death * self.failed[:, cause] + F_at_own_time * own_death
        return self._influence(
            while_at_risk=jnp.stack([while_at_risk, greenwood], axis=1),
            on_leaving=jnp.stack([on_leaving, -own_death], axis=1),
            factors=jnp.stack([jnp.ones(len(positions)), F[positions]], axis=1),
            positions=positions,
        )

    def incidence_variance(
        self, cause: Int[ArrayLike, ""], times: Float[Array, " t"], sampling: Sampling
    ) -> Float[Array, " t"]:
        return self.variance(self.incidence_influence(cause, times), times, sampling)

    def variance(self, influence: Influence, times: Float[Array, " t"], sampling: Sampling) -> Float[Array, " t"]:
        """The sum over independent units of their squared influence, at each time.

        A unit's coefficients c change only when its rows enter and leave, so Σ cc' over the units is a running sum.
        """
        scale = sampling.term_weights[self.order, None]
        clusters = None if sampling.clusters is None else sampling.clusters[self.order]
        left = self.position(self.time)
        paths = UnitPaths.of(scale * influence.entering, scale * influence.leaving, self.entered, left, clusters)

        after = paths.coefficients
        before = after - paths.changes
        steps = after[:, :, None] * after[:, None] - before[:, :, None] * before[:, None]
        steps_by_position = jnp.zeros((len(self.time) + 1, *steps.shape[1:])).at[paths.places].add(steps)
        outer_products = cumulative_sum(steps_by_position)[self.position(times)]

        terms = outer_products * influence.basis[:, :, None] * influence.basis[:, None]
        variance = terms.sum(axis=(1, 2))
        return jnp.where(variance > _ROUNDING * jnp.abs(terms).sum(axis=(1, 2)), variance, 0)

    def _log_survival_slopes(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The two ways in which a row's weight moves log S.

        It adds D/{Y(Y − D)} at each time at which the row is at risk, and takes off 1/(Y − D) if the row dies.
        """
        greenwood = greenwood_terms(self.deaths.sum(axis=1), self.survivors)
        return greenwood, safe_ratio(self.timeline.event, self.survivors)

    def _influence(
        self,
        while_at_risk: Float[Array, "n k"],
        on_leaving: Float[Array, "n k"],
        factors: Float[Array, "t k"],
        positions: Int[Array, " t"],
    ) -> Influence:
        """Put into the form of an `Influence` one that is `factors`[t] · b_i(t).

        b_i(t) sums `while_at_risk` over the times up to t at which row i is at risk, and adds `on_leaving`[i] once the
        row has left. The last column of the basis is the running sum at t, which counts only while a row is at risk.
        """
        running = _starting_at(0, cumulative_sum(while_at_risk))
        ones = jnp.ones((len(self.time), 1))
        entering = jnp.hstack([-running[self.entered], ones])
        leaving = jnp.hstack([running[self.position(self.time)] + on_leaving, -ones])
        basis = jnp.hstack([factors, jnp.sum(factors * running[positions], axis=1, keepdims=True)])
        return Influence(entering, leaving, basis)
