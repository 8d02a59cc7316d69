"""Exact, stable sorting, several times faster on the CPU than `jnp.argsort`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Real, UInt64

from jaxsemi_kernels.for_numpy import like, numpy_kernel
from jaxsemi_kernels.scans import cumulative_sum

_WORTH_A_LOOK = 100_000  # keys, from which it pays to check whether they are sorted already


def _numpy_argsort(keys: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
    return np.lexsort([keys] if groups is None else [keys, groups])


def _like_positions(values: Real[Array, "*n"]) -> Int[Array, "*n"]:
    return like(values.shape, jnp.int32)


@numpy_kernel(_like_positions, work=lambda keys: 100 * keys.size, on_numpy=_numpy_argsort)
@jax.jit
def argsort(keys: Real[Array, " n"], groups: Int[Array, " n"] | None = None) -> Int[Array, " n"]:
    """The stable order of `keys`; within `groups`, which come in ascending order, if those are given."""
    keys = lax.stop_gradient(keys)
    if groups is not None and groups.dtype.kind not in "iu":
        order = argsort(keys)
        return order[argsort(groups[order])]
    columns = [keys] if groups is None else [groups, keys]

    def exact(order: Array) -> Array:
        return lax.sort((*(column[order] for column in columns), order), num_keys=len(columns))[-1]

    size = len(keys)
    if jnp.result_type(float) != jnp.float64:
        return exact(jnp.arange(size, dtype=jnp.int32))

    # One array of integers sorts far faster than pairs, so the row number replaces each key's last bits.
    low_bits = jnp.uint64((1 << size.bit_length()) - 1)
    packed = (_ascending_bits(keys, groups) & ~low_bits) | jnp.arange(size, dtype=jnp.uint64)
    sort = functools.partial(lax.sort, is_stable=False)
    packed = sort(packed) if size < _WORTH_A_LOOK else _only_if((packed[1:] < packed[:-1]).any(), sort, packed)
    order = (packed & low_bits).astype(jnp.int32)

    # Keys that differ only in the bits that were lost need the slow sort.
    descends = jnp.asarray(False)
    for column in reversed(columns):
        ordered = column[order]
        descends = jnp.where(ordered[1:] == ordered[:-1], descends, ordered[1:] < ordered[:-1])
    return _only_if(descends.any(), exact, order)


def _ascending_bits(keys: Real[Array, " n"], groups: Int[Array, " n"] | None) -> UInt64[Array, " n"]:
    """Integers in the order of the keys. The groups take as many of the leading bits as they need."""
    bits = lax.bitcast_convert_type(keys.astype(jnp.float64), jnp.uint64)
    ascending = jnp.where(keys < 0, ~bits, bits | jnp.uint64(1 << 63))
    if groups is None or not len(groups):
        return ascending
    codes = groups.astype(jnp.uint64) - groups.min().astype(jnp.uint64)
    unused = lax.clz(codes.max())
    return (codes << unused) | (ascending >> (64 - unused))


def _only_if(needed: Bool[Array, ""], step: Callable[[Array], Array], values: Array) -> Array:
    """Unlike `cond`, a loop skips the step under `vmap` too."""
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), step(s[1])), (needed, values))[1]


def _numpy_rank_among(values: np.ndarray, knots: np.ndarray, side: Any = "left", method: str = "") -> np.ndarray:
    return np.searchsorted(knots, values, side)


@numpy_kernel(_like_positions, work=lambda values: 50 * values.size, on_numpy=_numpy_rank_among)
def rank_among(
    values: Real[Array, "*t"], knots: Real[Array, " n"], side: str = "left", method: str = "scan"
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
    return jnp.zeros_like(order).at[order].set(cumulative_sum(run_starts(labels[order]).astype(order.dtype)) - 1)


def extremes(values: Real[Array, "n *k"]) -> tuple[Real[Array, "*k"], Real[Array, "*k"]]:
    """The least and greatest down the first axis, with a derivative that is safe under `jit`.

    That of `min` looks for the entry equal to the result. XLA may round the two differently, which gives 0/0.
    """
    least, greatest = jnp.take_along_axis(values, jnp.stack([values.argmin(axis=0), values.argmax(axis=0)]), axis=0)
    return least, greatest
