"""From rows of captures, or rows of animals, to one checked record per animal."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.first_step import read_weights
from jaxsemi.frames.scheme import Scheme
from jaxsemi.frames.table import Missing
from jaxsemi.models.capture_recapture.histories import read_measurements
from jaxsemi.survey import Cluster, Survey

# An incomplete animal is "unmatched" if no complete one was caught as often. Its stand-ins then differ from it in
# catchability, which biases N. So only a few are allowed: this number, or this share of those seen if that is more.
_MOST_UNMATCHED = 3
_MOST_UNMATCHED_SHARE = 0.05


class Animals(NamedTuple):
    """Every animal seen. `table` keeps a row of each: its first with all the covariates, or else its first."""

    table: Table
    captures: Float[np.ndarray, " n"]
    w: Float[np.ndarray, "n slots"]
    complete: Bool[np.ndarray, " n"]
    """Whether it has a count, a measurement and the covariates."""

    @property
    def measured(self) -> Int[np.ndarray, " n"]:
        """How many measurements each has."""
        return np.isfinite(self.w).sum(axis=1)

    @property
    def mean(self) -> Float[np.ndarray, " n"]:
        return np.nanmean(self.w, axis=1)

    def only_complete(self) -> "Animals":
        rows = self.complete
        return Animals(self.table.where(rows), self.captures[rows], self.w[rows], self.complete[rows])


def read_rows(
    data: Frame, id: str | None, missing: Missing, weights: Weights, freq_weights: ColumnOrValues, cluster: Cluster
) -> Table:
    """The rows of positive weight.

    Args:
        id: the animals' column if each row is a capture, which cannot be counted without it; and otherwise None.
    """
    every_row = Table(data, [id], missing=missing)
    weights_column, weighting = read_weights(weights, every_row.source, every_row.sample)
    scheme = Scheme(every_row.source, freq_weights, cluster)
    for name, column in filter(None, [weights_column, scheme.frequencies, *scheme.columns]):
        advice = "Fill the cells: N counts every animal seen, so none can be dropped for this."
        every_row.check(name, cells.empty(column)[every_row.sample.used], "is empty", advice)
    if id is not None and (weighting is not None or isinstance(cluster, Survey)):
        cluster = _with_animals_whole(cluster, id, has_frequencies=freq_weights is not None)
    table = Table(data, [id], missing=missing, weights=weights, freq_weights=freq_weights, cluster=cluster)
    if id is not None and len(table) < len(every_row):
        # A weight of 0 may remove a whole animal, but not only some of its captures.
        codes, labels = every_row.labels(id)
        _refuse_changes("the weight", _kept_in(every_row, table), codes, labels)
    return table


def _with_animals_whole(cluster: Cluster, id: str, has_frequencies: bool) -> Cluster:
    """A first step and a survey count rows, so they must be told that an animal's captures are one unit."""
    units = cluster.psu if isinstance(cluster, Survey) else cluster
    if units is not None:
        return cluster
    if has_frequencies:
        raise DataError(
            "With a row for each capture, freq_weights cannot go with estimated weights or a Survey. Give one row for "
            "each animal, with `captures` or `history`."
        )
    return dataclasses.replace(cluster, psu=id) if isinstance(cluster, Survey) else id


def from_captures(table: Table, id: str, measurement: str, covariates: list[str], occasions: int) -> Animals:
    """From a row for each capture."""
    codes, labels = table.labels(id)
    with_covariates = table.complete_in(covariates)
    has_covariates = _kept_in(table, with_covariates)
    for name in covariates:
        values, _ = with_covariates.labels(name)
        _refuse_changes(repr(name), values, codes[has_covariates], labels)
    sample = table.sample
    sampling = {"weights": sample.weights, "freq_weights": sample.frequencies, "cluster": sample.clusters}
    for name, given in sampling.items():
        if given is not None:
            _refuse_changes(repr(name), given, codes, labels)

    captures = np.bincount(codes)
    by_capture = table.one_number(measurement)
    if (captures > occasions).any():
        raise DataError(
            f"In column {id!r}, the animals {listing(labels[captures > occasions], 5)} have more captures than the "
            f"{occasions} occasions. Keep one capture per occasion, or correct `occasions`."
        )
    w = _measurements_by_animal(by_capture, codes, occasions)
    unmeasured = np.isnan(w[:, 0])
    if unmeasured.all() or (unmeasured.any() and table.missing == "raise"):
        raise DataError(
            f"Column {measurement!r} is empty at every capture of the animals {listing(labels[unmeasured], 10)}. Each "
            'needs one measurement. With missing="drop" the others stand in for them.'
        )

    # Each animal is represented by its first row with all the covariates, or else by its first row.
    own_row = pd.Series(has_covariates).groupby(codes).idxmax().to_numpy()
    complete = has_covariates[own_row] & ~unmeasured
    order = np.argsort(own_row)
    one_row_each = table.where(own_row[order])
    one_row_each.sample = dataclasses.replace(one_row_each.sample, rows_read=len(table))
    return Animals(one_row_each, captures[order].astype(float), w[order], complete[order])


def _measurements_by_animal(
    values: Float[np.ndarray, " rows"], codes: Int[np.ndarray, " rows"], occasions: int
) -> Float[np.ndarray, "n slots"]:
    """A row for each animal, with its measurements in order and then NaN."""
    taken = ~np.isnan(values)
    animal = codes[taken]
    slot = pd.Series(animal).groupby(animal).cumcount()
    w = np.full((codes.max() + 1, occasions), np.nan)
    w[animal, slot] = values[taken]
    return w


def from_counts(
    table: Table, id: str | None, captures: str, measurement: str, covariates: list[str], occasions: int
) -> Animals:
    """From a row for each animal, with its number of captures and one measurement."""
    _refuse_repeats(table, id, "captures")
    complete = _kept_in(table, table.complete_in([captures, measurement, *covariates]))
    counts = table.one_number(captures)
    table.check(captures, (counts < 1) | (counts % 1 > 0), "is not a whole number of at least 1")
    table.check(captures, counts > occasions, f"has more captures than the {occasions} occasions")
    return Animals(table, counts, table.one_number(measurement)[:, None], complete)


def from_histories(
    table: Table, id: str | None, caught: Float[np.ndarray, "n J"], measurements: list[str], covariates: list[str]
) -> Animals:
    """From a row for each animal, with its history."""
    _refuse_repeats(table, id, "history")
    w = read_measurements(table, measurements, caught)
    captures = caught.sum(axis=1)
    unmeasured = np.isnan(w[:, 0])
    # An animal with no measurement at all is refused, or dropped, as one with an empty cell in the first column.
    usable = table.complete_in(measurements[:1], among=unmeasured).complete_in(covariates)
    complete = _kept_in(table, usable) & ~unmeasured & ~np.isnan(captures)
    return Animals(table, captures, w, complete)


def _refuse_repeats(table: Table, id: str | None, argument: str) -> None:
    if id is not None:
        named = table.complete_in([id])
        codes, _ = named.labels(id)
        repeated = pd.Series(codes).duplicated().to_numpy()
        named.check(id, repeated, "repeats an animal", f"With `{argument}`, give one row per animal.")


def require_stand_ins(animals: Animals) -> None:
    """A few incomplete animals may be matched to the nearest number of captures, but not a whole class."""
    if not animals.complete.any():
        raise DataError("No animal has both a measurement and all the covariates.")
    sample = animals.table.sample
    captures = animals.captures
    unmatched = ~np.isin(captures, captures[animals.complete]) & ~np.isnan(captures)
    count = sample.count(unmatched)
    if count > max(_MOST_UNMATCHED, _MOST_UNMATCHED_SHARE * sample.observations):
        raise DataError(
            f"All {count} animals caught {listing(np.unique(captures[unmatched]).astype(int))} time(s) lack the "
            "measurement or a covariate, so no animal caught as often can stand in for them in N."
        )


def _kept_in(table: Table, part: Table) -> Bool[np.ndarray, " n"]:
    """Marks the rows of `table` that `part` still has."""
    return np.isin(table.sample.used, part.sample.used)


def _refuse_changes(what: str, values: np.ndarray, codes: Int[np.ndarray, " rows"], labels: pd.Index) -> None:
    """Refuse `values` that differ between the rows of one animal."""
    distinct = pd.Series(values).groupby(codes).nunique()
    changed = distinct.index[distinct > 1]
    if changed.size:
        raise DataError(f"{what} changes between captures of the animals {listing(labels[changed], 5)}. It must not.")
