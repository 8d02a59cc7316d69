"""Sums over risk sets in O(n log n), with ties, strata and late entry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsemi_kernels.scans import cumulative_sum
from jaxsemi_kernels.sorting import argsort, first_of_run, run_starts


class RiskSets(NamedTuple):
    """Who is at risk when: row j is at risk on (entry_j, time_j], within its stratum.

    Build it with `risk_sets`. Its methods take and return rows in the order that `sort` gives.
    """

    order: Int[Array, " n"]
    first_tied: Int[Array, " n"]
    """The first row with the same stratum and time."""
    read_at: Int[Array, " n"]
    """Where each row's risk set is found in the running sum of records."""
    stratum_ends: Bool[Array, " records"] | None
    records: Int[Array, " records"] | None
    """With late entry, exits (0 to n - 1) and entries (n to 2n - 1) merged in time order."""

    def sort(self, rows: PyTree[Any]) -> PyTree[Any]:
        """Put arrays in order of stratum, then time."""
        return jax.tree.map(lambda column: column[self.order], rows)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows at risk at its time."""
        if self.records is not None:
            values = jnp.concatenate([values, -values])[self.records]
        return cumulative_sum(values, restart=self.stratum_ends, reverse=True)[self.read_at]

    def while_at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows in whose risk set it is: `at_risk` transposed."""
        return jax.vjp(self.at_risk, values)[1](values)[0]

    def tied(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows that share its stratum and time."""
        return jnp.zeros_like(values).at[self.first_tied].add(values)[self.first_tied]

    def tied_before(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each row, the sum of `values` over the tied rows that come before it."""
        return cumulative_sum(values, restart=self.first_tied == jnp.arange(len(values))) - values


@jax.jit
def risk_sets(
    time: Float[Array, " n"], *, strata: Int[Array, " n"] | None = None, entry: Float[Array, " n"] | None = None
) -> RiskSets:
    """Sort once for any number of risk-set sums. Two times are tied only when they are equal."""
    order = argsort(time, strata)
    time, strata = time[order], None if strata is None else strata[order]
    first_tied = read_at = first_of_run(run_starts(time, strata))
    records = None
    if entry is not None:
        time, strata = jnp.concatenate([time, entry[order]]), None if strata is None else jnp.tile(strata, 2)
        records = argsort(time, strata)
        strata = None if strata is None else strata[records]
        # The sort is stable, so entries at a time come after its exits and are subtracted from their risk set.
        read_at = jnp.zeros_like(records).at[records].set(jnp.arange(len(records), dtype=records.dtype))[first_tied]
    stratum_ends = None if strata is None else jnp.roll(run_starts(strata), -1)
    return RiskSets(order, first_tied, read_at, stratum_ends, records)
