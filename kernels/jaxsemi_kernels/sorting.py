"""Exact, stable sorting, several times faster on the CPU than `jnp.argsort`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Real

from jaxsemi_kernels.scans import cumulative_sum

_WORTH_A_LOOK = 100_000  # keys, from which it pays to check whether they are sorted already


@jax.jit
def argsort(keys: Real[Array, " n"], groups: Int[Array, " n"] | None = None) -> Int[Array, " n"]:
    """The stable order of `keys`; within `groups`, which come in ascending order, if those are given."""
    order = _argsort(lax.stop_gradient(keys))
    return order if groups is None else order[_argsort_codes(groups[order])]


def _argsort_codes(codes: Int[Array, " n"]) -> Int[Array, " n"]:
    """Codes of up to 32 bits leave room for the row number, so they need no repair."""
    if jnp.result_type(float) != jnp.float64 or codes.dtype.kind == "f" or codes.dtype.itemsize > 4:
        return _argsort(codes)
    return lax.sort((codes.astype(jnp.int64) << 32) + jnp.arange(len(codes)), is_stable=False).astype(jnp.int32)


def _argsort(keys: Real[Array, " n"]) -> Int[Array, " n"]:
    def exact(order: Array) -> Array:
        return lax.sort((keys[order], order), num_keys=1)[1]

    if jnp.result_type(float) != jnp.float64:
        return exact(jnp.arange(len(keys), dtype=jnp.int32))

    # One array of integers sorts far faster than pairs, so the row number replaces each key's last bits.
    size = len(keys)
    low_bits, sign = jnp.uint64((1 << size.bit_length()) - 1), jnp.uint64(1 << 63)
    bits = lax.bitcast_convert_type(keys.astype(jnp.float64), jnp.uint64)
    ascending = jnp.where(keys < 0, ~bits, bits | sign)
    packed = (ascending & ~low_bits) | jnp.arange(size, dtype=jnp.uint64)
    sort = functools.partial(lax.sort, is_stable=False)
    packed = sort(packed) if size < _WORTH_A_LOOK else _only_if((packed[1:] < packed[:-1]).any(), sort, packed)
    order = (packed & low_bits).astype(jnp.int32)

    # Keys that differ only in those bits need the slow sort.
    ordered = keys[order]
    return _only_if((ordered[1:] < ordered[:-1]).any(), exact, order)


def _only_if(needed: Bool[Array, ""], step: Callable[[Array], Array], values: Array) -> Array:
    """Unlike `cond`, a loop skips the step under `vmap` too."""
    return lax.while_loop(lambda s: s[0], lambda s: (jnp.asarray(False), step(s[1])), (needed, values))[1]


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
