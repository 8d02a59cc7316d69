"""Read the measurements, and choose the grid and the anchors that suit them."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames.follow_up import as_names
from jaxsemi.models.measurement_error.equation import INTERPOLATION_NODES
from jaxsemi.models.measurement_error.estimators import MOST_NODES, MeasurementErrorData

# A few sizes, so that similar data share a compiled program.
_SIZES = {1: (28, 40, 56, 80, 112, 160, 224, 320, 400), 2: (14, 19, 24, 32)}
_SPACING = {1: 0.5, 2: 0.75}  # in error SDs
_NEGLIGIBLE_BIAS = 0.01
_MOST_ANCHORS = {1: 512, 2: 8}


def replicate_columns(w: Any) -> list[list[str]]:
    """A list of replicate columns for each mismeasured covariate."""
    names = as_names(w)
    groups = [names] if all(isinstance(name, str) for name in names) else [as_names(group) for group in names]
    flat = [name for group in groups for name in group]
    if not all(groups) or len(groups) > 2 or len(set(flat)) < len(flat):
        raise DataError(f"w must name distinct columns, for one or two mismeasured covariates, not {w!r}.")
    return groups


def read_measurements(table: Table, groups: list[list[str]]) -> tuple[Table, Float[np.ndarray, "n d replicates"]]:
    """A row needs at least one replicate of each covariate."""
    for group in groups:
        unmeasured = np.isnan([table.numbers(name) for name in group]).all(axis=0)
        table = table.complete_in(group[:1], np.asarray(unmeasured))
    measurements = np.full((len(table), len(groups), max(map(len, groups))), np.nan)
    for covariate, group in enumerate(groups):
        measurements[:, covariate, : len(group)] = np.transpose([table.numbers(name) for name in group])
    return table, measurements


def plan(
    table: Table,
    data: MeasurementErrorData,
    groups: list[list[str]],
    error_sd: Float[np.ndarray, " d"] | None,
    joint: bool,
    bounds: Float[np.ndarray, "d 2"],
    nodes: int | None,
) -> dict[str, Any] | None:
    """The estimator's settings for these data, or None if there is no error to correct."""
    measurements, z = np.asarray(data.w), np.asarray(data.z)
    share = table.sample.case_weights / table.sample.case_weights.sum()
    count, w = np.isfinite(measurements).sum(axis=2), np.nanmean(measurements, axis=2)
    spread = share @ (w - share @ w) ** 2
    if joint:
        if measurements.shape[2] > 1:
            raise DataError("The replicates in w already give the error SD. Leave estimate_error_sd off.")
        error_sd = np.sqrt(spread) / 2 if error_sd is None else error_sd
    sd = _from_replicates(measurements, share, groups) if error_sd is None else error_sd
    if not sd.any() and not joint:
        return None

    error_variance = sd**2 * (share @ (1 / count))
    for group, own, total, (lower, upper), values in zip(groups, error_variance, spread, bounds, w.T, strict=True):
        if own == 0:
            raise DataError(f"The error SD of {listing(group)} is 0. Give a positive one, or list the column in z.")
        if own >= total:
            raise DataError(
                f"The error variance of {listing(group)} ({own:.4g}) is at or above its observed variance "
                f"({total:.4g}), which leaves no variation in X. Check that error_sd is an SD, in the column's units."
            )
        if not max(lower, values.min()) < min(upper, values.max()):
            raise DataError(f"The bounds ({lower:g}, {upper:g}) leave no room for the values of {listing(group)}.")

    if z.shape[1] and np.isinf(bounds).all():
        centred = (z - z.mean(axis=0)) / np.maximum(np.ptp(z, axis=0), 1e-300)
        root = np.sqrt(share)[:, None]
        design = np.column_stack([np.ones(len(z)), centred])
        w = w - design @ np.linalg.lstsq(root * design, root * w)[0]
    margin = np.sqrt(error_variance)
    span = np.minimum(w.max(axis=0) + margin, bounds[:, 1]) - np.maximum(w.min(axis=0) - margin, bounds[:, 0])
    needed = 1 + np.max(span / (_SPACING[len(groups)] * sd / np.sqrt(count.max(axis=0))))
    # No grid resolves so small an error, and the bias that it causes is far below a standard error.
    negligible = np.max(error_variance / spread) * np.sqrt(table.sample.observations) < _NEGLIGIBLE_BIAS
    if negligible and needed > 2 * MOST_NODES[len(groups)] and not joint:
        return None
    if nodes is None:
        nodes = next((size for size in _SIZES[len(groups)] if size >= needed), MOST_NODES[len(groups)])
    return {"error_sd": error_sd, "nodes": nodes, **_anchors(z, count)}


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


def _anchors(z: Float[np.ndarray, "n k"], count: np.ndarray) -> dict[str, Any]:
    """The cheapest of: a solve per level, interpolation along the finest column, and a solve per row."""
    keys, most = pd.DataFrame(np.hstack([z, count])), _MOST_ANCHORS[count.shape[1]]
    exact = len(keys.drop_duplicates())
    options: list[tuple[int, dict[str, Any]]] = [(exact, {"levels": exact})]
    if z.shape[1]:
        finest = int(keys.nunique().to_numpy()[: z.shape[1]].argmax())
        levels = len(keys.drop(columns=finest).drop_duplicates())
        options.append((levels * INTERPOLATION_NODES, {"levels": levels, "interpolate": finest}))
    solves, choice = min(options, key=lambda option: option[0])
    if solves > most and count.shape[1] == 2:
        raise DataError(
            f"With two mismeasured covariates, z and the replicate counts may take at most {most} distinct values "
            f"together, but they take {exact}. Group z into a few levels."
        )
    return choice if solves <= most else {"levels": None}
