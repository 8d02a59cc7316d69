"""Exact, stable sorting, several times faster on the CPU than `jnp.argsort`."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Real, UInt64

from jaxsemi_kernels.for_numpy import like, numpy_kernel
from jaxsemi_kernels.scans import cumulative_sum
from jaxsemi_kernels.shortcuts import may_take_shortcuts, provided
from jaxsemi_kernels.sorting_network import sort_whole_numbers

_WORTH_A_LOOK = 100_000  # keys, from which it pays to check whether they are sorted already
_SELDOM_NEARLY_TIED = 1000  # keys; up to here, fewer than one in a million random samples needs the exact sort

# Roughly what each takes on NumPy, for one value.
_SORT_NANOSECONDS = 100
_SEARCH_NANOSECONDS = 50

Side = Literal["left", "right"]


def _numpy_argsort(keys: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    return np.lexsort([keys] if groups is None else [keys, groups])


def _like_positions(values: Real[Array, "*n"]) -> Int[Array, "*n"]:
    return like(values.shape, jnp.int32)


@numpy_kernel(_like_positions, work=lambda keys: _SORT_NANOSECONDS * keys.size, on_numpy=_numpy_argsort)
@jax.jit
def argsort(keys: Real[Array, " n"], groups: Int[Array, " n"] | None = None) -> Int[Array, " n"]:
    """The stable order of `keys`; within `groups`, which come in ascending order, if those are given."""
    keys = lax.stop_gradient(keys)
    if groups is not None and groups.dtype.kind not in "iu":
        order = argsort(keys)
        return order[argsort(groups[order])]
    columns = [keys] if groups is None else [groups, keys]

    def exact(order: Array) -> Array:
        reordered = [column[order] for column in columns]
        return lax.sort((*reordered, order), num_keys=len(columns))[-1]

    if jnp.result_type(float) != jnp.float64:  # there are no 64-bit integers to pack the keys in
        return exact(jnp.arange(len(keys), dtype=jnp.int32))
    order = _order_by_leading_bits(keys, groups)
    is_wrong = _is_out_of_order(columns, order)
    if may_take_shortcuts() and len(keys) <= _SELDOM_NEARLY_TIED:
        return provided(~is_wrong, order, instead_of="the exact sort")
    return _only_if(is_wrong, exact, order)


def _order_by_leading_bits(keys: Real[Array, " n"], groups: Int[Array, " n"] | None) -> Int[Array, " n"]:
    """The order of the keys, except among those that differ only in their last bits.

    One array of integers sorts far faster than pairs, so the row number takes the place of those bits.
    """
    size = len(keys)
    low_bits = jnp.uint64((1 << size.bit_length()) - 1)
    packed = (_ascending_bits(keys, groups) & ~low_bits) | jnp.arange(size, dtype=jnp.uint64)
    # Only a study has the batch that the network needs. Elsewhere the trace must stay as pickled fits know it.
    sort = sort_whole_numbers if may_take_shortcuts() else functools.partial(lax.sort, is_stable=False)
    if size < _WORTH_A_LOOK:
        ascending = sort(packed)
    else:
        ascending = _only_if((packed[1:] < packed[:-1]).any(), sort, packed)
    return (ascending & low_bits).astype(jnp.int32)


def _is_out_of_order(columns: list[Real[Array, " n"]], order: Int[Array, " n"]) -> Bool[Array, ""]:
    """Whether some row should come before the one above it. Each column breaks the ties of the one before."""
    descends = jnp.asarray(False)
    for column in reversed(columns):
        ordered = column[order]
        descends = jnp.where(ordered[1:] == ordered[:-1], descends, ordered[1:] < ordered[:-1])
    return descends.any()


def _ascending_bits(keys: Real[Array, " n"], groups: Int[Array, " n"] | None) -> UInt64[Array, " n"]:
    """Integers in the order of the keys. The groups take as many of the leading bits as they need."""
    bits = lax.bitcast_convert_type(keys.astype(jnp.float64), jnp.uint64)
    # As in a radix sort of floats: negative numbers have every bit flipped, and the rest only the sign bit.
    ascending = jnp.where(keys < 0, ~bits, bits | jnp.uint64(1 << 63))
    if groups is None or not len(groups):
        return ascending
    codes = groups.astype(jnp.uint64) - groups.min().astype(jnp.uint64)
    unused = lax.clz(codes.max())
    return (codes << unused) | (ascending >> (64 - unused))


def _only_if(needed: Bool[Array, ""], step: Callable[[Array], Array], values: Array) -> Array:
    """`step(values)` if needed, as a loop of at most one pass. Under `vmap`, `cond` would always take the step."""

    def take_step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, before = state
        return jnp.asarray(False), step(before)

    _, result = lax.while_loop(lambda state: state[0], take_step, (needed, values))
    return result


def _numpy_rank_among(values: np.ndarray, knots: np.ndarray, side: Side = "left", method: str = "") -> np.ndarray:
    return np.searchsorted(knots, values, side)


@numpy_kernel(_like_positions, work=lambda values: _SEARCH_NANOSECONDS * values.size, on_numpy=_numpy_rank_among)
def rank_among(
    values: Real[Array, "*t"], knots: Real[Array, " n"], side: Side = "left", method: str = "scan"
) -> Int[Array, "*t"]:
    """How many of the sorted `knots` lie below each value; or, for the side "right", not above it."""
    return jnp.searchsorted(knots, values, side=side, method=method)


def run_starts(*sorted_keys: Real[Array, " n"] | None) -> Bool[Array, " n"]:
    """Mark each row that differs from the one before in any key."""
    changes = [key[1:] != key[:-1] for key in sorted_keys if key is not None]
    return jnp.concatenate([jnp.ones(1, bool), jnp.any(jnp.stack(changes), axis=0)])


def first_of_run(starts: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each row, the position at which its run began."""
    return cumulative_sum(jnp.where(starts, jnp.arange(len(starts), dtype=jnp.int32), 0), restart=starts)


def dense_codes(labels: Real[Array, " n"]) -> Int[Array, " n"]:
    """Replace arbitrary labels by their ranks 0, 1, ... among the distinct labels."""
    order = argsort(labels)
    sorted_codes = cumulative_sum(run_starts(labels[order]).astype(order.dtype)) - 1
    return jnp.zeros_like(order).at[order].set(sorted_codes)


def extremes(values: Real[Array, "n *k"]) -> tuple[Real[Array, "*k"], Real[Array, "*k"]]:
    """The least and greatest down the first axis, with a derivative that is safe under `jit`.

    That of `min` looks for the entry equal to the result. XLA may round the two differently, which gives 0/0.
    """
    positions = jnp.stack([values.argmin(axis=0), values.argmax(axis=0)])
    least, greatest = jnp.take_along_axis(values, positions, axis=0)
    return least, greatest
