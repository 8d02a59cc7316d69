"""One pass along a latent variable: at each of some points, whether a row is likely there, and the arc length between.

Arc length is t = ∫√I dx in the Fisher information I for x: one unit is one SD of a row's own estimate of x.
A row's range is where its log-likelihood is within `_RANGE_OF_ROW` of its maximum.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.model import Model

TINY = 1e-300
"""Keeps a divisor above 0."""
_RANGE_OF_ROW = 2.0
"""The fall in a normal log-likelihood at 2 SDs from its maximum."""
_LEAST_PEAK = 1e-6
"""A maximum must stand this far above its neighbours, or rounding error on a plateau would count as one."""
_SPANNING_ROWS = 16
"""About how many rows the information is computed for. Each costs a quadrature at every point."""
_WIDEST_RANGE = 16.0
"""In arc length, four times a complete row's range. A row that its empty cells leave vaguer does not move the grid."""
_ENTRIES_AT_ONCE = 2**20
"""8 MB of log-likelihoods in a block of rows, so that memory does not grow with the rows."""


class Scan(NamedTuple):
    """What one pass learns at its points, and in the cells between them.

    Attributes:
        nearness: at least 0 where x is within some row's range.
        peaks: where some row's likelihood is higher than on either side.
        lengths: each cell's arc length.
        hidden: how much more arc length each cell may hide, up to 1.
        possible: marks the rows that have a likelihood at some point.
    """

    points: Float[Array, " m"]
    nearness: Float[Array, " m"]
    peaks: Bool[Array, " m"]
    lengths: Float[Array, " m-1"]
    hidden: Float[Array, " m-1"]
    possible: Bool[Array, " n"]

    def bracket(self) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """The positions of the two points just outside every row's range."""
        near = self.nearness >= 0
        last = len(self.points) - 1
        first_near = near.argmax()
        last_near = last - near[::-1].argmax()
        return jnp.maximum(first_near - 1, 0), jnp.minimum(last_near + 1, last)

    def within_bracket(self) -> Bool[Array, " m-1"]:
        lower, upper = self.bracket()
        cell = jnp.arange(len(self.points) - 1)
        return (cell >= lower) & (cell < upper)


class Scanner(NamedTuple):
    """The rows at one β, seen along one latent variable, the `axis`.

    Attributes:
        others: the present nodes of the other latent variable, if there is one. It is profiled over them.
    """

    model: Model
    beta: Float[Array, " p"]
    observed: Coordinates
    eta: Coordinates
    axis: int
    others: Sequence[Float[Array, " g"]]

    def scan(self, points: Float[Array, " m"]) -> Scan:
        speeds = self._speeds(points)
        widths = jnp.diff(points)
        lengths = jnp.sqrt(speeds[1:] * speeds[:-1]) * widths
        lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
        best_fall, peaks, possible = self._likelihoods(points, lengths)
        at_faster_end = jnp.fmax(speeds[1:], speeds[:-1]) * widths
        hidden = jnp.fmin(1, jnp.fmax(0, at_faster_end - lengths))
        return Scan(points, best_fall + _RANGE_OF_ROW, peaks, lengths, hidden, possible)

    def _x(self, value: Array, other: tuple[Array, ...]) -> Coordinates:
        return (*other[: self.axis], value, *other[self.axis :])

    def _fall(self, points: Array, observed: Coordinates, eta: Coordinates) -> tuple[Array, Bool[Array, ""]]:
        """One row's log-likelihood at each point, less its maximum; and whether it is finite anywhere."""

        def log_likelihood(*other: Array) -> Float[Array, " m"]:
            def at(value: Array) -> Array:
                return self.model.log_density(self.beta, self._x(value, other), observed, eta)

            values = jax.vmap(at)(points)
            return jnp.where(jnp.isfinite(values), values, -jnp.inf)

        values = jax.vmap(log_likelihood)(*self.others).max(axis=0) if self.others else log_likelihood()
        return jnp.where(jnp.isfinite(values), values - values.max(), -jnp.inf), jnp.isfinite(values.max())

    def _likelihoods(
        self, points: Array, lengths: Array
    ) -> tuple[Float[Array, " m"], Bool[Array, " m"], Bool[Array, " n"]]:
        """At each point, the `_fall` of the row that falls least, and whether a row peaks; and the possible rows."""

        def of_block(rows: tuple[Coordinates, Coordinates]) -> tuple[Array, Array, Array]:
            fall, possible = jax.vmap(lambda observed, eta: self._fall(points, observed, eta))(*rows)
            if self.model.keeps_gaps:
                _, (*_, pattern) = rows
                fall = jnp.where(((pattern > 0) & _is_vague(fall, lengths))[:, None], -jnp.inf, fall)
            neighbours = jnp.maximum(fall[:, :-2], fall[:, 2:])
            peaks = (fall[:, 1:-1] == 0) & (neighbours < -_LEAST_PEAK)
            return fall.max(axis=0), peaks.any(axis=0), possible

        count = len(self.observed[0])
        entries_per_row = len(points) * (1 + sum(map(len, self.others)))
        blocks = math.ceil(count * entries_per_row / _ENTRIES_AT_ONCE)
        # The last row is repeated to fill the last block.
        positions = np.minimum(np.arange(blocks * math.ceil(count / blocks)), count - 1).reshape(blocks, -1)
        in_blocks = jax.tree.map(lambda column: column[positions], (self.observed, self.eta))
        fall, peaks, possible = lax.map(of_block, in_blocks)
        return fall.max(axis=0), jnp.pad(peaks.any(axis=0), 1), possible.ravel()[:count]

    def _speeds(self, points: Float[Array, " m"]) -> Float[Array, " m"]:
        """dt/dx = √I at each point: the greatest over a few rows, and over a few values of the other variable."""

        def speed(eta: Coordinates, *other: Array) -> Float[Array, " m"]:
            def information(value: Array) -> Array:
                return self.model.information(self.beta, self._x(value, other), eta, self.axis)

            return jnp.sqrt(jax.vmap(information)(points))

        if not self.eta and not self.others:
            return speed(())
        eta = _spanning_rows(self.model.as_if_complete(self.eta))
        arguments = _crossed(eta, self.others[0]) if self.others else (eta,)
        return jnp.fmax(0, jax.vmap(speed)(*arguments)).max(axis=0)


def _is_vague(fall: Float[Array, "n m"], lengths: Float[Array, " m-1"]) -> Bool[Array, " n"]:
    """Whether a row's range is very long. With only a binary outcome, for example, it has no end."""
    in_range = fall > -_RANGE_OF_ROW
    return (in_range[:, 1:] & in_range[:, :-1]) @ lengths > _WIDEST_RANGE


def _spanning_rows(eta: Coordinates) -> Coordinates:
    """The indices of a few rows that span each index's range, whatever the order of the rows."""
    if not eta:
        return ()
    count = len(eta)
    values = jnp.stack(eta)
    lower = values.min(axis=1, keepdims=True)
    upper = values.max(axis=1, keepdims=True)
    place_in_range = (values - lower) / jnp.maximum(upper - lower, TINY)
    # The uneven numbers break ties between rows, which `argmin` would otherwise settle by their order.
    targets = np.linspace(0, 1, max(2, _SPANNING_ROWS // count)) ** 1.01
    tie_break = 1e-3 * np.sqrt(np.arange(2, count + 2)) @ jnp.abs(place_in_range - 0.51)
    distance = jnp.abs(place_in_range[:, None] - targets[:, None]) + tie_break
    return tuple(values[:, distance.argmin(axis=2).ravel()])


def _crossed(eta: Coordinates, nodes: Float[Array, " g"]) -> tuple[Coordinates, Array]:
    """Each row of `eta` with each of the first, middle and last `nodes`."""
    chosen = nodes[np.array([0, len(nodes) // 2, -1])]
    rows = len(eta[0]) if eta else 1
    return tuple(jnp.repeat(index, len(chosen)) for index in eta), jnp.tile(chosen, rows)
