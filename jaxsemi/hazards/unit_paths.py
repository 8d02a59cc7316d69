"""Variances of a whole curve at once. A unit is a cluster, or else a row.

A unit's influence on the curve at t is c · b(t), for a few functions b that all units share. The coefficients c change
only when one of the unit's rows enters or leaves, so sums over the units need no array of units by times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsemi_kernels import argsort, cumulative_sum
from jaxsemi_kernels.sorting import run_starts


class UnitPaths(NamedTuple):
    """Every change of c, unit by unit and in time order; and the value of c that it leaves."""

    units: Int[Array, " 2n"]
    places: Int[Array, " 2n"]
    changes: Float[Array, "2n k"]
    coefficients: Float[Array, "2n k"]

    @classmethod
    def of(
        cls,
        entering: Float[Array, "n k"],
        leaving: Float[Array, "n k"],
        entered: Int[Array, " n"],
        left: Int[Array, " n"],
        clusters: Int[Array, " n"] | None,
    ) -> "UnitPaths":
        """Each row changes c by `entering` at the place `entered`, and by `leaving` at the place `left`."""
        rows = len(entering)
        changes = jnp.stack([entering, leaving], axis=1).reshape(2 * rows, -1)
        places = jnp.stack([entered, left], axis=1).ravel()
        units = jnp.repeat(jnp.arange(rows) if clusters is None else clusters, 2)
        if clusters is not None:
            in_turn = argsort(places.astype(float), units.astype(jnp.int32))
            changes, places, units = changes[in_turn], places[in_turn], units[in_turn]
        return cls(units, places, changes, cumulative_sum(changes, restart=run_starts(units)))

    def next_places(self, end: int) -> Int[Array, " 2n"]:
        """Where each value of c gives way to the unit's next, or else the `end`."""
        is_last = jnp.roll(run_starts(self.units), -1)
        return jnp.where(is_last, end, jnp.roll(self.places, -1))
