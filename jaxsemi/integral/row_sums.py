"""Weighted sums over rows whose terms are costly to hold."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, Tree

_ENTRIES_AT_ONCE = 2**19


def sum_rows(term: Callable[[Any], Tree], rows: Data, weights: Float[Array, " n"], width: int) -> Tree:
    """Σ w_i term(row_i), where a term works on about `width` numbers.

    Many rows are taken a block at a time, and recomputed in a reverse pass, so memory does not grow with n × width.
    """

    def block(rows: Data, weights: Array) -> Tree:
        return jax.tree.map(lambda terms: jnp.tensordot(weights, terms, 1), jax.vmap(term)(rows))

    return sum_blocks(block, rows, weights, _ENTRIES_AT_ONCE / width)


def sum_blocks(block: Callable[[Any, Array], Tree], rows: Data, weights: Float[Array, " n"], size: float) -> Tree:
    """Add up `block(rows, weights)` over blocks of at most `size` rows, filled out with rows of weight 0."""
    count = len(weights)
    blocks = min(count, math.ceil(count / size))
    if blocks == 1:
        return block(rows, weights)
    positions = jnp.arange(blocks * math.ceil(count / blocks)).reshape(blocks, -1)
    rows, weights = jax.tree.map(lambda column: jnp.asarray(column)[jnp.minimum(positions, count - 1)], (rows, weights))
    sums = lax.map(lambda each: jax.checkpoint(block)(*each), (rows, jnp.where(positions < count, weights, 0)))
    return jax.tree.map(lambda parts: parts.sum(axis=0), sums)
