"""The scans of `scans.py` for devices with many threads, where a pass over memory costs more than arithmetic.

They run along the last axis. An a that is shared is never broadcast.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Shaped

Step = Callable[[Array, Array, Array], Array]
"""y_i from y_{i-1}, a_i and b_i."""
Factors = Shaped[Array, "*#batch n"]
Terms = Shaped[Array, "*batch n"]

_BLOCK = 24
"""Every entry takes this many additions. Two levels of blocks then hold 576 rows, and five hold millions."""


def _padded(values: Shaped[Array, "*batch n"], before: int, after: int) -> Shaped[Array, "*batch m"]:
    """With zeros. A negative count removes entries."""
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)])


def in_a_tree(a: Factors, b: Terms, *, reverse: bool, step: Step) -> Terms:
    """Any recurrence, as in Blelloch (1990), "Prefix sums and their applications"."""

    def compose(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        earlier_a, earlier_b = earlier
        later_a, later_b = later
        # A factor of 0 also cuts off an earlier factor that is not finite.
        both_a = jnp.where(later_a == 0, later_a, earlier_a * later_a)
        return both_a, step(earlier_b, later_a, later_b)

    _, totals = lax.associative_scan(compose, (a, b), reverse=reverse, axis=b.ndim - 1)
    return totals


def _sums_in_blocks(carries: Bool[Array, "*#batch n"], b: Terms) -> Terms:
    """Each entry adds up its own part of its block, which XLA fuses with whatever reads the result."""
    length = b.shape[-1]
    size = min(length, _BLOCK)

    def in_blocks(values: Shaped[Array, "*batch n"]) -> Shaped[Array, "*batch blocks size"]:
        return _padded(values, 0, -length % size).reshape(*values.shape[:-1], -1, size)

    places = jnp.arange(size, dtype=jnp.int8)
    is_so_far = places <= places[:, None]
    last_restart = jnp.where(is_so_far & ~in_blocks(carries)[..., None, :], places, -1).max(axis=-1)
    is_counted = is_so_far & (places >= last_restart[..., None])
    sums = jnp.where(is_counted, in_blocks(b)[..., None, :], 0).sum(axis=-1, dtype=b.dtype)
    if length > size:
        reaches_back = last_restart < 0
        at_block_ends = _sums_in_blocks(reaches_back[..., -1], sums[..., -1])
        before_block = _padded(at_block_ends, 1, -1)[..., None]
        sums = jnp.where(reaches_back, before_block + sums, sums)
    return sums.reshape(*b.shape[:-1], -1)[..., :length]


def running_sums(carries: Bool[Array, "*#batch n"], b: Terms, *, reverse: bool) -> Terms:
    """The recurrence when every factor is 1 or 0. It takes fewer kernels than the tree."""
    if not b.size:
        return b
    if reverse:
        return _sums_in_blocks(carries[..., ::-1], b[..., ::-1])[..., ::-1]
    return _sums_in_blocks(carries, b)
