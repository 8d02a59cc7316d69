"""Read the measurements, and choose the grid and the solves that suit them."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Options
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import as_names
from jaxsemi.models.measurement_error.additive import Additive, independent_sd
from jaxsemi.models.measurement_error.estimators import MOST_NODES, MeasurementError, MeasurementErrorData, limits
from jaxsemi.models.measurement_error.solutions import INTERPOLATION_NODES

# A few sizes, so that similar data share a compiled program.
_SIZES = {1: (28, 40, 56, 80, 112, 160, 224, 320, 400), 2: (14, 19, 24, 32)}
_SPACING = {1: 0.5, 2: 0.75}  # in error SDs
_NEGLIGIBLE_BIAS = 0.01
_MOST_SOLVES, _FEW_SOLVES = {1: 512, 2: 8}, 64
_SD_POINTS = 16


def replicate_columns(w: Any) -> list[list[str]]:
    """A list of replicate columns for each mismeasured covariate."""
    names = as_names(w)
    groups = [names] if all(isinstance(name, str) for name in names) else [as_names(group) for group in names]
    flat = [name for group in groups for name in group]
    if not all(groups) or len(groups) > 2 or len(set(flat)) < len(flat):
        raise DataError(f"w must name distinct columns, for one or two mismeasured covariates, not {w!r}.")
    return groups


def read_measurements(
    table: Table, groups: list[list[str]], positive: bool
) -> tuple[Table, Float[np.ndarray, "n d replicates"]]:
    """A row needs at least one replicate of each covariate."""
    for group in groups:
        unmeasured = np.isnan([table.one_number(name) for name in group]).all(axis=0)
        table = table.complete_in(group[:1], np.asarray(unmeasured))
    for name in itertools.chain(*groups) if positive else ():
        table.check(name, table.one_number(name) <= 0, "is not positive", "A lognormal error multiplies a positive X.")
    measurements = np.full((len(table), len(groups), max(map(len, groups))), np.nan)
    for covariate, group in enumerate(groups):
        measurements[:, covariate, : len(group)] = np.transpose([table.one_number(name) for name in group])
    return table, measurements


def plan(
    table: Table,
    data: MeasurementErrorData,
    groups: list[list[str]],
    estimator: MeasurementError,
    nodes: int | None,
) -> tuple[MeasurementError, MeasurementErrorData] | None:
    """The estimator with the grid and the solves that suit these data, or None if there is no error to correct."""
    scale, z = Additive.of(estimator.error, estimator.error_cov), np.asarray(data.z)
    measurements, bounds = (
        scale.measured(np.asarray(data.w), np),
        scale.bounds(limits(estimator.bounds, len(groups), np), np),
    )
    share, joint = table.sample.case_weights / table.sample.case_weights.sum(), estimator.estimate_error_sd
    count, w = np.isfinite(measurements).sum(axis=2), np.nanmean(measurements, axis=2)
    spread = share @ (w - share @ w) ** 2
    if joint:
        if measurements.shape[2] > 1:
            raise DataError("The replicates in w already give the error SD. Leave estimate_error_sd off.")
        if estimator.error_sd is None:
            estimator = dataclasses.replace(estimator, error_sd=np.sqrt(spread) / 2)

    def negligible(error_variance: np.ndarray) -> np.ndarray:
        """The bias that it causes is far below a standard error."""
        return np.max(error_variance / spread, axis=-1) * np.sqrt(table.sample.observations) < _NEGLIGIBLE_BIAS

    if data.error_sd is None:
        sd = _constant_sd(estimator, measurements, share, groups) / np.sqrt(count)
        spacing = _SPACING[len(groups)] * sd.min(axis=0)
    else:
        sd = np.asarray(data.error_sd)[:, None] / np.sqrt(count)
        data = data._replace(error_sd=np.where(negligible(sd**2), 0, data.error_sd))
        sd = np.where(negligible(sd**2)[:, None], 0, sd)
        spacing = _spacing_by_row(sd[sd > 0], share[sd[:, 0] > 0])
    if not sd.any() and not joint:
        return None
    error_variance = share @ sd**2
    _refuse_hopeless(groups, scale, w, error_variance, spread, bounds)
    if estimator.error_cov is not None and (share @ np.prod(w - share @ w, axis=1)) ** 2 >= np.prod(
        spread - error_variance
    ):
        raise DataError(
            f"error_cov gives some combination of {listing(groups[0])} and {listing(groups[1])} more variance than it "
            "has in the data, which leaves none for X. Check the sign and size of the errors' covariance."
        )

    w = _less_z(w, z, share) if z.shape[1] and estimator.bounds is None else w
    margin = np.sqrt(error_variance)
    span = np.minimum(w.max(axis=0) + margin, bounds[:, 1]) - np.maximum(w.min(axis=0) - margin, bounds[:, 0])
    if negligible(error_variance) and np.max(span / spacing) > 2 * MOST_NODES[len(groups)] and not joint:
        return None  # no grid resolves so small an error
    sharing = _cheapest_solves(estimator, z, count if data.error_sd is None else sd, data.error_sd is not None)
    if sharing.get("by_index"):
        span = _steady(span, np.sqrt(share @ (w - share @ w) ** 2), margin, len(w))
    needed = 1 + np.max(span / spacing)
    nodes = (
        next((size for size in _SIZES[len(groups)] if size >= needed), MOST_NODES[len(groups)])
        if nodes is None
        else nodes
    )
    return dataclasses.replace(estimator, nodes=nodes, diagnose=True, **sharing), data


def _constant_sd(estimator: MeasurementError, measurements: np.ndarray, share: np.ndarray, groups: list) -> np.ndarray:
    if estimator.error_cov is not None:
        return independent_sd(estimator.error_cov, np)
    return _from_replicates(measurements, share, groups) if estimator.error_sd is None else estimator.error_sd


def _spacing_by_row(sd: Float[np.ndarray, " m"], share: Float[np.ndarray, " m"]) -> float:
    """Half an SD for most rows. A few small errors may be resolved more coarsely, since they cause little bias."""
    if not len(sd):
        return np.inf
    order = np.argsort(sd)
    low = sd[order][np.searchsorted(np.cumsum(share[order]), 0.1 * share.sum())]
    return float(min(_SPACING[1] * low, 1.5 * sd.min()))


def _refuse_hopeless(
    groups: list[list[str]], scale: Additive, w: np.ndarray, error: np.ndarray, spread: np.ndarray, bounds: np.ndarray
) -> None:
    names = [("the log of " if scale.log else "") + listing(group) for group in groups]
    if scale.shear is not None and scale.shear != 0:
        names[1] += f" less {scale.shear:.4g} times {names[0]}"
    for name, own, total, (lower, upper), values in zip(names, error, spread, bounds, w.T, strict=True):
        if own == 0:
            raise DataError(f"The error SD of {name} is 0. Give a positive one, or take the column as error-free.")
        if own >= total:
            units = "log units" if scale.log else "the column's units"
            advice = "error_sd is an SD" if scale.shear is None else "error_cov holds variances"
            raise DataError(
                f"The error variance of {name} ({own:.4g}) is at or above its observed variance ({total:.4g}), which "
                f"leaves no variation in X. Check that {advice}, in {units}."
            )
        if not max(lower, values.min()) < min(upper, values.max()):
            raise DataError(f"The bounds ({lower:g}, {upper:g}) leave no room for the values of {name}.")


def _less_z(w: Float[np.ndarray, "n d"], z: Float[np.ndarray, "n k"], share: np.ndarray) -> Float[np.ndarray, "n d"]:
    centred = (z - z.mean(axis=0)) / np.maximum(np.ptp(z, axis=0), 1e-300)
    root, design = np.sqrt(share)[:, None], np.column_stack([np.ones(len(z)), centred])
    return w - design @ np.linalg.lstsq(root * design, root * w)[0]


def _steady(span: np.ndarray, sd: np.ndarray, margin: np.ndarray, rows: int) -> np.ndarray:
    """The span of a normal sample, unless these data reach much further. It varies less from frame to frame."""
    usual = 2 * sd * (np.sqrt(2 * np.log(rows)) - 0.45) + 2 * margin
    return np.where(span <= 1.25 * usual, usual, span)


def _from_replicates(measurements: np.ndarray, share: np.ndarray, groups: list[list[str]]) -> Float[np.ndarray, " d"]:
    spare = share @ (np.isfinite(measurements).sum(axis=2) - 1)
    for group, replicated in zip(groups, spare, strict=True):
        if not replicated:
            raise DataError(
                f"No row has two measurements in {listing(group)}, so the error SD is unknown. Give error_sd, or list "
                "replicate columns in w."
            )
    # Differences from one replicate are exactly 0 when all are equal.
    shifted = measurements - np.nanmax(measurements, axis=2, keepdims=True)
    return np.sqrt(share @ np.nansum((shifted - np.nanmean(shifted, axis=2, keepdims=True)) ** 2, axis=2) / spare)


def _distinct(*columns: np.ndarray) -> int:
    keys = pd.DataFrame(np.hstack(columns))
    return len(keys.drop_duplicates()) if keys.shape[1] else 1


def _cheapest_solves(
    estimator: MeasurementError, z: Float[np.ndarray, "n k"], precision: Float[np.ndarray, "n d"], by_row: bool
) -> Options:
    """A solve for each level of z and of the precision, unless interpolating on some of them saves solves."""
    covariates, most = precision.shape[1], _MOST_SOLVES[precision.shape[1]]
    of_z: list[tuple[np.ndarray, int, dict[str, Any]]] = [(z, 1, {})]
    if z.shape[1]:
        finest = int(pd.DataFrame(z).nunique().argmax())
        of_z.append((np.delete(z, finest, axis=1), INTERPOLATION_NODES, {"interpolate": finest}))
    of_precision = [(precision, 1, {"sd_points": 0})]
    of_precision += [(precision[:, :0], _SD_POINTS, {"sd_points": _SD_POINTS})] * by_row

    def cheapest(options: list) -> tuple[int, Options]:
        plans = []
        for (columns, points, first), (errors, more, second) in itertools.product(options, of_precision):
            levels = _distinct(columns, errors)
            plans.append((levels * points * more, {"levels": levels, **first, **second}))
        return min(plans, key=lambda plan: plan[0])

    solves, choice = cheapest(of_z)
    if solves > min(most, _FEW_SOLVES) and estimator.method == "semipar" and z.shape[1]:
        points = estimator.index_points(covariates, z.shape[1])
        if points is not None:
            by_index = cheapest([(z[:, :0], math.prod(filter(None, points)), {"by_index": 1})])
            if by_index[0] < (solves if solves <= most else len(z)) / 2 and (covariates == 1 or by_index[0] <= most):
                return by_index[1]
    if solves > most and covariates == 2:
        raise DataError(
            f"With two mismeasured covariates, z and the replicate counts may take at most {most} distinct values "
            f"together, but they take {_distinct(z, precision)}. Group z into a few levels. Only terms that are added "
            'to the mean, as with link="identity" and no interaction or curve in w, are free of this limit.'
        )
    return choice if solves <= most else {"levels": None, "sd_points": 0}


def finer(estimator: MeasurementError, by_row: bool) -> MeasurementError | None:
    """The next plan to try where interpolation may be too coarse: twice the points, then a solve for each row."""
    on_sd = by_row and estimator.sd_points > 0
    if estimator.by_index == 1 or (on_sd and estimator.sd_points == _SD_POINTS):
        return dataclasses.replace(estimator, by_index=2 * estimator.by_index, sd_points=2 * estimator.sd_points)
    if estimator.by_index or on_sd:
        return dataclasses.replace(estimator, by_index=0, sd_points=0, levels=None, interpolate=None)
    return None
