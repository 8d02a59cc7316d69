"""Cumulative operations down the first axis, optionally restarting at the start of each segment."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped


def _accumulate(
    combine: Callable[[Array, Array], Array], identity: int, values: Array, restart: Array | None, reverse: bool
) -> Array:
    if restart is not None:
        restart = restart.reshape(restart.shape + (1,) * (values.ndim - 1))

    def extend(total: Array, value: Array, fresh: Array | None) -> Array:
        return combine(total if fresh is None else jnp.where(fresh, identity, total), value)

    def in_sequence(values: Array) -> Array:
        initial = jnp.full_like(values, identity, shape=values.shape[1:])
        return lax.scan(lambda total, row: (extend(total, *row),) * 2, initial, (values, restart), reverse=reverse)[1]

    def in_parallel(values: Array) -> Array:
        def merge(left: tuple, right: tuple) -> tuple:
            return extend(left[0], *right), None if restart is None else left[1] | right[1]

        return lax.associative_scan(merge, (values, restart), reverse=reverse)[0]

    # A loop is several times faster on the CPU, and far slower on a GPU.
    return lax.platform_dependent(values, cpu=in_sequence, default=in_parallel)


@partial(jax.jit, static_argnames="reverse")
def cumulative_sum(
    values: Shaped[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None, reverse: bool = False
) -> Shaped[Array, "n *k"]:
    """Running sums. `restart` marks the rows that begin a segment, in the direction of travel."""
    return _accumulate(jnp.add, 0, values, restart, reverse)


@jax.jit
def cumulative_product(
    values: Float[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None
) -> Float[Array, "n *k"]:
    """Running products, whose derivative stays finite at a factor of 0."""
    return _accumulate(jnp.multiply, 1, values, restart, False)


@jax.jit
def cumulative_max(values: Shaped[Array, "n *k"]) -> Shaped[Array, "n *k"]:
    """Running maxima of values that are not negative."""
    return _accumulate(jnp.maximum, 0, values, None, False)
