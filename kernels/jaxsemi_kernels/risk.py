"""Sums over risk sets in O(n log n), with ties, strata and late entry. Nothing is subtracted, so no digits are lost.

Without late entry a risk set is a running sum from the last row back. With it, each row is at risk over a span of the
sorted times, and the sums go through a table from `span_tables.py`. With many rows, the whole blocks of times inside a
span go to a second, coarse table, which keeps both tables small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.scans import cumulative_max, cumulative_sum, recurrence
from jaxsemi_kernels.shortcuts import may_take_shortcuts, provided
from jaxsemi_kernels.sorting import argsort, first_of_run, run_starts
from jaxsemi_kernels.span_tables import block_numbers, coarse_table, fine_table, span_table

_CELLS_AT_ONCE = 2**22  # 32 MB of floats; a larger table is filled for one column at a time
_MOST_IN_ONE_TABLE = 4096  # rows; two tables make a longer program, which pays only when one would be large
_ABSENT = -1e30  # the index of a row that does not count; finite, since the difference of two infinities is NaN
_EXPONENT_SHARE = 0.4  # of the largest exponent; under a half, so that the square of the result is finite too
_MODERATE_INDEX = 50  # the fifth power of a ratio of two such risks is still far from overflowing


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
    records: Int[Array, "2 n+blocks"] | None
    """With late entry, the cells that hold each row, and each sum of `coarse`. Otherwise the cells are the rows."""
    coarse: "RiskSets | None" = None
    """Who is at risk throughout each block of times."""

    def sort(self, rows: PyTree) -> PyTree:
        """Put arrays in order of stratum, then time."""
        return jax.tree.map(lambda column: column[self.order], rows)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows at risk at its time."""
        if self.records is None:
            return cumulative_sum(values, restart=self.stratum_ends, reverse=True)[self.read_at]
        return self.relative(jnp.zeros(len(values)), jnp.ones(len(values), bool)).at_risk(values)

    def while_at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows in whose risk set it is: `at_risk` transposed."""
        _, transposed = jax.vjp(self.at_risk, values)
        (sums,) = transposed(values)
        return sums

    def relative(self, index: Float[Array, " n"], present: Bool[Array, " n"]) -> "RelativeRisks":
        """Sums weighted by exp(`index`), which neither overflow nor underflow. `present` marks the rows that count."""
        if may_take_shortcuts() and self.records is None:
            return self._unshifted(index, present)
        counted = jnp.where(present, lax.stop_gradient(index), _ABSENT)
        coarse = None
        if self.coarse is not None:  # each block's sum joins the rows, with its shift for an index
            coarse = self.coarse.relative(index, present)
            index = jnp.append(index, coarse.shift)
            counted = jnp.append(counted, coarse.shift)
        highest = _highest_in_cells(self, counted, index.dtype)
        carried = jnp.exp(jnp.append(highest[1:], _ABSENT) - highest)
        if self.stratum_ends is not None:
            carried = jnp.where(self.stratum_ends, 0, carried)
        if self.records is None:
            entering = bounded_exp(index - highest)
            shift = highest[self.read_at]
            leaving = None
        else:
            entering = bounded_exp(index - highest[self.records])
            shift = highest[self.read_at].max(axis=0)
            leaving = jnp.exp(highest[self.read_at] - shift)
        return RelativeRisks(self, shift, entering, carried, leaving, coarse)

    def _unshifted(self, index: Float[Array, " n"], present: Bool[Array, " n"]) -> "RelativeRisks":
        """`relative` as a shortcut, with every shift 0. It is as exact if no index is far from 0."""
        is_moderate = (jnp.abs(lax.stop_gradient(index)) <= _MODERATE_INDEX) | ~present
        shift = provided(is_moderate, jnp.zeros((), index.dtype), instead_of="the guard against overflow")
        carried = jnp.ones(len(index), bool) if self.stratum_ends is None else ~self.stratum_ends
        return RelativeRisks(self, jnp.full_like(index, shift), bounded_exp(index - shift), carried, None, None)

    def tied(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows that share its stratum and time."""
        return jnp.zeros_like(values).at[self.first_tied].add(values)[self.first_tied]

    def tied_before(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """For each row, the sum of `values` over the tied rows that come before it."""
        return cumulative_sum(values, restart=self.first_tied == jnp.arange(len(values))) - values


def _highest_in_cells(risk: RiskSets, index: Float[Array, " n"], dtype: np.dtype) -> Float[Array, " cells"]:
    """The greatest index among the rows in each cell's running sum."""
    if risk.records is None:
        added = index
    else:
        added = jnp.full(risk.read_at.size, _ABSENT, dtype).at[risk.records].max(index, mode="drop")
    return cumulative_max(added, restart=risk.stratum_ends, reverse=True)


class RelativeRisks(NamedTuple):
    """Risk sets in which row j weighs exp(index_j − shift_i).

    Each cell is held in units of its own greatest row: a running form of the log-sum-exp shift.
    """

    risk: RiskSets
    shift: Float[Array, " n"]
    """The greatest index in each row's risk set. It has no derivative, since it cancels from every ratio."""
    entering: Float[Array, "*records n"]
    """Each row's weight, in the units of the cell to which it is added."""
    carried: Float[Array, " cells"] | Bool[Array, " cells"]
    """What converts the next cell's sum to each cell's units; 0 where a running sum begins."""
    leaving: Float[Array, "levels n"] | None
    """With late entry, what converts each cell that a row reads to units of exp(shift)."""
    coarse: "RelativeRisks | None"

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row i, Σ values_j exp(index_j − shift_i) over the rows j at risk at its time."""
        risk = self.risk
        if risk.records is None:
            return recurrence(self.carried, (self.entering * values.T).T, reverse=True)[risk.read_at]
        columns = jnp.reshape(values, (len(values), -1)).T
        if len(columns) * risk.read_at.size <= _CELLS_AT_ONCE:
            sums = jax.vmap(self.through_table)(columns)
        else:
            sums = lax.map(self.through_table, columns)
        return sums.T.reshape(values.shape)

    def through_table(self, column: Float[Array, " n"]) -> Float[Array, " n"]:
        """`at_risk` for one column, with late entry."""
        if self.coarse is not None:
            column = jnp.append(column, self.coarse.through_table(column))
        added = jnp.zeros_like(self.carried).at[self.risk.records].add(self.entering * column, mode="drop")
        cells = recurrence(self.carried, added, reverse=True)
        return jnp.sum(self.leaving * cells[self.risk.read_at], axis=0)


def bounded_exp(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp, stopped where its square would soon overflow, so that a weight of 0 still makes it 0."""
    return jnp.exp(jnp.minimum(exponent, _EXPONENT_SHARE * jnp.log(jnp.finfo(exponent.dtype).max)))


def sums_over_spans(
    values: Float[Array, "n k"], first: Int[Array, " n"], last: Int[Array, " n"], size: int
) -> Float[Array, "size k"]:
    """At each of the places 0, ..., `size` − 1, the sum of the rows whose span from `first` to `last` holds it."""
    places = jnp.arange(size, dtype=jnp.int32)
    table = span_table(first, last, places)
    added = jnp.zeros((table.read_at.size, values.shape[1])).at[table.records].add(values, mode="drop")
    return cumulative_sum(added, restart=table.half_ends, reverse=True)[table.read_at].sum(axis=0)


def _exits_before(
    entry: Float[Array, " n"], time: Float[Array, " n"], strata: Int[Array, " n"] | None
) -> Int[Array, " n"]:
    """For each of the sorted rows, how many come no later than its entry. That is where its span begins."""
    rows = len(time)
    # The sort is stable, so an entry comes after the exits that it ties with, and misses their risk set.
    merged = argsort(jnp.concatenate([time, entry]), None if strata is None else jnp.tile(strata, 2))
    exits_so_far = cumulative_sum((merged < rows).astype(merged.dtype))
    return jnp.zeros_like(merged).at[merged].set(exits_so_far)[rows:]


@jax.jit
@with_standard_promotion
def risk_sets(
    time: Float[Array, " n"], *, strata: Int[Array, " n"] | None = None, entry: Float[Array, " n"] | None = None
) -> RiskSets:
    """Sort once for any number of risk-set sums. Two times are tied only when they are equal."""
    order = argsort(time, strata)
    time = time[order]
    strata = None if strata is None else strata[order]
    first_tied = first_of_run(run_starts(time, strata))
    if entry is None:
        stratum_ends = None if strata is None else jnp.roll(run_starts(strata), -1)
        return RiskSets(order, first_tied, first_tied, stratum_ends, None)
    first_at_risk = _exits_before(entry[order], time, strata)
    if len(time) <= _MOST_IN_ONE_TABLE:
        return RiskSets(order, first_tied, *span_table(first_at_risk, first_tied, first_tied))
    blocks = block_numbers(len(time))
    coarse = RiskSets(order, blocks, *coarse_table(first_at_risk, first_tied, blocks))
    return RiskSets(order, first_tied, *fine_table(first_at_risk, first_tied, blocks), coarse)
