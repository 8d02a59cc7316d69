"""Empty observed cells. A row's likelihood is that of the cells which it has.

Which cells are empty is one more covariate, the row's pattern, so each pattern has an integral equation of its own. An
empty cell is filled with a value from another row, which keeps every term finite, and its own term is then discarded.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.reading import Index, Reading


class _Made(enum.Enum):
    """Labels that no column of a user's can have."""

    PATTERN = "the pattern of empty cells"


PATTERN = _Made.PATTERN
Filler = Callable[[Array], Array]
"""From a column with gaps to the value for them."""


def pattern_of(cells: Sequence[Float[Array | np.ndarray, " n"]]) -> Float[Array | np.ndarray, " n"]:
    """A number for each row, whose k-th bit says that cell k is empty. A complete row has 0."""
    first, *others = (2.0**k * (cell != cell) for k, cell in enumerate(cells))
    return sum(others, first)


def largest(column: Float[Array, "n *k"]) -> Float[Array, "*k"]:
    """The usual `Filler`. It does not depend on the order of the rows."""
    return jnp.nan_to_num(jnp.nanmax(column, axis=0), nan=1.0)


def filled(column: Shaped[Array | np.ndarray, "n *k"], filler: Filler) -> Shaped[Array, "n *k"]:
    values = jnp.asarray(column)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return jnp.where(jnp.isnan(values), filler(lax.stop_gradient(values)), values)


@dataclasses.dataclass(frozen=True)
class WithGaps:
    """The functions of a `Reading`, with the pattern as the last covariate and the last index."""

    reading: Reading

    @property
    def indices(self) -> tuple[Index, ...]:
        return *self.reading.indices, Index((PATTERN,), moves=False, real=False)

    def index_values(self, beta: Float[Array, " p"], z: tuple[Array, ...]) -> Coordinates:
        return *self.reading.index_values(beta, z[:-1]), z[-1]

    def log_densities(self, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> Coordinates:
        return self._unless_empty(self.reading.log_densities(beta, x, observed, eta[:-1]), eta[-1])

    def smooth_log_densities(self, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates) -> Coordinates:
        return self._unless_empty(self.reading.smooth_log_densities(beta, x, observed, eta[:-1]), eta[-1])

    def rule(
        self, cell: int, size: int, beta: Array, x: Coordinates, observed: Coordinates, eta: Coordinates
    ) -> tuple[Array, Array]:
        """An empty cell keeps its rule, whose weights sum to 1 over terms that are all the same."""
        return self.reading.rule(cell, size, beta, x, observed, eta[:-1])

    def _unless_empty(self, log_densities: Coordinates, pattern: Float[Array, ""]) -> Coordinates:
        """An empty cell that is enumerated takes each value with equal chance, so that the chances still sum to 1."""
        kept = []
        for k, (value, support) in enumerate(zip(log_densities, self.reading.supports, strict=True)):
            is_empty = jnp.floor(pattern / 2**k) != 2 * jnp.floor(pattern / 2 ** (k + 1))
            kept.append(jnp.where(is_empty, -math.log(len(support)) if support else 0.0, value))
        return tuple(kept)
