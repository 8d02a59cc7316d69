"""How much of a subject each row is, when follow-up may be split into several rows.

Data with late entry say so by a property `spells`. A row that enters just as a censored row of its cluster leaves
carries on that row's follow-up, and is no new subject. So a count of subjects is the same however rows are split.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi_kernels import argsort
from jaxsemi_kernels.sorting import first_of_run, run_starts


class Spells(NamedTuple):
    """Each row is at risk on (entry, exit], and `failed` is not 0 if it ends in an event."""

    entry: Float[ArrayLike, " n"]
    exit: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]


def _spells(node: Any) -> Spells | None:
    spells = getattr(node, "spells", None)
    return spells if isinstance(spells, Spells) else None


def spells_in(data: Data) -> Spells | None:
    """Those of the first part of the data that has any."""
    parts = jax.tree.leaves(data, is_leaf=lambda node: _spells(node) is not None)
    return next((spells for spells in map(_spells, parts) if spells is not None), None)


def new_subjects(spells: Spells, clusters: Int[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """1 for a row that begins a follow-up, and 0 for one that carries on. Rows that enter together share the sum."""
    rows = len(weights)
    times = jnp.concatenate([jnp.asarray(spells.entry, float), jnp.asarray(spells.exit, float)])
    owners = jnp.tile(jnp.asarray(clusters, jnp.int32), 2)
    order = argsort(times, owners)
    # A moment is one time in one cluster.
    moments = jnp.zeros_like(order).at[order].set(first_of_run(run_starts(times[order], owners[order])))
    of_entry, of_exit = moments[:rows], moments[rows:]
    entering = jnp.zeros(2 * rows).at[of_entry].add(weights)[of_entry]
    leaving = jnp.zeros(2 * rows).at[of_exit].add(weights * (jnp.asarray(spells.failed) == 0))[of_entry]
    return jnp.where(entering > leaving, 1 - leaving / jnp.where(entering > 0, entering, 1), 0)
