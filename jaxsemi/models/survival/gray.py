"""Gray's test that a cause has the same cumulative incidence in every group (Gray 1988).

In group k, Y_k are at risk, S_k is the Kaplan-Meier curve of any failure, and F_k is the incidence of the cause. Then

    h_k = Y_k / S_k(t−)        is how many would be under follow-up if no one failed, and
    R_k = h_k {1 − F_k(t−)}    is how many of those would not yet have failed from the cause.

The score of group k sums, over time, its failures from the cause less their share R_k/R of all the groups' failures.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Timeline
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.models.survival.unknown_causes import CauseModels, UnknownCauseData
from jaxsemi_kernels import cumulative_sum

GroupedCauses = tuple[SurvivalData | UnknownCauseData, Int[Array, " n"]]
"""Rows whose `event` is the number of a cause, and the group of each."""


class _Processes(NamedTuple):
    """The groups' counts and curves, in time order. The failures of tied rows are counted at the first of them."""

    of_cause: Float[Array, "n m"]
    of_others: Float[Array, "n m"]
    Y: Float[Array, "n m"]
    S: Float[Array, "n m"]

    @classmethod
    def of(cls, data: SurvivalData | UnknownCauseData, share: Float[Array, " n"], weights: Float[Array, "n m"]) -> Self:
        """`share` is each row's part as a failure from the cause, and `weights` its weight in each group."""
        entry = None if data.entry is None else jnp.asarray(data.entry, float)
        timeline = Timeline.of(data.time, jnp.asarray(data.event) != 0, entry)
        share, weights = timeline.risk.sort((share, weights))
        counts = timeline.count_sorted(weights)
        at_first_tied = jnp.zeros_like(weights).at[timeline.risk.first_tied]
        of_cause = at_first_tied.add(weights * share[:, None])
        of_others = at_first_tied.add(weights * (timeline.event - share)[:, None])
        return cls(of_cause, of_others, counts.at_risk, counts.survival())

    @property
    def h(self) -> Float[Array, "n m"]:
        return safe_ratio(self.Y, lagged(self.S, 1.0))

    @property
    def R(self) -> Float[Array, "n m"]:
        F = cumulative_sum(safe_ratio(self.of_cause, self.h))
        return self.h * (1 - lagged(F, 0.0))

    @property
    def pooled_jumps(self) -> Float[Array, " n"]:
        """Those of F⁰, the incidence that the groups share if the hypothesis holds."""
        return safe_ratio(self.of_cause.sum(axis=1), self.h.sum(axis=1))


def _for_ties(failures: Float[Array, " n"], at_risk: Float[Array, " n"]) -> Float[Array, " n"]:
    """The hypergeometric factor 1 − (d − 1)/(Y − 1) on the variance of d tied failures."""
    return 1 - safe_ratio(jnp.maximum(failures - 1, 0), at_risk - 1)


class GrayScore(Estimator):
    """Observed less expected failures from one `cause`, in each of `groups`, from `GroupedCauses`.

    The diagnostic "cov" is Gray's covariance, which holds for independent rows of known cause. "overlap" is positive
    for each pair of groups that are at risk together at some failure from the cause.

    A sandwich variance counts the failures that happened, so it is far too small if a small group happens to have
    none. "shortfall" is what the failures that the hypothesis expects would add to it, less what the observed ones do.

    Attributes:
        cause: its number, from 1.
        rho: a time has the weight {1 − F⁰(t−)}^ρ.
        strata: how many codes the data's `strata` have. The scores and their covariance are summed over them.
        failure_weights: the sampling weight of a failure in each group, for "shortfall".
    """

    cause: Int[ArrayLike, ""]
    causes: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    rho: Float[ArrayLike, ""] = 0.0
    strata: int = eqx.field(static=True, default=1)
    failure_weights: Float[ArrayLike, "*m"] = 1.0

    def estimate(self, data: GroupedCauses, weights: Float[Array, " n"]) -> Estimate:
        rows, group = data
        members = jnp.asarray(group)[:, None] == jnp.arange(self.groups)[None]
        weights_by_group = weights[:, None] * members
        share, status = self._shares(rows, group, weights_by_group)
        if rows.strata is None:
            score, diagnostics = self._scores(_Processes.of(rows, share, weights_by_group))
            return Estimate(score, status, diagnostics=diagnostics)

        def in_stratum(code: Int[Array, ""]) -> tuple[Array, dict[str, Array]]:
            own_weights = weights_by_group * (jnp.asarray(rows.strata) == code)[:, None]
            return self._scores(_Processes.of(rows, share, own_weights))

        by_stratum = in_batches(in_stratum, self.strata, members.size * self.groups)
        score, diagnostics = jax.tree.map(lambda values: values.sum(axis=0), by_stratum)
        return Estimate(score, status, diagnostics=diagnostics)

    def _scores(self, processes: _Processes) -> tuple[Float[Array, " m"], dict[str, Float[Array, "m m"]]]:
        R = processes.R
        failures = processes.of_cause.sum(axis=1, keepdims=True)
        expected = failures * safe_ratio(R, R.sum(axis=1, keepdims=True))
        score = self._time_weights(processes) @ (processes.of_cause - expected)
        return score, self._diagnostics(stop_gradient(processes))

    def _shares(
        self, rows: SurvivalData | UnknownCauseData, group: Int[Array, " n"], weights: Float[Array, "n m"]
    ) -> tuple[Float[Array, " n"], Int[ArrayLike, ""]]:
        """Each row's part as a failure from the cause. As for the curves, each group has its own models."""
        if not isinstance(rows, UnknownCauseData):
            return (jnp.asarray(rows.event) == self.cause).astype(float), 0

        def in_group(own_weights: Float[Array, " n"]) -> tuple[Array, Array]:
            models = CauseModels.fitted(rows, own_weights, self.causes)
            return models.shares(rows)[:, self.cause - 1], models.status

        shares, statuses = jax.vmap(in_group)(weights.T)
        return shares[group, jnp.arange(len(group))], statuses.max()

    def _time_weights(self, processes: _Processes) -> Float[Array, " n"]:
        G = 1 - lagged(cumulative_sum(processes.pooled_jumps), 0.0)
        return jnp.where(G > 0, G, 1) ** self.rho

    def _diagnostics(self, processes: _Processes) -> dict[str, Float[Array, "m m"]]:
        shares = safe_ratio(processes.h, processes.h.sum(axis=1, keepdims=True))
        overlap = (shares.T * jnp.abs(processes.of_cause).sum(axis=1)) @ shares
        by_group = in_batches(lambda r: self._covariance_from(r, processes), self.groups, shares.size)
        cov, shortfall = (part.sum(axis=0) for part in by_group)
        return {"cov": cov, "shortfall": shortfall, "overlap": overlap}

    def _covariance_from(
        self, r: Int[Array, ""], processes: _Processes
    ) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
        """Group r's part in the covariance, which is the two integrals of Gray's equation (2.10); and in its shortfall.

        A failure moves the scores at once, by d, and through the later R_r, by a multiple of c(τ) − c(t).
        """
        h = processes.h
        h_r = h[:, r]
        S_r = processes.S[:, r]
        jumps = processes.pooled_jumps
        G = 1 - cumulative_sum(jumps)

        is_r = jnp.arange(self.groups) == r
        share_of_r = safe_ratio(h_r, h.sum(axis=1))
        d = self._time_weights(processes)[:, None] * h * (is_r[None] - share_of_r[:, None])
        c = cumulative_sum(d * safe_ratio(jumps, lagged(G, 1.0))[:, None])
        later = c[-1:] - c
        b = -safe_ratio(G, S_r)[:, None] * later
        a = d + later + b

        as_if_pooled = h.sum(axis=1) * lagged(S_r, 1.0)
        of_cause = _for_ties(processes.of_cause.sum(axis=1), as_if_pooled) * safe_ratio(jumps, h_r)
        others = processes.of_others[:, r]
        of_others = _for_ties(others, processes.Y[:, r]) * safe_ratio(others, h_r**2)
        cov = (a.T * of_cause) @ a + (b.T * of_others) @ b

        weight = jnp.broadcast_to(self.failure_weights, self.groups)[r]
        expected_less_observed = safe_ratio(jumps * h_r - processes.of_cause[:, r], h_r**2)
        return cov, weight * (a.T * expected_less_observed) @ a
