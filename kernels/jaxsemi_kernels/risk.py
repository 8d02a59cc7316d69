"""Sums over risk sets in O(n log n), with ties, strata and late entry. Nothing is subtracted, so no digits are lost.

Without late entry a risk set is a running sum from the last row back. With it, each row is at risk over a span of the
sorted times. Halve the times again and again: the first cut that falls inside a span splits it into the end of one
half and the start of the next. So a table of running sums towards the cuts, with a level for each halving, holds
every row in two cells, and a risk set is the sum of one cell from each level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsemi_kernels.scans import cumulative_max, cumulative_sum, recurrence
from jaxsemi_kernels.sorting import argsort, first_of_run, run_starts

_CELLS_AT_ONCE = 2**22


class RiskSets(NamedTuple):
    """Who is at risk when: row j is at risk on (entry_j, time_j], within its stratum.

    Build it with `risk_sets`. Its methods take and return rows in the order that `sort` gives.
    """

    order: Int[Array, " n"]
    first_tied: Int[Array, " n"]
    """The first row with the same stratum and time."""
    read_at: Int[Array, "*levels n"]
    """The cells of the running sums that make up each row's risk set."""
    stratum_ends: Bool[Array, " cells"] | None
    """The cells at which a running sum begins."""
    records: Int[Array, "2 n"] | None
    """With late entry, the cells that hold each row. Otherwise the cells are the rows."""

    def sort(self, rows: PyTree[Any]) -> PyTree[Any]:
        """Put arrays in order of stratum, then time."""
        return jax.tree.map(lambda column: column[self.order], rows)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows at risk at its time."""
        if self.records is None:
            return cumulative_sum(values, restart=self.stratum_ends, reverse=True)[self.read_at]

        def one(column: Array) -> Array:
            cells = jnp.zeros(self.read_at.size, column.dtype).at[self.records].add(column, mode="drop")
            return cumulative_sum(cells, restart=self.stratum_ends, reverse=True)[self.read_at].sum(axis=0)

        return _by_column(one, values, self.read_at.size)

    def while_at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows in whose risk set it is: `at_risk` transposed."""
        return jax.vjp(self.at_risk, values)[1](values)[0]

    def relative(self, index: Float[Array, " n"], present: Bool[Array, " n"]) -> "RelativeRisks":
        """Sums weighted by exp(`index`), which neither overflow nor underflow. `present` marks the rows that count."""
        floor = jnp.finfo(index.dtype).min / 4
        highest = jnp.where(present, lax.stop_gradient(index), floor)
        if self.records is not None:
            highest = jnp.full(self.read_at.size, floor).at[self.records].max(highest, mode="drop")
        highest = cumulative_max(highest, restart=self.stratum_ends, reverse=True)
        carried = jnp.exp(jnp.append(highest[1:], floor) - highest)
        carried = carried if self.stratum_ends is None else jnp.where(self.stratum_ends, 0, carried)
        if self.records is None:
            entering, shift, leaving = bounded_exp(index - highest), highest[self.read_at], None
        else:
            entering, shift = bounded_exp(index - highest[self.records]), highest[self.read_at].max(axis=0)
            leaving = jnp.exp(highest[self.read_at] - shift)
        return RelativeRisks(self, jnp.where(shift > floor, shift, 0), entering, carried, leaving)

    def tied(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows that share its stratum and time."""
        return jnp.zeros_like(values).at[self.first_tied].add(values)[self.first_tied]

    def tied_before(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each row, the sum of `values` over the tied rows that come before it."""
        return cumulative_sum(values, restart=self.first_tied == jnp.arange(len(values))) - values


class RelativeRisks(NamedTuple):
    """Risk sets in which row j weighs exp(index_j − shift_i). Each cell is held in units of its own greatest row."""

    risk: RiskSets
    shift: Float[Array, " n"]
    """The greatest index in each row's risk set. It has no derivative, since it cancels from every ratio."""
    entering: Float[Array, "*records n"]
    carried: Float[Array, " cells"]
    leaving: Float[Array, "levels n"] | None

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row i, Σ values_j exp(index_j − shift_i) over the rows j at risk at its time."""
        risk = self.risk
        if risk.records is None:
            return recurrence(self.carried, (self.entering * values.T).T, reverse=True)[risk.read_at]

        def one(column: Array) -> Array:
            cells = jnp.zeros_like(self.carried).at[risk.records].add(self.entering * column, mode="drop")
            return jnp.sum(self.leaving * recurrence(self.carried, cells, reverse=True)[risk.read_at], axis=0)

        return _by_column(one, values, risk.read_at.size)


def bounded_exp(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp, stopped where its square would soon overflow, so that a weight of 0 still makes it 0."""
    return jnp.exp(jnp.minimum(exponent, 0.4 * jnp.log(jnp.finfo(exponent.dtype).max)))


def _by_column(function: Callable[[Array], Array], values: Float[Array, "n *k"], cells: int) -> Float[Array, "n *k"]:
    """A large table is filled for one column at a time."""
    columns = jnp.reshape(values, (len(values), -1)).T
    sums = jax.vmap(function)(columns) if len(columns) * cells <= _CELLS_AT_ONCE else lax.map(function, columns)
    return sums.T.reshape(values.shape)


def _cell(level: Int[Array, "..."], position: Int[Array, "..."], rows: int) -> Int[Array, "..."]:
    """Sums run backwards, so the halves before a cut, whose spans reach forwards, are stored mirrored."""
    start = position >> level << level
    mirrored = start + jnp.minimum(start + (1 << level), rows) - 1 - position
    return level * rows + jnp.where((position >> level) & 1 == 0, mirrored, position)


def _table(first: Int[Array, " n"], last: Int[Array, " n"]) -> tuple[Array, Array, Array]:
    """`read_at`, `stratum_ends` and `records`, for rows at risk from position `first` to the tie at `last`."""
    rows = len(first)
    levels = jnp.arange(max(1, (rows - 1).bit_length()), dtype=jnp.int32)[:, None]
    ends = jnp.arange(1, rows + 1, dtype=jnp.int32)
    cut, nowhere = jnp.maximum(31 - lax.clz(first ^ last), 0), len(levels) * rows
    before = jnp.where(first <= last, _cell(cut, first, rows), nowhere)
    after = jnp.where(first < last, _cell(cut, last, rows), nowhere)
    half_ends = (ends >> levels << levels == ends) | (ends == rows)
    return _cell(levels, last, rows), half_ends.ravel(), jnp.stack([before, after])


@jax.jit
def risk_sets(
    time: Float[Array, " n"], *, strata: Int[Array, " n"] | None = None, entry: Float[Array, " n"] | None = None
) -> RiskSets:
    """Sort once for any number of risk-set sums. Two times are tied only when they are equal."""
    order = argsort(time, strata)
    time, strata = time[order], None if strata is None else strata[order]
    first_tied = first_of_run(run_starts(time, strata))
    if entry is None:
        stratum_ends = None if strata is None else jnp.roll(run_starts(strata), -1)
        return RiskSets(order, first_tied, first_tied, stratum_ends, None)
    # The sort is stable, so an entry comes after the exits that it ties with, and misses their risk set.
    merged = argsort(jnp.concatenate([time, entry[order]]), None if strata is None else jnp.tile(strata, 2))
    exits_before = jnp.zeros_like(merged).at[merged].set(cumulative_sum((merged < len(time)).astype(merged.dtype)))
    return RiskSets(order, first_tied, *_table(exits_before[len(time) :], first_tied))
