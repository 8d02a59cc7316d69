"""How much of a subject each row is, when follow-up may be split into several rows.

Data with late entry say so by a property `spells`. A row that enters just as a censored row of its cluster leaves
carries on that row's follow-up, and is no new subject. So a count of subjects is the same however rows are split.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.sampling import Sampling
from jaxsemi_kernels import argsort
from jaxsemi_kernels.sorting import first_of_run, run_starts


class Spells(NamedTuple):
    """Each row is at risk on (entry, exit], and `failed` is not 0 if it ends in an event."""

    entry: Float[ArrayLike, " n"]
    exit: Float[ArrayLike, " n"]
    failed: Float[ArrayLike, " n"]


def _spells(node: Tree) -> Spells | None:
    spells = getattr(node, "spells", None)
    return spells if isinstance(spells, Spells) else None


def spells_in(data: Data) -> Spells | None:
    """Those of the first part of the data that has any."""
    parts = jax.tree.leaves(data, is_leaf=lambda node: _spells(node) is not None)
    for part in parts:
        spells = _spells(part)
        if spells is not None:
            return spells
    return None


def subjects_by_row(data: Data, sampling: Sampling) -> Float[Array, " n"]:
    """What each row adds to its cluster's size, per unit of weight: 1, unless it carries on another's follow-up."""
    spells = spells_in(data)
    if spells is None or sampling.clusters is None:
        return jnp.ones_like(sampling.weights)
    return new_subjects(spells, sampling.clusters, sampling.case_weights)


def new_subjects(spells: Spells, clusters: Int[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """1 for a row that begins a follow-up, and 0 for one that carries on.

    If more weight enters a cluster at some time than leaves it censored, the entering rows share the excess.
    """
    rows = len(weights)
    times = jnp.concatenate([jnp.asarray(spells.entry, float), jnp.asarray(spells.exit, float)])
    owners = jnp.tile(jnp.asarray(clusters, jnp.int32), 2)
    order = argsort(times, owners)
    # A moment is one time in one cluster.
    moments = jnp.zeros_like(order).at[order].set(first_of_run(run_starts(times[order], owners[order])))
    of_entry = moments[:rows]
    of_exit = moments[rows:]
    entering = jnp.zeros(2 * rows).at[of_entry].add(weights)[of_entry]
    leaving = jnp.zeros(2 * rows).at[of_exit].add(weights * (jnp.asarray(spells.failed) == 0))[of_entry]
    return jnp.where(entering > leaving, 1 - leaving / jnp.where(entering > 0, entering, 1), 0)
