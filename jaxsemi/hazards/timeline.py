"""Risk sets laid out on one line of time, with a column of counts for each group.

This is the general layout: rows may enter late, or belong partly to several groups, and the groups can be compared at
every time. It holds rows × groups numbers.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.hazards.product_limit import lagged, product_limit, step_function
from jaxsemi.hazards.ties import count_tied
from jaxsemi_kernels import RiskSets, risk_sets


class Timeline(eqx.Module):
    """Rows in time order, sorted once for any number of weightings."""

    risk: RiskSets
    time: Float[Array, " n"]
    event: Float[Array, " n"]

    @classmethod
    def of(
        cls, time: Float[ArrayLike, " n"], event: Float[ArrayLike, " n"], entry: Float[Array, " n"] | None = None
    ) -> "Timeline":
        exits = jnp.asarray(time, float)
        risk = risk_sets(exits, entry=entry)
        return cls(risk, risk.sort(exits), risk.sort(jnp.asarray(event, float)))

    def count(self, weights: Float[Array, "n m"]) -> "Counts":
        """Count m groups, given each row's weight in each group. The rows are in their original order."""
        return self.count_sorted(self.risk.sort(weights))

    def count_sorted(self, weights: Float[Array, "n m"]) -> "Counts":
        """Count m groups, given weights that are already in time order."""
        return Counts(self, *count_tied(self.risk, self.event, weights))

    def read(
        self, values: Float[Array, "n *k"], times: Float[Array, "*t"], initial: float | Array
    ) -> Float[Array, "..."]:
        """Read at `times` the step function that has `values` at the rows' times."""
        return step_function(self.time, values, times, initial)


class Counts(eqx.Module):
    """Each group's deaths D, censorings and survivors Y − D. A set of tied rows is counted at its first row."""

    timeline: Timeline
    deaths: Float[Array, "n m"]
    censored: Float[Array, "n m"]
    survivors: Float[Array, "n m"]

    @property
    def at_risk(self) -> Float[Array, "n m"]:
        return self.deaths + self.survivors

    @property
    def sizes(self) -> Float[Array, " m"]:
        """Each group's total weight, if no one enters late."""
        return self.at_risk[0]

    def pooled(self) -> "Counts":
        """The counts of all the groups together, as one group."""
        totals = (counts.sum(axis=1, keepdims=True) for counts in (self.deaths, self.censored, self.survivors))
        return Counts(self.timeline, *totals)

    def survival(self) -> Float[Array, "n m"]:
        """Each group's Kaplan-Meier curve, at every row's time."""
        return product_limit(self.deaths, self.survivors)

    def survival_at(self, times: Float[Array, "*t"]) -> Float[Array, "*t m"]:
        return self.timeline.read(self.survival(), times, 1.0)

    def uncensored_before(self) -> Float[Array, "n m"]:
        """G(s−), the chance of escaping censoring until just before each row's time, if no one enters late.

        It is the Kaplan-Meier curve of the censorings. Those who die at a time are not at risk of censoring then.
        """
        still_followed = jnp.concatenate([self.at_risk[1:], jnp.zeros_like(self.at_risk[:1])])
        return lagged(product_limit(self.censored, still_followed), 1.0)
