"""Deaths, censorings and numbers at risk of several groups, side by side at every observed time."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi_kernels import RiskSets, cumulative_product, cumulative_sum, risk_sets
from jaxsemi_kernels.sorting import rank_among


def safe_ratio(numerator: Float[Array, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A ratio that is 0, with a finite derivative, where the denominator is not positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def lagged(values: Float[Array, "n *k"], initial: float) -> Float[Array, "n *k"]:
    """Each row's predecessor: a curve just before each time."""
    return jnp.concatenate([jnp.full_like(values[:1], initial), values[:-1]])


def step_function(
    knots: Float[Array, " n"], values: Float[Array, "n *k"], times: Float[Array, "*t"], initial: float | Array
) -> Float[Array, "..."]:
    """Read a right-continuous curve, given at sorted knots, at other times."""
    padded = jnp.concatenate([jnp.broadcast_to(initial, values[:1].shape).astype(values.dtype), values])
    return padded[rank_among(times, knots, side="right")]


class Timeline(eqx.Module):
    """Rows in time order, sorted once for any number of weightings."""

    risk: RiskSets
    time: Float[Array, " n"]
    event: Float[Array, " n"]

    @classmethod
    def of(cls, time: Float[ArrayLike, " n"], event: Float[ArrayLike, " n"]) -> "Timeline":
        risk = risk_sets(jnp.asarray(time, float))
        return cls(risk, *risk.sort((jnp.asarray(time, float), jnp.asarray(event, float))))

    def count(self, weights: Float[Array, "n m"]) -> "Counts":
        """Counts for m groups, from each row's weight in each group, in the original order."""
        return self.count_sorted(self.risk.sort(weights))

    def count_sorted(self, weights: Float[Array, "n m"]) -> "Counts":
        gathered = jnp.zeros_like(weights).at[self.risk.first_tied]
        deaths, censored = (gathered.add(weights * flag[:, None]) for flag in (self.event, 1 - self.event))
        # Summed, not subtracted, so that Y − D is exactly 0 when everyone left dies.
        later = cumulative_sum(deaths + censored, reverse=True)
        return Counts(self, deaths, censored, censored + jnp.concatenate([later[1:], jnp.zeros_like(later[:1])]))

    def read(
        self, values: Float[Array, "n *k"], times: Float[Array, "*t"], initial: float | Array
    ) -> Float[Array, "..."]:
        return step_function(self.time, values, times, initial)


class Counts(eqx.Module):
    """D, C and Y − D of each group. A set of tied rows is counted at its first row."""

    timeline: Timeline
    deaths: Float[Array, "n m"]
    censored: Float[Array, "n m"]
    survivors: Float[Array, "n m"]

    @property
    def at_risk(self) -> Float[Array, "n m"]:
        return self.deaths + self.survivors

    @property
    def sizes(self) -> Float[Array, " m"]:
        return self.at_risk[0]

    def pooled(self) -> "Counts":
        return Counts(
            self.timeline, *(x.sum(axis=1, keepdims=True) for x in (self.deaths, self.censored, self.survivors))
        )

    def survival(self) -> Float[Array, "n m"]:
        """S = Π (Y − D)/Y, held flat once a group has no one left."""
        return cumulative_product(jnp.where(self.at_risk > 0, safe_ratio(self.survivors, self.at_risk), 1))

    def survival_at(self, times: Float[Array, "*t"]) -> Float[Array, "*t m"]:
        return self.timeline.read(self.survival(), times, 1.0)

    def uncensored_before(self) -> Float[Array, "n m"]:
        """G(s−), the chance of escaping censoring until just before each time. Events precede censorings."""
        later = jnp.concatenate([self.at_risk[1:], jnp.zeros_like(self.at_risk[:1])])  # 1 − C/(Y − D) would cancel
        return lagged(cumulative_product(jnp.where(self.survivors > 0, safe_ratio(later, self.survivors), 1)), 1.0)
