"""Grids for an unseen variable, and the masses that a working law puts on their nodes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

Coordinates = tuple[Float[Array, "..."], ...]
"""An array for each coordinate. Unstacked, each term under `vmap` is computed only along the axes that it varies on."""

LEAST_NODES = 8
"""Along each unseen variable. Fewer could span only a few error SDs, so they are taken for a mistake."""
MOST_NODES = {1: 400, 2: 32}
"""Along each unseen variable, by their number. A solve's time grows as the cube of the number of nodes in all."""

_UNIFORM_SHARE = 0.02
"""Enough to keep every mass away from 0, and too little to cost much precision."""


def tensor(axes: Sequence[Array]) -> Coordinates:
    """Every combination of one value from each axis, with the first changing slowest."""
    return tuple(each.ravel() for each in jnp.meshgrid(*axes, indexing="ij"))


def mixed_with_uniform(masses: Float[Array, " s"]) -> Float[Array, " s"]:
    """Masses that sum to 1 and are all positive, so that the equation is enforced at every node."""
    return (1 - _UNIFORM_SHARE) * masses / masses.sum() + _UNIFORM_SHARE / len(masses)
