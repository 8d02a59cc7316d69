"""Weighted sums over rows whose terms are costly to hold."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, DataRow

_ENTRIES_AT_ONCE = 2**19
"""4 MB of floats in a block. Smaller blocks save memory, and larger ones save passes of the loop."""

Sum = TypeVar("Sum")


def sum_rows(term: Callable[[DataRow], Sum], rows: Data, weights: Float[Array, " n"], width: int) -> Sum:
    """Σ w_i term(row_i), where a term works on about `width` numbers.

    Many rows are taken a block at a time, and recomputed in a reverse pass, so memory does not grow with n × width.
    """

    def sum_block(rows: Data, weights: Float[Array, " b"]) -> Sum:
        return jax.tree.map(lambda terms: jnp.tensordot(weights, terms, 1), jax.vmap(term)(rows))

    return sum_blocks(sum_block, rows, weights, _ENTRIES_AT_ONCE / width)


def sum_blocks(block: Callable[[Data, Array], Sum], rows: Data, weights: Float[Array, " n"], size: float) -> Sum:
    """Add up `block(rows, weights)` over blocks of at most `size` rows, filled out with rows of weight 0."""
    count = len(weights)
    blocks = min(count, math.ceil(count / size))
    if blocks == 1:
        return block(rows, weights)
    positions = jnp.arange(blocks * math.ceil(count / blocks)).reshape(blocks, -1)

    def in_blocks(column: Array) -> Array:
        return jnp.asarray(column)[jnp.minimum(positions, count - 1)]

    block_rows = jax.tree.map(in_blocks, rows)
    block_weights = jnp.where(positions < count, in_blocks(weights), 0)
    sums = lax.map(lambda each: jax.checkpoint(block)(*each), (block_rows, block_weights))
    return jax.tree.map(lambda parts: parts.sum(axis=0), sums)
