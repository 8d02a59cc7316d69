"""Dealing independent units into folds. A unit is a cluster, or else a row."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxsemi.engine.sampling import Sampling
from jaxsemi_kernels.sorting import argsort


def shuffled(present: Bool[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    """The positions that are `present` in a random order, and then the others."""
    draws = jax.random.uniform(key, present.shape)
    # The k-th of those present takes the k-th draw, so that the absent do not change the order.
    rank = jnp.cumsum(present) - 1
    return argsort(jnp.where(present, draws[rank], 1))


def deal(sampling: Sampling, folds: int, key: PRNGKeyArray | None = None) -> Int[Array, " n"]:
    """Each row's fold. Units are dealt in turn: in their own order, or with a `key` in a random one."""
    positions = jnp.arange(len(sampling.weights))
    unit_of_row = positions if sampling.clusters is None else sampling.clusters
    if key is None:
        return unit_of_row % folds
    has_weight = jnp.zeros(len(positions), bool).at[unit_of_row].max(sampling.case_weights != 0)
    turn_of_unit = jnp.zeros_like(positions).at[shuffled(has_weight, key)].set(positions)
    return turn_of_unit[unit_of_row] % folds
