"""Find where x lies, on any scale, and lay nodes over it at equal steps of arc length (see `scan`).

The first scan covers every order of magnitude. Each later one closes in on where the rows' likelihoods lie.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.model import Model
from jaxsemi.models.latent.scan import TINY, Scan, Scanner

WIDEST_CELL = 1.25
"""In arc length. Cells of 1 leave a bias of 0.001 SD in 1,000 rows, and cells of 2.2 one of 0.07 SD."""

# The first scan tells apart magnitudes between these two, so the units of x hardly matter.
_FINEST = 1e-12
_FARTHEST = 1e15
_SCAN_POINTS = 128
"""About two for each power of ten, on each side of 0. More would make each pass dearer, and fewer need more passes."""

_LEAST_PASSES = 3
"""The first scans are so coarse that they can look resolved while they miss a narrow likelihood."""
_MOST_PASSES = 16
"""Bounds the time spent on a model whose scans never resolve."""
_RESOLVED_SHARE = 0.8
"""A scan has closed in when at least this share of its arc length lies within the bracket."""
_RESOLVED_CELL = 0.05
"""A scan is fine enough when no cell holds more than this share of the bracket's length."""

_POINT_SHARES = (0.7, 0.15, 0.15)
"""Of the next scan's points: most go by arc length, and some beside peaks and by magnitude, in case that misleads."""
_END_MARGIN = 1e-9
"""Keeps the first and last quantile out of the cells without mass that lie beyond them."""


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
    """Where one latent variable is fixed while the other is first sought: 0.5, at which logs and chances both exist."""
    return tuple(
        Axis(jnp.full(size, 0.5), jnp.ones(size), jnp.zeros(2), jnp.zeros(()), jnp.ones(rows, bool)) for size in sizes
    )


def place(model: Model, beta: Float[Array, " p"], observed: Coordinates, eta: Coordinates, grid: Grid) -> Grid:
    """A grid of the same size as `grid`, over every x that is near the likelihood maximum of some row."""
    axes = list(grid)
    for axis, old in enumerate(grid):
        others = [each.nodes for k, each in enumerate(axes) if k != axis]
        scan = _resolved_scan(Scanner(model, beta, observed, eta, axis, others), old.possible)
        axes[axis] = _equal_cells(scan, len(old.nodes))
    return tuple(axes)


class _Progress(NamedTuple):
    next_points: Float[Array, " m"]
    scan: Scan
    passes: Int[Array, ""] | int
    resolved: Bool[Array, ""]


def _resolved_scan(scanner: Scanner, possible: Bool[Array, " n"]) -> Scan:
    def unfinished(progress: _Progress) -> Bool[Array, ""]:
        return ~progress.resolved & (progress.passes < _MOST_PASSES)

    def one_pass(progress: _Progress) -> _Progress:
        scan = scanner.scan(progress.next_points)
        passes = progress.passes + 1
        return _Progress(_closer_points(scan), scan, passes, (passes >= _LEAST_PASSES) & _is_resolved(scan))

    reach = np.arcsinh(_FARTHEST / _FINEST)
    points = jnp.asarray(_FINEST * np.sinh(np.linspace(-reach, reach, _SCAN_POINTS)))
    placeholder = Scan(points, points, points > 0, points[1:], points[1:], possible)  # only its shapes matter
    return lax.while_loop(unfinished, one_pass, _Progress(points, placeholder, 0, jnp.asarray(False))).scan


def _is_resolved(scan: Scan) -> Bool[Array, ""]:
    within = scan.within_bracket()
    length = within @ scan.lengths
    longest_cell = jnp.max(within * (scan.lengths + scan.hidden))
    return (length > _RESOLVED_SHARE * scan.lengths.sum()) & (longest_cell < _RESOLVED_CELL * length)


def _closer_points(scan: Scan) -> Float[Array, " m"]:
    """Points for the next pass, all within the bracket."""
    by_length = scan.lengths + scan.hidden
    beside_peak = scan.peaks[1:] | scan.peaks[:-1]
    by_magnitude = jnp.diff(jnp.arcsinh(scan.points / _FINEST))
    measures = jnp.where(scan.within_bracket(), jnp.stack([by_length, beside_peak, by_magnitude]), 0)
    masses = jnp.array(_POINT_SHARES) @ (measures / jnp.maximum(measures.sum(axis=1, keepdims=True), TINY))
    return _even_quantiles(scan.points, masses, _SCAN_POINTS)


def _equal_cells(scan: Scan, size: int) -> Axis:
    """Equal cells between the two places where `nearness` crosses 0."""
    before = scan.nearness[:-1]
    after = scan.nearness[1:]
    lower, upper = scan.bracket()
    cell = jnp.arange(_SCAN_POINTS - 1)
    # The bracket's first and last cells are trimmed to the crossing, which is found by linear interpolation.
    kept_of_first = jnp.where((cell == lower) & (before < 0), after / (after - before), 1)
    kept_of_last = jnp.where((cell == upper - 1) & (after < 0), before / (before - after), 1)
    lengths = jnp.where(scan.within_bracket(), scan.lengths * kept_of_first * kept_of_last, 0)
    widths = jnp.diff(scan.points)
    points = scan.points + jnp.append((1 - kept_of_first) * widths, 0) - jnp.append(0, (1 - kept_of_last) * widths)

    edges_and_middles = _even_quantiles(points, lengths, 2 * size + 1)
    return Axis(
        nodes=edges_and_middles[1::2],
        widths=jnp.diff(edges_and_middles[::2]),
        ends=edges_and_middles[:: 2 * size],
        length=lengths.sum(),
        possible=scan.possible,
    )


def _even_quantiles(points: Float[Array, " m"], masses: Float[Array, " m-1"], count: int) -> Float[Array, " count"]:
    """So many values from one end of the mass to the other, with equal mass between. Each cell's is spread evenly."""
    below = jnp.tril(jnp.ones((len(points), len(masses))), -1) @ masses
    targets = jnp.linspace(_END_MARGIN, 1 - _END_MARGIN, count) * below[-1]
    cell = jnp.clip((below <= targets[:, None]).sum(axis=1) - 1, 0, len(masses) - 1)
    part = (targets - below[cell]) / jnp.maximum(masses[cell], TINY)
    return points[cell] + part * jnp.diff(points)[cell]
