"""Read the columns that measure X."""

import itertools
from collections.abc import Collection, Sequence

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


def name_of_true_value(formula: str, in_formula: Collection[str], replicates: list[str]) -> str:
    """The one of a covariate's replicate columns that the formula uses."""
    used = [name for name in replicates if name in in_formula]
    if len(used) == 1:
        return used[0]
    which = f"exactly one of {listing(replicates)}" if len(replicates) > 1 else repr(replicates[0])
    message = f"The formula {formula!r} must use {which}, which there stands for the true value."
    if len(used) == 2:
        message += ' A flat list holds replicates; for two covariates, write w=[["a"], ["b"]].'
    raise DataError(message)


def read_measurements(
    table: Table, groups: Groups, positive: bool, validation: Sequence[str | None] = ()
) -> tuple[Table, Measurements]:
    """The rows that have at least one replicate of each covariate, and their measurements.

    A row that has the true value of every covariate, in the columns `validation`, needs no replicate.
    """
    true_columns = [name for name in validation if name is not None]
    for group in groups:
        unmeasured = np.isnan([table.one_number(name) for name in group]).all(axis=0)
        if len(true_columns) == len(groups):
            unmeasured &= np.isnan([table.one_number(name) for name in true_columns]).any(axis=0)
        table = table.complete_in(group[:1], np.asarray(unmeasured))
    if positive:
        advice = "A lognormal error multiplies a positive X."
        for name in itertools.chain(*groups, true_columns):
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
    measurements: Measurements,
    share: Float[np.ndarray, " n"],
    groups: Groups,
    validated: Float[np.ndarray, "n d"] | None = None,
) -> Float[np.ndarray, " d"]:
    """The pooled SD within rows: about X where `validated` is not NaN, and elsewhere about the row's mean."""
    true = np.full(measurements.shape[:2], np.nan) if validated is None else validated
    known = ~np.isnan(true)
    counts = np.isfinite(measurements).sum(axis=2)
    degrees_of_freedom = share @ np.where(known, counts, counts - 1)
    for group, replicated in zip(groups, degrees_of_freedom, strict=True):
        if not replicated:
            nor_true = "" if validated is None else ", or one beside its true value"
            raise DataError(
                f"No row has two measurements in {listing(group)}{nor_true}, so the error SD is unknown. Give "
                "error_sd, or list replicate columns in w."
            )
    # Differences from one replicate are exactly 0 when all are equal.
    shifted = measurements - np.where(known, true, np.fmax.reduce(measurements, axis=2))[..., None]
    centres = np.where(known, 0, np.nansum(shifted, axis=2) / np.maximum(counts, 1))
    return np.sqrt(share @ np.nansum((shifted - centres[..., None]) ** 2, axis=2) / degrees_of_freedom)
