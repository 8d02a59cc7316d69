"""Sums over risk sets in O(n log n), with ties, strata and late entry. Nothing is subtracted, so no digits are lost.

Without late entry a risk set is a running sum from the last row back. With it, each row is at risk over a span of the
sorted times. Halve the times again and again: the first cut that falls inside a span splits it into the end of one
half and the start of the next. So a table of running sums towards the cuts, with a level for each halving, holds
every row in two cells, and a risk set is the sum of one cell from each level. With many rows, the whole blocks of times
inside a span go to a second, coarse table, which keeps both tables small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.scans import cumulative_max, cumulative_sum, recurrence
from jaxsemi_kernels.sorting import argsort, first_of_run, run_starts

_CELLS_AT_ONCE = 2**22
_MOST_IN_ONE_TABLE, _BLOCK_LEVEL = 4096, 4  # rows; and blocks hold 2⁴ times
_ABSENT, _NOWHERE = -1e30, 2**31 - 1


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

    def sort(self, rows: PyTree[Any]) -> PyTree[Any]:
        """Put arrays in order of stratum, then time."""
        return jax.tree.map(lambda column: column[self.order], rows)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows at risk at its time."""
        if self.records is None:
            return cumulative_sum(values, restart=self.stratum_ends, reverse=True)[self.read_at]
        return self.relative(jnp.zeros(len(values)), jnp.ones(len(values), bool)).at_risk(values)

    def while_at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row, the sum of `values` over the rows in whose risk set it is: `at_risk` transposed."""
        return jax.vjp(self.at_risk, values)[1](values)[0]

    def relative(self, index: Float[Array, " n"], present: Bool[Array, " n"]) -> "RelativeRisks":
        """Sums weighted by exp(`index`), which neither overflow nor underflow. `present` marks the rows that count."""
        highest, coarse = jnp.where(present, lax.stop_gradient(index), _ABSENT), None
        if self.coarse is not None:
            coarse = self.coarse.relative(index, present)
            index, highest = jnp.append(index, coarse.shift), jnp.append(highest, coarse.shift)
        if self.records is not None:
            highest = jnp.full(self.read_at.size, _ABSENT, index.dtype).at[self.records].max(highest, mode="drop")
        highest = cumulative_max(highest, restart=self.stratum_ends, reverse=True)
        carried = jnp.exp(jnp.append(highest[1:], _ABSENT) - highest)
        carried = carried if self.stratum_ends is None else jnp.where(self.stratum_ends, 0, carried)
        if self.records is None:
            entering, shift, leaving = bounded_exp(index - highest), highest[self.read_at], None
        else:
            entering, shift = bounded_exp(index - highest[self.records]), highest[self.read_at].max(axis=0)
            leaving = jnp.exp(highest[self.read_at] - shift)
        return RelativeRisks(self, shift, entering, carried, leaving, coarse)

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
    coarse: "RelativeRisks | None"

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row i, Σ values_j exp(index_j − shift_i) over the rows j at risk at its time."""
        risk = self.risk
        if risk.records is None:
            return recurrence(self.carried, (self.entering * values.T).T, reverse=True)[risk.read_at]
        columns = jnp.reshape(values, (len(values), -1)).T
        # A large table is filled for one column at a time.
        at_once = len(columns) * risk.read_at.size <= _CELLS_AT_ONCE
        sums = jax.vmap(self.through_table)(columns) if at_once else lax.map(self.through_table, columns)
        return sums.T.reshape(values.shape)

    def through_table(self, column: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.coarse is not None:
            column = jnp.append(column, self.coarse.through_table(column))
        cells = jnp.zeros_like(self.carried).at[self.risk.records].add(self.entering * column, mode="drop")
        cells = recurrence(self.carried, cells, reverse=True)
        return jnp.sum(self.leaving * cells[self.risk.read_at], axis=0)


def bounded_exp(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp, stopped where its square would soon overflow, so that a weight of 0 still makes it 0."""
    return jnp.exp(jnp.minimum(exponent, 0.4 * jnp.log(jnp.finfo(exponent.dtype).max)))


def _cell(level: Any, position: Int[Array, "..."], size: int, forwards: Any = None) -> Int[Array, "..."]:
    """A position's place in its level. Sums run backwards, so a half whose spans reach `forwards` is mirrored."""
    start = position >> level << level
    mirrored = start + jnp.minimum(start + (1 << level), size) - 1 - position
    return jnp.where((position >> level) & 1 == 0 if forwards is None else forwards, mirrored, position)


def _half_ends(levels: Int[Array, "levels 1"], size: int) -> Bool[Array, " cells"]:
    ends = jnp.arange(1, size + 1, dtype=jnp.int32)
    return ((ends >> levels << levels == ends) | (ends == size)).ravel()


def _table(first: Int[Array, " n"], last: Int[Array, " n"], read: Int[Array, " m"], depth: int) -> tuple[Array, ...]:
    """`read_at`, `stratum_ends` and `records` of `depth` levels, for the spans from `first` to `last`."""
    size, levels = len(read), jnp.arange(depth, dtype=jnp.int32)[:, None]
    cut = jnp.maximum(31 - lax.clz(first ^ last), 0)
    before = jnp.where(first <= last, cut * size + _cell(cut, first, size), _NOWHERE)
    after = jnp.where(first < last, cut * size + _cell(cut, last, size), _NOWHERE)
    return levels * size + _cell(levels, read, size), _half_ends(levels, size), jnp.stack([before, after])


def sums_over_spans(
    values: Float[Array, "n k"], first: Int[Array, " n"], last: Int[Array, " n"], size: int
) -> Float[Array, "size k"]:
    """At each of the places 0, ..., `size` − 1, the sum of the rows whose span from `first` to `last` holds it."""
    places = jnp.arange(size, dtype=jnp.int32)
    read_at, ends, records = _table(first, last, places, max(1, (size - 1).bit_length()))
    cells = jnp.zeros((read_at.size, values.shape[1])).at[records].add(values, mode="drop")
    return cumulative_sum(cells, restart=ends, reverse=True)[read_at].sum(axis=0)


def _one_table(order: Array, first: Int[Array, " n"], last: Int[Array, " n"], read: Int[Array, " m"]) -> RiskSets:
    return RiskSets(order, read, *_table(first, last, read, max(1, (len(read) - 1).bit_length())))  # type: ignore[arg-type]


def _two_tables(order: Array, first: Int[Array, " n"], last: Int[Array, " n"]) -> RiskSets:
    """A span over several blocks is the end of one, whole ones, and the start of another: two more levels."""
    rows, level = len(first), _BLOCK_LEVEL
    blocks = jnp.arange(((rows - 1) >> level) + 1, dtype=jnp.int32)
    coarse = _one_table(order, (first >> level) + 1, (last >> level) - 1, blocks)

    def to_block_end(position: Array) -> Array:
        return level * rows + _cell(level, position, rows, forwards=True)

    def from_block_start(position: Array) -> Array:
        return (level + 1) * rows + position

    read_at, ends, records = _table(first, last, last, level)
    read_at = jnp.vstack([read_at, to_block_end(last), from_block_start(last)])
    ends = jnp.append(ends, _half_ends(jnp.full((2, 1), level), rows))
    crossing = (first >> level) < (last >> level)
    records = jnp.where(crossing, jnp.stack([to_block_end(first), from_block_start(last)]), records)
    whole = from_block_start(jnp.minimum((blocks + 1) << level, rows) - 1)
    return RiskSets(order, last, read_at, ends, jnp.hstack([records, jnp.stack([whole, 0 * whole + _NOWHERE])]), coarse)


@jax.jit
@with_standard_promotion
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
    first = exits_before[len(time) :]
    if len(time) <= _MOST_IN_ONE_TABLE:
        return _one_table(order, first, first_tied, first_tied)
    return _two_tables(order, first, first_tied)
