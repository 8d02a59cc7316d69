"""Every row's solution of the integral equation, from as few solves as its covariates and its error allow."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.integral.solve_points import Anchors, DrawnIn, Even, Numbers, Plan, Scales
from jaxsemi.models.measurement_error.indices import Indices
from jaxsemi.models.measurement_error.scores import Score
from jaxsemi.models.measurement_error.working import Row, Working
from jaxsemi_kernels.sorting import extremes

INTERPOLATION_NODES = 16
_LEAST_WIDTH = 0.05  # of an index's SD


class Solutions(NamedTuple):
    """`read(row, key)` is a row's solution, given its part of `keys`."""

    keys: Any
    read: Callable[[Row, Any], Any]


class Sharing(NamedTuple):
    """The fields of `MeasurementError` that say where to solve."""

    levels: int
    interpolate: int | None
    refinement: int
    sd_points: int


def _precisions(rows: Row) -> Numbers:
    return () if rows.precision is None else tuple(jnp.log(rows.precision).T)


def _anchors(rows: Row, sharing: Sharing, points: tuple[int, ...], exact: list[Array]) -> Anchors:
    """The coordinates have so many `points` each, or 0 if they are not interpolated. The log precisions follow."""
    points = (*points, *[sharing.sd_points] * len(_precisions(rows)))
    exact = exact if sharing.sd_points else [*exact, *_precisions(rows)]
    plan = Plan(sharing.levels, tuple(k for k, size in enumerate(points) if size), tuple(filter(None, points)))
    return Anchors.of(plan, exact, len(rows.y))


def _even(values: Float[Array, " n"], least_width: Array | float = 0.0) -> Even:
    lower, upper = extremes(values)
    spare = jnp.maximum(least_width - (upper - lower), 0) / 2
    return Even(lower - spare, upper + spare)


def _tabulated(
    anchors: Anchors,
    coordinates: Numbers,
    scales: Scales,
    rows: Row,
    solve: Callable[[Array, Array | None], Array],
    work: int,
) -> Solutions:
    """`solve(coordinates, precision)` at every anchor. `scales` leave out that of the precision."""
    count, coordinates = len(coordinates), (*coordinates, *_precisions(rows))
    scales = [*scales, *(_even(coordinates[k], _LEAST_WIDTH) for k in anchors.plan.interpolated[len(scales) :])]

    def at(point: Numbers) -> Array:
        return solve(jnp.array(point[:count]), jnp.exp(jnp.array(point[count:])) if point[count:] else None)

    table = anchors.at_each(at, anchors.points(coordinates, scales), work)
    read = anchors.reader(table, scales)
    return Solutions((anchors.level_of_row, coordinates), lambda _, key: read(*key))


class ByColumns(eqx.Module):
    """A solve at each level of z, or along the one column of z that is interpolated."""

    anchors: Anchors

    @classmethod
    def of(cls, rows: Row, sharing: Sharing) -> "ByColumns":
        points = tuple(INTERPOLATION_NODES * (k == sharing.interpolate) for k in range(rows.z.shape[1]))
        exact = [column for column, size in zip(rows.z.T, points, strict=True) if not size]
        return cls(_anchors(rows, sharing, points, exact))

    def solutions(self, score: Score, working: Working, theta: Array, rows: Row, share: Array) -> Solutions:
        scales = [_even(rows.z[:, k]) for k in self.anchors.plan.interpolated if k < rows.z.shape[1]]
        solve = partial(score.solve, working, theta)
        return _tabulated(self.anchors, tuple(rows.z.T), scales, rows, solve, score.work(working))


class ByIndices(eqx.Module):
    """Solves along the `Indices`, however many columns z has."""

    anchors: Anchors

    @classmethod
    def of(cls, rows: Row, sharing: Sharing, working: Working) -> "ByIndices":
        points = Indices.of(working, rows.z.shape[1]).points
        if points is None:
            raise ValueError("z acts through more than three indices, or not smoothly. Leave by_index at 0.")
        return cls(_anchors(rows, sharing, tuple(sharing.refinement * size for size in points), []))

    def solutions(self, score: Score, working: Working, theta: Array, rows: Row, share: Array) -> Solutions:
        p = len(working.mean.layout.names)
        indices, beta = Indices.of(working, rows.z.shape[1]), theta[:p]
        eta, (reduced, phi) = jax.vmap(lambda z: indices.eta(beta, z))(rows.z), indices.reduced(beta)
        axes = [k for k in self.anchors.plan.interpolated if k < eta.shape[1]]
        coordinates, mixing, scales = _uncorrelated(eta, axes, share)

        def solve(coordinates: Array, precision: Array | None) -> Array:
            return score.solve(reduced, jnp.append(phi, theta[p:]), mixing @ coordinates, precision)

        keys, read = _tabulated(self.anchors, coordinates, scales, rows, solve, score.work(working))
        return Solutions(keys, lambda row, key: _ByChainRule(read(row, key), indices.slopes(beta, row.z)))


class _ByChainRule(eqx.Module):
    """A solution with a column for each of φ, that acts as one with a column for each of β. Later columns stay."""

    solution: Float[Array, "s r+e"]
    slopes: Float[Array, "r p"]

    def __rmatmul__(self, weights: Float[Array, " s"]) -> Float[Array, " q"]:
        of_phi, rest = jnp.split(weights @ self.solution, [len(self.slopes)])
        return jnp.append(of_phi @ self.slopes, rest)


def _uncorrelated(eta: Float[Array, "n m"], axes: list[int], share: Array) -> tuple[Numbers, Array, Scales]:
    """Each of the `axes` less its regression on those before it, so that no anchor lies far from every row.

    It returns those coordinates c, the matrix that gives η from c, and their scales.
    """
    coordinates, mixing, scales = list(eta.T), jnp.eye(eta.shape[1]), list[Even | DrawnIn]()
    for place, k in enumerate(axes):
        variance = share @ (eta[:, k] - share @ eta[:, k]) ** 2 + 1e-12 * share @ eta[:, k] ** 2 + 1e-200
        for j in axes[:place]:
            centred = coordinates[j] - share @ coordinates[j]
            slope = share @ (centred * coordinates[k]) / (share @ centred**2 + 1e-6 * share @ eta[:, j] ** 2 + 1e-200)
            coordinates[k], mixing = coordinates[k] - slope * coordinates[j], mixing.at[k, j].set(slope)
        narrowest = _LEAST_WIDTH * jnp.sqrt(variance)
        scales.append(_even(coordinates[k], narrowest) if place else DrawnIn.of(coordinates[k], share))
    return tuple(coordinates), mixing, scales
