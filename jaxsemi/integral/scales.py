"""The scale on which a coordinate is interpolated: where its Chebyshev nodes lie, and their weights at a value."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi_kernels import chebyshev_nodes, chebyshev_weights
from jaxsemi_kernels.sorting import extremes

_LINEAR_REACH = 3
"""In mean absolute deviations. The bulk of the rows lie within it, where arcsinh is nearly a straight line."""
_LEAST_RELATIVE_UNIT = 1e-6
"""As a share of the centre, so that rounding error in a constant coordinate is not magnified into a spread."""
_LEAST_UNIT = 1e-100
"""For a coordinate that is 0 in every row."""
_CONSTANT_RANGE = 1e-3
"""A range below this on the arcsinh scale is widened, since nodes that nearly coincide magnify rounding error."""


class LinearScale(NamedTuple):
    """A coordinate that is interpolated as it stands."""

    lower: Float[Array, ""]
    upper: Float[Array, ""]

    @classmethod
    def of(cls, values: Float[Array, " n"], least_width: Float[Array, ""] | float = 0.0) -> "LinearScale":
        """The range of the values, widened equally at both ends if it is narrower than `least_width`."""
        lower, upper = extremes(values)
        margin = jnp.maximum(least_width - (upper - lower), 0) / 2
        return cls(lower - margin, upper + margin)

    def nodes(self, points: int) -> Float[Array, " points"]:
        return chebyshev_nodes(points, self.lower, self.upper)

    def weights(self, value: Float[Array, ""], points: int) -> Float[Array, " points"]:
        return chebyshev_weights(value, points, self.lower, self.upper)


class ArcsinhScale(NamedTuple):
    """A coordinate x that is interpolated in arcsinh((x − centre) / unit), so that outliers take few of the nodes."""

    centre: Float[Array, ""]
    unit: Float[Array, ""]
    transformed: LinearScale

    @classmethod
    def of(cls, values: Float[Array, " n"], share: Float[Array, " n"]) -> "ArcsinhScale":
        centre = share @ values
        unit = _LINEAR_REACH * share @ jnp.abs(values - centre) + _LEAST_RELATIVE_UNIT * jnp.abs(centre) + _LEAST_UNIT
        lower, upper = extremes(jnp.arcsinh((values - centre) / unit))
        margin = upper - lower < _CONSTANT_RANGE  # 1 or 0
        return cls(centre, unit, LinearScale(lower - margin, upper + margin))

    def nodes(self, points: int) -> Float[Array, " points"]:
        return self.centre + self.unit * jnp.sinh(self.transformed.nodes(points))

    def weights(self, value: Float[Array, ""], points: int) -> Float[Array, " points"]:
        return self.transformed.weights(jnp.arcsinh((value - self.centre) / self.unit), points)


Scale = LinearScale | ArcsinhScale
Scales = Sequence[Scale]
"""One for each interpolated coordinate."""
