"""Read the columns that measure X."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import as_names

Groups = list[list[str]]
"""The replicate columns of each mismeasured covariate."""
Measurements = Float[np.ndarray, "n d replicates"]
"""NaN marks a replicate that was not taken."""


def replicate_columns(w: str | Sequence[str] | Sequence[Sequence[str]] | None) -> Groups:
    entries = [w] if isinstance(w, str) else list(() if w is None else w)
    groups = [as_names(entry) for entry in entries]
    if all(isinstance(entry, str) for entry in entries):  # a flat list holds the replicates of one covariate
        groups = [list(itertools.chain(*groups))]
    columns = list(itertools.chain(*groups))
    if not groups or not all(groups) or len(set(columns)) < len(columns):
        raise DataError(f"w must name distinct columns, with a list of them for each mismeasured covariate, not {w!r}.")
    return groups


def read_measurements(table: Table, groups: Groups, positive: bool) -> tuple[Table, Measurements]:
    """The rows that have at least one replicate of each covariate, and their measurements."""
    for group in groups:
        unmeasured = np.isnan([table.one_number(name) for name in group]).all(axis=0)
        table = table.complete_in(group[:1], np.asarray(unmeasured))
    if positive:
        advice = "A lognormal error multiplies a positive X."
        for name in itertools.chain(*groups):
            table.check(name, table.one_number(name) <= 0, "is not positive", advice)
    measurements = np.full((len(table), len(groups), max(map(len, groups))), np.nan)
    for covariate, group in enumerate(groups):
        measurements[:, covariate, : len(group)] = np.transpose([table.one_number(name) for name in group])
    return table, measurements


def row_means(measurements: Measurements, error: str) -> Float[np.ndarray, "n d"]:
    """The mean of each row's replicates, which is geometric for a lognormal error."""
    if error == "lognormal" and measurements.shape[2] > 1:
        return np.exp(np.nanmean(np.log(measurements), axis=2))
    return np.nanmean(measurements, axis=2)


def sd_from_replicates(
    measurements: Measurements, share: Float[np.ndarray, " n"], groups: Groups
) -> Float[np.ndarray, " d"]:
    """The pooled SD within rows."""
    degrees_of_freedom = share @ (np.isfinite(measurements).sum(axis=2) - 1)
    for group, replicated in zip(groups, degrees_of_freedom, strict=True):
        if not replicated:
            raise DataError(
                f"No row has two measurements in {listing(group)}, so the error SD is unknown. Give error_sd, or list "
                "replicate columns in w."
            )
    # Differences from one replicate are exactly 0 when all are equal.
    shifted = measurements - np.nanmax(measurements, axis=2, keepdims=True)
    deviations = shifted - np.nanmean(shifted, axis=2, keepdims=True)
    return np.sqrt(share @ np.nansum(deviations**2, axis=2) / degrees_of_freedom)
