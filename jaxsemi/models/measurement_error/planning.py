"""Choose the grid's size and the solves that suit a frame."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.integral.grids import MOST_NODES
from jaxsemi.integral.planning import (
    INTERPOLATION_POINTS,
    Choice,
    Columns,
    Plan,
    cheapest_plan,
    count_levels,
    most_varied_first,
)
from jaxsemi.models.measurement_error import cost
from jaxsemi.models.measurement_error.additive import Additive, independent_sd
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData, limits, refuse_nodes
from jaxsemi.models.measurement_error.solutions import Sharing
from jaxsemi.noise.measurements import Groups, Measurements, sd_from_replicates
from jaxsemi.noise.spread import refuse_no_variation

# The dicts are by the number of mismeasured covariates.
_GRID_SIZES = {1: (28, 40, 56, 80, 112, 160, 224, 320, 400), 2: (14, 19, 24, 32)}
"""Only a few, so that similar data share a compiled program."""
_SPACING = {1: 0.5, 2: 0.75}
"""Between nodes, in error SDs. For smooth means either leaves a bias below 0.001 SD."""
_MOST_SOLVES = {1: 512, 2: 8}
"""Shared solves all run at every step of the search, so these bound its time. Two covariates make each far dearer."""
_FEW_SOLVES = 64
"""Up to this many, solving along indices could save little, and it adds error and tracing."""

_NEGLIGIBLE_BIAS = 0.01
"""Roughly in standard errors. It is too small to change a conclusion."""
_COARSELY_RESOLVED_SHARE = 0.1
"""Of the rows, those with the smallest errors. They cause little bias, so they need not set the spacing."""
_WIDEST_SPACING = 1.5
"""In SDs of the very smallest error, which must still reach from one node to the next."""

_NORMAL_MAXIMUM_OFFSET = 0.45
"""The largest of n normal draws lies about this many SDs below √(2 log n), at usual sample sizes."""
_SPAN_TOLERANCE = 1.25
"""A span up to this multiple of a normal sample's is taken as that. The spacing widens by as much, at worst."""

_SHARED_SIZES = (40, 112)
"""For a fit that is compiled. The first serves any error SD above about a seventh of the SD of W."""
_SHARED_SPACING = 1.25
"""In error SDs, at most. A sum over nodes so far apart misses a normal integral by less than 1e-5 of it."""


class BeyondGrid(DataError):
    """No grid can serve this model. `briefly` ends a sentence about the method."""

    def __init__(self, message: str, briefly: str) -> None:
        super().__init__(message)
        self.briefly = briefly


class Planned(NamedTuple):
    """An estimator with its grid and its solves, and its data.

    Attributes:
        index_points: the points along each index, if it solves along those.
        finest: the size of the grid that suits this error SD, which is tried if a smaller, shared one falls short.
    """

    estimator: MeasurementError
    data: MeasurementErrorData
    index_points: tuple[int, ...] = ()
    finest: int = 0

    @property
    def predicted(self) -> cost.Cost:
        return cost.on_grid(self.estimator, self.data, self.index_points)

    def with_nodes(self, nodes: int) -> "Planned":
        return self._replace(estimator=dataclasses.replace(self.estimator, nodes=nodes))


class _Measured(NamedTuple):
    """The measurements on the additive scale.

    Attributes:
        w, counts: the mean and the number of each row's replicates. A row that has only X counts that as one.
        share: the case weights, which sum to 1.
    """

    scale: Additive
    replicates: Measurements
    validated: Float[np.ndarray, "n d"] | None
    w: Float[np.ndarray, "n d"]
    counts: Int[np.ndarray, "n d"]
    bounds: Float[np.ndarray, "d 2"]
    share: Float[np.ndarray, " n"]
    observations: int

    @classmethod
    def of(cls, table: Table, data: MeasurementErrorData, estimator: MeasurementError) -> "_Measured":
        scale = Additive.of(estimator.error, estimator.error_cov)
        replicates = scale.measured(np.asarray(data.w), np)
        validated = None
        filled = replicates
        if data.validation is not None:
            true = scale.measured(np.asarray(data.validation)[..., None], np)
            validated = true[..., 0]
            only_first = np.where(np.arange(replicates.shape[2]) == 0, true, np.nan)
            filled = np.where(np.isnan(replicates).all(axis=2, keepdims=True), only_first, replicates)
        weights = table.sample.case_weights
        return cls(
            scale=scale,
            replicates=replicates,
            validated=validated,
            w=np.nanmean(filled, axis=2),
            counts=np.isfinite(filled).sum(axis=2),
            bounds=scale.bounds(np.asarray(limits(estimator.bounds, replicates.shape[1], np)), np),
            share=weights / weights.sum(),
            observations=table.sample.observations,
        )

    @property
    def covariates(self) -> int:
        return self.w.shape[1]

    @property
    def variance(self) -> Float[np.ndarray, " d"]:
        return _variance(self.w, self.share)

    def is_negligible(self, error_variance: Float[np.ndarray, "*n d"]) -> Bool[np.ndarray, "*n"]:
        """Whether the bias from such an error is far below a standard error."""
        attenuation = np.max(error_variance / self.variance, axis=-1)
        return attenuation * np.sqrt(self.observations) < _NEGLIGIBLE_BIAS


class _Error(NamedTuple):
    """The error in each row's mean of replicates.

    Attributes:
        spacing: how far apart the grid's nodes may lie.
        by_row: the data's `error_sd`, if they have one, with 0 where it is negligible.
    """

    sd: Float[np.ndarray, "n d"]
    spacing: Float[np.ndarray, " d"] | float
    by_row: Float[np.ndarray, " n"] | None = None


def plan(
    table: Table, data: MeasurementErrorData, groups: Groups, estimator: MeasurementError, nodes: int | None
) -> Planned | None:
    """The estimator with the grid and the solves that suit these data, or None if there is no error to correct."""
    has_no_error = estimator.error_sd is not None and not np.any(estimator.error_sd) and not estimator.estimate_error_sd
    if len(groups) > estimator.most_covariates:
        if has_no_error:
            return None
        raise BeyondGrid(
            f'"semipar" takes one or two mismeasured covariates, and the comparison methods only one, but w has '
            f"{len(groups)}.",
            "takes at most two mismeasured covariates",
        )
    measured = _Measured.of(table, data, estimator)
    started = _with_starting_sd(estimator, measured)
    sd_is_known = not estimator.estimate_error_sd
    if data.error_sd is None:
        error = _common_error(started, measured, groups)
    else:
        error = _error_by_row(np.asarray(data.error_sd), measured)
    if sd_is_known and not error.sd.any():
        return None

    error_variance = measured.share @ error.sd**2
    _refuse_hopeless(groups, measured, error_variance)
    if estimator.error_cov is not None:
        _refuse_hopeless_combination(groups, measured, error_variance)

    z = np.asarray(data.z)
    grid_is_shifted = z.shape[1] > 0 and estimator.bounds is None
    to_cover = _residual_on_z(measured.w, z, measured.share) if grid_is_shifted else measured.w
    margin = np.sqrt(error_variance)
    span = _span(to_cover, margin, measured.bounds)
    # If even twice the largest grid is too coarse for an error that does not matter, the error is ignored.
    no_grid_resolves = np.max(span / error.spacing) > 2 * MOST_NODES[measured.covariates]
    if sd_is_known and no_grid_resolves and measured.is_negligible(error_variance):
        return None

    sharing, index_points = _cheapest_sharing(started, z, measured, error)
    if sharing is not None and sharing.by_index:
        span = _typical_span(span, to_cover, measured.share, margin)
    if nodes is not None:
        refuse_nodes(nodes, measured.covariates)
    steps = float(np.max(span / error.spacing))
    size = size_at_least(1 + steps, measured.covariates) if nodes is None else nodes
    sized = dataclasses.replace(with_sharing(started, sharing), nodes=size, diagnose=True)
    own = Planned(sized, data._replace(error_sd=error.by_row), index_points, finest=size)
    return _on_shared_grid(own, steps) if nodes is None else own


# The size of the error.


def _variance(w: Float[np.ndarray, "n d"], share: Float[np.ndarray, " n"]) -> Float[np.ndarray, " d"]:
    return share @ (w - share @ w) ** 2


def _with_starting_sd(estimator: MeasurementError, measured: _Measured) -> MeasurementError:
    """An error SD that is estimated with the mean starts at half the SD of W, unless a start is given."""
    if not estimator.estimate_error_sd:
        return estimator
    if measured.replicates.shape[2] > 1:
        raise DataError("The replicates in w already give the error SD. Leave estimate_error_sd off.")
    if estimator.error_sd is not None:
        return estimator
    return dataclasses.replace(estimator, error_sd=np.sqrt(measured.variance) / 2)


def _common_error(estimator: MeasurementError, measured: _Measured, groups: Groups) -> _Error:
    """Every measurement has the same SD."""
    if estimator.error_cov is not None:
        of_one = independent_sd(estimator.error_cov, np)
    elif estimator.error_sd is not None:
        of_one = estimator.error_sd
    else:
        of_one = sd_from_replicates(measured.replicates, measured.share, groups, measured.validated)
    sd = of_one / np.sqrt(measured.counts)
    return _Error(sd, _SPACING[measured.covariates] * sd.min(axis=0))


def _error_by_row(given: Float[np.ndarray, " n"], measured: _Measured) -> _Error:
    """Each row has an SD of its own, for one mismeasured covariate."""
    of_mean = given[:, None] / np.sqrt(measured.counts)
    exact = measured.is_negligible(of_mean**2)
    sd = np.where(exact[:, None], 0, of_mean)
    inexact = sd[:, 0] > 0
    return _Error(sd, _spacing_by_row(sd[inexact, 0], measured.share[inexact]), by_row=np.where(exact, 0, given))


def _spacing_by_row(sd: Float[np.ndarray, " m"], share: Float[np.ndarray, " m"]) -> float:
    if not len(sd):
        return np.inf
    order = np.argsort(sd)
    rank = np.searchsorted(np.cumsum(share[order]), _COARSELY_RESOLVED_SHARE * share.sum())
    low_quantile = sd[order][rank]
    return float(min(_SPACING[1] * low_quantile, _WIDEST_SPACING * sd.min()))


def _refuse_hopeless(groups: Groups, measured: _Measured, error_variance: Float[np.ndarray, " d"]) -> None:
    """Each covariate needs some error, some variation beyond it, and room within its bounds."""
    scale = measured.scale
    names = [("the log of " if scale.log else "") + listing(group) for group in groups]
    if scale.shear is not None and scale.shear != 0:
        names[1] += f" less {scale.shear:.4g} times {names[0]}"
    covariates = zip(names, error_variance, measured.variance, measured.bounds, measured.w.T, strict=True)
    for name, of_error, observed, (lower, upper), values in covariates:
        if of_error == 0:
            raise BeyondGrid(
                f"The error SD of {name} is 0. Give a positive one, or take the column as error-free.",
                "needs an error in each mismeasured covariate",
            )
        units = "log units" if scale.log else "the column's units"
        advice = "error_sd is an SD" if scale.shear is None else "error_cov holds variances"
        refuse_no_variation(name, of_error, observed, f"{advice}, in {units}")
        if not max(lower, values.min()) < min(upper, values.max()):
            raise DataError(f"The bounds ({lower:g}, {upper:g}) leave no room for the values of {name}.")


def _refuse_hopeless_combination(groups: Groups, measured: _Measured, error_variance: Float[np.ndarray, " 2"]) -> None:
    """The covariance matrix that is left for the two true covariates must be positive definite."""
    centred = measured.w - measured.share @ measured.w
    covariance = measured.share @ np.prod(centred, axis=1)
    if covariance**2 >= np.prod(measured.variance - error_variance):
        raise DataError(
            f"error_cov gives some combination of {listing(groups[0])} and {listing(groups[1])} more variance than it "
            "has in the data, which leaves none for X. Check the sign and size of the errors' covariance."
        )


# The size of the grid. It foresees in NumPy the grid that `working.grid_and_density` will lay.


def _residual_on_z(
    w: Float[np.ndarray, "n d"], z: Float[np.ndarray, "n k"], share: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n d"]:
    standardised = (z - z.mean(axis=0)) / np.maximum(np.ptp(z, axis=0), 1e-300)
    design = np.column_stack([np.ones(len(z)), standardised])
    root_share = np.sqrt(share)[:, None]
    return w - design @ np.linalg.lstsq(root_share * design, root_share * w)[0]


def _span(
    w: Float[np.ndarray, "n d"], margin: Float[np.ndarray, " d"], bounds: Float[np.ndarray, "d 2"]
) -> Float[np.ndarray, " d"]:
    lower = np.maximum(w.min(axis=0) - margin, bounds[:, 0])
    upper = np.minimum(w.max(axis=0) + margin, bounds[:, 1])
    return upper - lower


def _typical_span(
    span: Float[np.ndarray, " d"],
    w: Float[np.ndarray, "n d"],
    share: Float[np.ndarray, " n"],
    margin: Float[np.ndarray, " d"],
) -> Float[np.ndarray, " d"]:
    """The span of a normal sample, unless these data reach much further. It varies less from frame to frame."""
    largest_normal = np.sqrt(2 * np.log(len(w))) - _NORMAL_MAXIMUM_OFFSET
    typical = 2 * np.sqrt(_variance(w, share)) * largest_normal + 2 * margin
    return np.where(span <= _SPAN_TOLERANCE * typical, typical, span)


def size_at_least(needed: float, covariates: int) -> int:
    """One of the usual sizes, or else the largest."""
    large_enough = [size for size in _GRID_SIZES[covariates] if size >= needed]
    return min(large_enough, default=MOST_NODES[covariates])


def _on_shared_grid(own: Planned, steps: float) -> Planned:
    """Where compiling is most of a fit's time, a grid whose size does not follow the given SD.

    A run of fits over several SDs then compiles once. `steps` is how many of the usual spacing span the data.
    """
    estimator = own.estimator
    sd_is_given = estimator.error_sd is not None and not estimator.estimate_error_sd
    is_usual = estimator.method == "semipar" and estimator.error != "laplace" and np.size(estimator.error_sd) == 1
    large_enough = [size for size in _SHARED_SIZES if size >= 1 + steps * _SPACING[1] / _SHARED_SPACING]
    if not (sd_is_given and is_usual and large_enough and own.predicted.is_compiled):
        return own
    shared = own.with_nodes(large_enough[0])
    return shared if shared.predicted.running < cost.COMPILING else own


# Where to solve. The coordinates are those of z, and then the precision of W. Only the number of distinct precisions
# matters here, so each row's error SD, or else its count of replicates, stands for it.


def _cheapest_sharing(
    estimator: MeasurementError, z: Float[np.ndarray, "n k"], measured: _Measured, error: _Error
) -> tuple[Sharing | None, tuple[int, ...]]:
    """How the rows share their solves, or None for a solve at each row; and the points along any indices."""
    sd_by_row = error.by_row is not None
    precision = error.sd if sd_by_row else measured.counts
    most = _MOST_SOLVES[measured.covariates]
    by_columns = _by_columns(z, precision, sd_by_row)
    affordable = by_columns.solves <= most

    if by_columns.solves > min(most, _FEW_SOLVES) and estimator.method == "semipar" and z.shape[1]:
        points = estimator.index_points(precision.shape[1], z.shape[1])
        by_indices = None if points is None else _by_indices(points, z, precision, sd_by_row)
        otherwise = by_columns.solves if affordable else len(z)
        limit = math.inf if measured.covariates == 1 else most
        # Indices add error and tracing, so they must halve the solves.
        if by_indices is not None and by_indices.solves < otherwise / 2 and by_indices.solves <= limit:
            return Sharing(by_indices.levels, None, by_index=1, sd_points=_points_at(by_indices, 1)), points or ()
    if affordable:
        column = min(set(by_columns.interpolated) - {z.shape[1]}, default=None)
        return Sharing(by_columns.levels, column, by_index=0, sd_points=_points_at(by_columns, z.shape[1])), ()
    if measured.covariates == 2:
        raise BeyondGrid(
            f"With two mismeasured covariates, z and the replicate counts may take at most {most} distinct values "
            f"together, but they take {count_levels([z, precision])}. Group z into a few levels. Only terms that are "
            'added to the mean, as with link="identity" and no interaction or curve in w, are free of this limit.',
            f"takes at most {most} levels of the other columns beside two mismeasured covariates",
        )
    return None, ()


def _by_columns(z: Float[np.ndarray, "n k"], precision: np.ndarray, sd_by_row: bool) -> Plan:
    """Each column of z is a coordinate, and the most varied may be interpolated."""
    of_z: list[Columns] = [[column] for column in z.T]
    choices: list[Choice] = [{}]
    if of_z:
        most_varied = most_varied_first(of_z, range(len(of_z)))[0]
        choices.append({most_varied: INTERPOLATION_POINTS})
    return _cheapest_with_precision(of_z, choices, precision, sd_by_row)


def _by_indices(points: tuple[int, ...], z: Float[np.ndarray, "n k"], precision: np.ndarray, sd_by_row: bool) -> Plan:
    """All of z counts as one coordinate, with as many points as its indices have together."""
    solves = math.prod(count for count in points if count > 0)  # an index with 0 points is not interpolated
    return _cheapest_with_precision([[z]], [{0: solves}], precision, sd_by_row)


def _cheapest_with_precision(
    of_z: list[Columns], z_choices: list[Choice], precision: np.ndarray, sd_by_row: bool
) -> Plan:
    """An SD for each row may be interpolated. A count of replicates may not."""
    sd_choices: list[Choice] = [{}, {len(of_z): INTERPOLATION_POINTS}] if sd_by_row else [{}]
    choices = [{**for_z, **for_sd} for for_z, for_sd in itertools.product(z_choices, sd_choices)]
    return cheapest_plan([*of_z, [precision]], choices)


def _points_at(plan: Plan, coordinate: int) -> int:
    return INTERPOLATION_POINTS if coordinate in plan.interpolated else 0


def with_sharing(estimator: MeasurementError, sharing: Sharing | None) -> MeasurementError:
    if sharing is None:
        return dataclasses.replace(estimator, levels=None, interpolate=None, by_index=0, sd_points=0)
    return dataclasses.replace(estimator, **sharing._asdict())
