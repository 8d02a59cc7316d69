"""Bookkeeping for the variance of a whole curve at once. A unit is a cluster, or a row if there are no clusters.

A unit's influence on the curve at time t is c · b(t), for a few functions b that all units share. The coefficients c
change only when one of the unit's rows enters or leaves, so sums over the units need no array of units by times.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsemi_kernels import argsort, cumulative_sum
from jaxsemi_kernels.sorting import run_starts


class UnitPaths(NamedTuple):
    """Every change in the coefficients c, listed unit by unit and in time order. Each row makes two."""

    units: Int[Array, " 2n"]
    """Whose coefficients change."""
    places: Int[Array, " 2n"]
    """When they change, as a position among some sorted times."""
    changes: Float[Array, "2n k"]
    coefficients: Float[Array, "2n k"]
    """The unit's c after the change."""

    @classmethod
    def of(
        cls,
        entering: Float[Array, "n k"],
        leaving: Float[Array, "n k"],
        entered: Int[Array, " n"],
        left: Int[Array, " n"],
        clusters: Int[Array, " n"] | None,
    ) -> "UnitPaths":
        """Each row changes its unit's c by `entering` at the place `entered`, and by `leaving` at the place `left`."""
        rows = len(entering)
        changes = jnp.stack([entering, leaving], axis=1).reshape(2 * rows, -1)
        places = jnp.stack([entered, left], axis=1).ravel()
        units = jnp.repeat(jnp.arange(rows) if clusters is None else clusters, 2)
        if clusters is not None:
            order = argsort(places.astype(float), units.astype(jnp.int32))
            changes = changes[order]
            places = places[order]
            units = units[order]
        return cls(units, places, changes, cumulative_sum(changes, restart=run_starts(units)))

    def next_places(self, end: int) -> Int[Array, " 2n"]:
        """For each change, the place of the same unit's next change, or `end` if there is none."""
        is_last = jnp.roll(run_starts(self.units), -1)
        return jnp.where(is_last, end, jnp.roll(self.places, -1))
