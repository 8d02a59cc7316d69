"""Find where x lies, and lay nodes over it, on any scale.

Distance is arc length t = ∫√I dx in the Fisher information I for x: one unit is one SD of a row's own estimate of x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.integral.solve_points import Numbers
from jaxsemi.models.latent.model import Model

_SCAN_POINTS, _FINEST, _FARTHEST = 128, 1e-12, 1e15
_LEAST_PASSES, _MOST_PASSES = 3, 16
_REACH = 2.0  # the fall in a row's log-likelihood at which its range ends: 2 SDs
_PROBES = 16
_ENTRIES_AT_ONCE = 2**20


class Axis(NamedTuple):
    """Cells of equal arc length along one latent variable.

    Attributes:
        length: the arc length of them all.
        possible: marks the rows that have a likelihood at some x.
    """

    nodes: Float[Array, " g"]
    widths: Float[Array, " g"]
    ends: Float[Array, " 2"]
    length: Float[Array, ""]
    possible: Bool[Array, " n"]


Grid = tuple[Axis, ...]


def first_guess(sizes: tuple[int, ...], rows: int) -> Grid:
    """Where one latent variable is held while the other is first sought. Logs and chances are both defined there."""
    return tuple(
        Axis(jnp.full(size, 0.5), jnp.ones(size), jnp.zeros(2), jnp.zeros(()), jnp.ones(rows, bool)) for size in sizes
    )


def _probes(eta: Numbers) -> Numbers:
    """The indices of a few rows that span each index's range, whatever the order of the rows."""
    if not eta:
        return ()
    values, count = jnp.stack(eta), len(eta)
    lower, upper = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    place = (values - lower) / jnp.maximum(upper - lower, 1e-300)
    levels = max(2, _PROBES // count)
    off_centre = 1e-3 * np.sqrt(np.arange(2, count + 2)) @ jnp.abs(place - 0.51)  # breaks ties
    distance = jnp.abs(place[:, None] - np.linspace(0, 1, levels)[:, None] ** 1.01) + off_centre
    return tuple(values[:, distance.argmin(axis=2).ravel()])


class _Scan(NamedTuple):
    """What one pass learns at its points.

    Attributes:
        nearness: at least 0 where x is within some row's range.
        peaks: where some row's likelihood is higher than on either side.
        steps, doubts: each cell's arc length, and how much more it may hide, up to 1.
    """

    points: Float[Array, " m"]
    nearness: Float[Array, " m"]
    peaks: Bool[Array, " m"]
    steps: Float[Array, " m-1"]
    doubts: Float[Array, " m-1"]
    possible: Bool[Array, " n"]

    def bracket(self) -> tuple[Array, Array]:
        """The points just outside every row's range."""
        near, last = self.nearness >= 0, _SCAN_POINTS - 1
        return jnp.maximum(near.argmax() - 1, 0), jnp.minimum(last - near[::-1].argmax() + 1, last)

    def within(self) -> Bool[Array, " m-1"]:
        (lower, upper), cell = self.bracket(), jnp.arange(_SCAN_POINTS - 1)
        return (cell >= lower) & (cell < upper)

    def closer(self) -> Float[Array, " m"]:
        """Points for the next pass: mostly by arc length, but also beside maxima and at every order of magnitude."""
        measures = self.steps + self.doubts, self.peaks[1:] | self.peaks[:-1], jnp.diff(_magnitude(self.points))
        shares = jnp.where(self.within(), jnp.stack(measures), 0)
        shares = jnp.array([0.7, 0.15, 0.15]) @ (shares / jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-300))
        return _quantiles(self.points, shares, jnp.linspace(1e-9, 1 - 1e-9, _SCAN_POINTS))


def _magnitude(x: Array) -> Array:
    return jnp.arcsinh(x / _FINEST)


def _quantiles(points: Float[Array, " m"], masses: Float[Array, " m-1"], levels: Float[Array, " k"]) -> Array:
    """The points below which lie these shares of the mass, which is spread evenly within each cell."""
    below = jnp.tril(jnp.ones((len(points), len(masses))), -1) @ masses
    targets = levels * below[-1]
    cell = jnp.clip((below <= targets[:, None]).sum(axis=1) - 1, 0, len(masses) - 1)
    part = (targets - below[cell]) / jnp.maximum(masses[cell], 1e-300)
    return points[cell] + part * jnp.diff(points)[cell]


def _scan(model: Model, beta: Array, o: Numbers, eta: Numbers, grid: Grid, axis: int, points: Array) -> _Scan:
    """With two latent variables, the other is profiled over its present nodes."""
    others = [each.nodes for k, each in enumerate(grid) if k != axis]

    def at(value: Array, *other: Array) -> Numbers:
        return (*other[:axis], value, *other[axis:])

    def of_row(row: tuple[Numbers, Numbers]) -> tuple[Array, Array]:
        def log_likelihood(*other: Array) -> Array:
            values = jax.vmap(lambda value: model.log_density(beta, at(value, *other), *row))(points)
            return jnp.where(jnp.isfinite(values), values, -jnp.inf)

        values = jax.vmap(log_likelihood)(*others).max(axis=0) if others else log_likelihood()
        return jnp.where(jnp.isfinite(values), values - values.max(), -jnp.inf), jnp.isfinite(values.max())

    def of_rows(rows: tuple[Numbers, Numbers]) -> tuple[Array, Array, Array]:
        fall, possible = jax.vmap(of_row)(rows)
        peaks = (fall[:, 1:-1] == 0) & (jnp.maximum(fall[:, :-2], fall[:, 2:]) < -1e-6)
        return fall.max(axis=0), peaks.any(axis=0), possible

    def speed(eta: Numbers, *other: Array) -> Array:
        values = jax.vmap(lambda value: model.information(beta, at(value, *other), eta, axis))(points)
        return jnp.sqrt(values)

    count, width = len(o[0]), _SCAN_POINTS * sum(map(len, others), 1)
    blocks = -(-count * width // _ENTRIES_AT_ONCE)
    positions = np.minimum(np.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    fall, peaks, possible = lax.map(of_rows, jax.tree.map(lambda column: column[positions], (o, eta)))
    fall, peaks, probes = fall.max(axis=0), jnp.pad(peaks.any(axis=0), 1), _probes(eta)
    if others:
        probes = jax.tree.map(lambda each: jnp.repeat(each, 3), probes)
        others = [jnp.tile(others[0][np.array([0, len(others[0]) // 2, -1])], len(probes[0]) // 3 if eta else 1)]
    speeds = jnp.fmax(0, jax.vmap(speed)(probes, *others)).max(axis=0) if eta or others else speed(())
    steps = jnp.sqrt(speeds[1:] * speeds[:-1]) * jnp.diff(points)
    steps = jnp.where(jnp.isfinite(steps), steps, 0)
    doubts = jnp.fmin(1, jnp.fmax(0, jnp.fmax(speeds[1:], speeds[:-1]) * jnp.diff(points) - steps))
    return _Scan(points, fall + _REACH, peaks, steps, doubts, possible.ravel()[:count])


def _cells(scan: _Scan, size: int) -> Axis:
    """Equal cells between the two points where `nearness` crosses 0."""
    before, after = scan.nearness[:-1], scan.nearness[1:]
    (lower, upper), cell = scan.bracket(), jnp.arange(_SCAN_POINTS - 1)
    rise = jnp.where((cell == lower) & (before < 0), after / (after - before), 1)
    fall = jnp.where((cell == upper - 1) & (after < 0), before / (before - after), 1)
    steps = jnp.where(scan.within(), scan.steps * rise * fall, 0)
    gaps = jnp.diff(scan.points)
    points = scan.points + jnp.append((1 - rise) * gaps, 0) - jnp.append(0, (1 - fall) * gaps)
    marks = _quantiles(points, steps, jnp.linspace(1e-9, 1 - 1e-9, 2 * size + 1))
    return Axis(marks[1::2], jnp.diff(marks[::2]), marks[:: 2 * size], steps.sum(), scan.possible)


def _place_axis(model: Model, beta: Array, o: Numbers, eta: Numbers, grid: Grid, axis: int) -> Axis:
    def advance(state: tuple) -> tuple:
        points, _, passes, _ = state
        scan = _scan(model, beta, o, eta, grid, axis, points)
        length, longest = scan.within() @ scan.steps, jnp.max(scan.within() * (scan.steps + scan.doubts))
        resolved = (length > 0.8 * scan.steps.sum()) & (longest < 0.05 * length)
        return scan.closer(), scan, passes + 1, (passes + 1 >= _LEAST_PASSES) & resolved

    reach = np.arcsinh(_FARTHEST / _FINEST)
    points = jnp.asarray(_FINEST * np.sinh(np.linspace(-reach, reach, _SCAN_POINTS)))
    nothing = _Scan(points, points, points > 0, points[1:], points[1:], grid[axis].possible)
    state = points, nothing, 0, jnp.asarray(False)
    scan = lax.while_loop(lambda state: ~state[3] & (state[2] < _MOST_PASSES), advance, state)[1]
    return _cells(scan, len(grid[axis].nodes))


def place(model: Model, beta: Float[Array, " p"], o: Numbers, eta: Numbers, grid: Grid) -> Grid:
    """A grid of the same size as `grid`, over every x that is near the likelihood maximum of some row."""
    for axis in range(len(grid)):
        grid = (*grid[:axis], _place_axis(model, beta, o, eta, grid, axis), *grid[axis + 1 :])
    return grid
