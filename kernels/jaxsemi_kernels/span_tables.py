"""Tables that sum, at each position, the rows whose span of positions holds it. They never subtract.

Halve the positions again and again. The first cut that falls inside a span splits it into the end of one half and the
start of the next. So a table of running sums towards the cuts, with a level for each halving, holds every row in two
cells, and the sum at a position takes one cell from each level. This is a disjoint sparse table, transposed.

The levels lie end to end in one array, and the halves at level k hold 2^k positions. Every running sum goes from the
end of that array backwards, so a half whose spans must be summed forwards is stored mirrored.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

_NOWHERE = 2**31 - 1  # a cell beyond any table, so that what is added to it is dropped
_BLOCK_LEVEL = 4  # blocks hold 2⁴ positions; larger ones would shrink the coarse table but add levels to the fine one


class SpanTable(NamedTuple):
    """Where to add each row, and where to read each sum."""

    read_at: Int[Array, "levels m"]
    """For each position that is wanted, its cell in each level."""
    half_ends: Bool[Array, " cells"]
    """The cells at which a running sum begins."""
    records: Int[Array, "2 n"]
    """The two cells that hold each row."""


def _cell(
    level: int | Int[Array, "..."], position: Int[Array, "..."], size: int, always_mirrored: bool = False
) -> Int[Array, "..."]:
    """A position's place in its level. The half before each cut is mirrored."""
    start = position >> level << level  # of the half that holds the position
    mirrored = start + jnp.minimum(start + (1 << level), size) - 1 - position
    is_mirrored = always_mirrored or ((position >> level) & 1) == 0  # even-numbered halves come before a cut
    return jnp.where(is_mirrored, mirrored, position)


def _half_ends(levels: Int[Array, "levels 1"], size: int) -> Bool[Array, " cells"]:
    """Mark the last cell of each half: every 2^k cells in level k, and the level's own last."""
    ends = jnp.arange(1, size + 1, dtype=jnp.int32)
    divisible = ends >> levels << levels == ends
    return (divisible | (ends == size)).ravel()


def span_table(
    first: Int[Array, " n"], last: Int[Array, " n"], wanted: Int[Array, " m"], depth: int | None = None
) -> SpanTable:
    """The table of the spans from `first` to `last`, among as many positions as are `wanted`.

    By default it has the `depth` that the longest possible span needs.
    """
    size = len(wanted)
    if depth is None:
        depth = max(1, (size - 1).bit_length())
    levels = jnp.arange(depth, dtype=jnp.int32)[:, None]
    cut = jnp.maximum(31 - lax.clz(first ^ last), 0)  # the highest bit in which the two ends differ
    before_cut = jnp.where(first <= last, cut * size + _cell(cut, first, size), _NOWHERE)
    after_cut = jnp.where(first < last, cut * size + _cell(cut, last, size), _NOWHERE)
    read_at = levels * size + _cell(levels, wanted, size)
    return SpanTable(read_at, _half_ends(levels, size), jnp.stack([before_cut, after_cut]))


def block_numbers(size: int) -> Int[Array, " blocks"]:
    """0, 1, ... for the blocks into which that many positions fall."""
    return jnp.arange(((size - 1) >> _BLOCK_LEVEL) + 1, dtype=jnp.int32)


def coarse_table(first: Int[Array, " n"], last: Int[Array, " n"], blocks: Int[Array, " blocks"]) -> SpanTable:
    """The table of the whole blocks that lie strictly inside each span."""
    return span_table((first >> _BLOCK_LEVEL) + 1, (last >> _BLOCK_LEVEL) - 1, blocks)


def fine_table(first: Int[Array, " n"], last: Int[Array, " n"], blocks: Int[Array, " blocks"]) -> SpanTable:
    """The table of what `coarse_table` leaves out, read at each span's `last`.

    A span that crosses blocks is the end of one, some whole ones, and the start of another. Two more levels hold the
    ends and the starts. The sums of the coarse table are added as further rows, one for each block.
    """
    size = len(first)

    def to_block_end(position: Array) -> Array:
        return _BLOCK_LEVEL * size + _cell(_BLOCK_LEVEL, position, size, always_mirrored=True)

    def from_block_start(position: Array) -> Array:
        return (_BLOCK_LEVEL + 1) * size + position

    within = span_table(first, last, last, _BLOCK_LEVEL)
    read_at = jnp.vstack([within.read_at, to_block_end(last), from_block_start(last)])
    half_ends = jnp.append(within.half_ends, _half_ends(jnp.full((2, 1), _BLOCK_LEVEL), size))
    crossing = (first >> _BLOCK_LEVEL) < (last >> _BLOCK_LEVEL)
    of_rows = jnp.where(crossing, jnp.stack([to_block_end(first), from_block_start(last)]), within.records)
    # A block's coarse sum goes in one cell, at the block's last position, so every position in the block reads it.
    whole_block = from_block_start(jnp.minimum((blocks + 1) << _BLOCK_LEVEL, size) - 1)
    of_blocks = jnp.stack([whole_block, 0 * whole_block + _NOWHERE])
    return SpanTable(read_at, half_ends, jnp.hstack([of_rows, of_blocks]))
