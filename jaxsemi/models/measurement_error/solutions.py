"""Every row's solution of the integral equation, from as few solves as its covariates and its error allow."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.aliases import Tree
from jaxsemi.integral.grids import Coordinates
from jaxsemi.integral.planning import INTERPOLATION_POINTS, Plan
from jaxsemi.integral.scales import ArcsinhScale, LinearScale, Scale, Scales
from jaxsemi.integral.solve_points import SolvePoints
from jaxsemi.models.measurement_error.indices import Indices
from jaxsemi.models.measurement_error.scores import RowSolution, Score
from jaxsemi.models.measurement_error.working import Row, Working

_LEAST_WIDTH = 0.05
"""Of an interpolated range, in SDs of an index or in log precision. Nodes that nearly coincide magnify rounding."""
_LEAST_RELATIVE_VARIANCE = 1e-12
"""Of an index's mean square, so that a constant index gets a width above its rounding error."""
_RELATIVE_RIDGE = 1e-6
"""Of an index's mean square, so that a regression on a constant index has a slope near 0."""
_TINY = 1e-200
"""For an index that is 0 in every row."""


class Solutions(NamedTuple):
    """`read(row, key)` is a row's solution, given its own row of the pytree `keys`."""

    keys: Tree
    read: Callable[[Row, Tree], RowSolution]


class Sharing(NamedTuple):
    """The fields of `MeasurementError` that say where to solve."""

    levels: int
    interpolate: int | None
    by_index: int
    sd_points: int


class ByColumns(eqx.Module):
    """A solve at each level of z, or along the one column of z that is interpolated."""

    points: SolvePoints

    @classmethod
    def of(cls, rows: Row, sharing: Sharing) -> "ByColumns":
        sizes = [INTERPOLATION_POINTS if k == sharing.interpolate else 0 for k in range(rows.z.shape[1])]
        by_level = [column for column, size in zip(rows.z.T, sizes, strict=True) if not size]
        return cls(_solve_points(rows, sharing, sizes, by_level))

    def solutions(self, score: Score, working: Working, theta: Array, rows: Row, share: Array) -> Solutions:
        scales = [LinearScale.of(rows.z[:, k]) for k in self.points.plan.interpolated if k < rows.z.shape[1]]
        solve = partial(score.solve, working, theta)
        return _tabulated(self.points, tuple(rows.z.T), scales, rows, solve, score.entries_per_solve(working))


class ByIndices(eqx.Module):
    """Solves along the `Indices`, however many columns z has."""

    points: SolvePoints

    @classmethod
    def of(cls, rows: Row, sharing: Sharing, working: Working) -> "ByIndices":
        sizes = Indices.of(working, rows.z.shape[1]).points
        if sizes is None:
            raise ValueError("z acts through more than three indices, or not smoothly. Leave by_index at 0.")
        return cls(_solve_points(rows, sharing, [sharing.by_index * size for size in sizes], []))

    def solutions(self, score: Score, working: Working, theta: Array, rows: Row, share: Array) -> Solutions:
        p = len(working.mean.layout.names)
        beta = theta[:p]
        indices = Indices.of(working, rows.z.shape[1])
        eta = jax.vmap(lambda z: indices.eta(beta, z))(rows.z)
        reduced, phi = indices.reduced(beta)
        interpolated = [k for k in self.points.plan.interpolated if k < eta.shape[1]]
        coordinates, to_eta, scales = _uncorrelated(eta, interpolated, share)

        def solve(at: Array, precision: Array | None) -> Array:
            return score.solve(reduced, jnp.append(phi, theta[p:]), to_eta @ at, precision)

        keys, read = _tabulated(self.points, coordinates, scales, rows, solve, score.entries_per_solve(working))
        return Solutions(keys, lambda row, key: _ByChainRule(read(row, key), indices.slopes(beta, row.z)))


class _ByChainRule(eqx.Module):
    """A solution with a column for each of φ, that acts as one with a column for each of β. Later columns stay."""

    solution: RowSolution
    slopes: Float[Array, "r p"]

    def __rmatmul__(self, weights: Float[Array, " s"]) -> Float[Array, " q"]:
        of_phi, rest = jnp.split(weights @ self.solution, [len(self.slopes)])
        return jnp.append(of_phi @ self.slopes, rest)


def _log_precisions(rows: Row) -> Coordinates:
    """The last coordinates of the integral equation, after those of z."""
    return () if rows.precision is None else tuple(jnp.log(rows.precision).T)


def _solve_points(rows: Row, sharing: Sharing, z_sizes: Sequence[int], z_by_level: list[Array]) -> SolvePoints:
    """Each coordinate of z is interpolated on so many points, or on none. The columns `z_by_level` make the levels."""
    precisions = _log_precisions(rows)
    sizes = [*z_sizes, *[sharing.sd_points] * len(precisions)]
    by_level = z_by_level if sharing.sd_points else [*z_by_level, *precisions]
    plan = Plan.of(sharing.levels, {k: size for k, size in enumerate(sizes) if size})
    return SolvePoints.of(plan, by_level, len(rows.y))


def _tabulated(
    points: SolvePoints,
    of_z: Coordinates,
    z_scales: Scales,
    rows: Row,
    solve: Callable[[Array, Array | None], Array],
    entries: int,
) -> Solutions:
    """`solve(coordinates of z, precision)` at every solve point, and the way to each row's solution from those."""
    coordinates = (*of_z, *_log_precisions(rows))
    interpolated_precisions = points.plan.interpolated[len(z_scales) :]
    scales = [*z_scales, *(LinearScale.of(coordinates[k], _LEAST_WIDTH) for k in interpolated_precisions)]

    def solve_at(point: Coordinates) -> Array:
        z = jnp.array(point[: len(of_z)])
        log_precision = point[len(of_z) :]
        return solve(z, jnp.exp(jnp.array(log_precision)) if log_precision else None)

    table = points.solve_at_each(solve_at, points.coordinates(coordinates, scales), entries)
    interpolant = points.interpolant(table, scales)
    return Solutions((points.level_of_row, coordinates), lambda _, key: interpolant(*key))


def _uncorrelated(eta: Float[Array, "n m"], axes: list[int], share: Array) -> tuple[Coordinates, Array, Scales]:
    """Each of the `axes` less its regression on those before it, so that no solve point lies far from every row.

    It returns those coordinates c, the matrix that gives η from c, and their scales.
    """
    coordinates = list(eta.T)
    to_eta = jnp.eye(eta.shape[1])
    scales: list[Scale] = []
    for place, k in enumerate(axes):
        for j in axes[:place]:
            centred = coordinates[j] - share @ coordinates[j]
            ridge = _RELATIVE_RIDGE * share @ eta[:, j] ** 2
            slope = share @ (centred * coordinates[k]) / (share @ centred**2 + ridge + _TINY)
            coordinates[k] = coordinates[k] - slope * coordinates[j]
            to_eta = to_eta.at[k, j].set(slope)
        if place == 0:
            scales.append(ArcsinhScale.of(coordinates[k], share))
        else:
            scales.append(LinearScale.of(coordinates[k], _LEAST_WIDTH * _positive_sd(eta[:, k], share)))
    return tuple(coordinates), to_eta, scales


def _positive_sd(index: Float[Array, " n"], share: Float[Array, " n"]) -> Float[Array, ""]:
    variance = share @ (index - share @ index) ** 2
    return jnp.sqrt(variance + _LEAST_RELATIVE_VARIANCE * share @ index**2 + _TINY)
