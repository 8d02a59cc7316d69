"""From rows of captures, or rows of animals, to one checked record per animal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.aliases import Frame
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.frames.table import Missing
from jaxsemi.models.capture_recapture.histories import read_measurements

_MOST_UNMATCHED, _UNMATCHED_SHARE = 3, 0.05


class Animals(NamedTuple):
    """Every animal seen. `table` keeps a row of each: its first with all the covariates, or else its first."""

    table: Table
    captures: Float[np.ndarray, " n"]
    w: Float[np.ndarray, "n slots"]
    complete: Bool[np.ndarray, " n"]
    """Whether it has a count, a measurement and the covariates."""

    def only_complete(self) -> "Animals":
        rows = self.complete
        return Animals(self.table.where(rows), self.captures[rows], self.w[rows], rows[rows])


def read_rows(df: Frame, id: str | None, missing: Missing, **sampling: Any) -> Table:
    """The rows of positive weight. `id` is given if each is a capture, which then needs one to be counted."""
    every = Table(df, [id], missing=missing)
    for argument, given in sampling.items():
        if given is None:
            continue
        name, column = every.source.named_or_given(argument, given)
        advice = "Fill the cells: N counts every animal seen, so none can be dropped for this."
        every.check(name, cells.empty(column)[every.sample.used], "is empty", advice)
    table = Table(df, [id], missing=missing, **sampling)
    if id is not None and len(table) < len(every):
        _refuse_changes("the weight", _among(every, table), *every.labels(id))
    return table


def from_captures(table: Table, id: str, measurement: str, fixed: list[str], occasions: int) -> Animals:
    """`fixed` names the columns that must not change between an animal's captures."""
    (codes, labels), sample, described = table.labels(id), table.sample, table.complete_in(fixed)
    has_covariates = _among(table, described)
    for name in fixed:
        _refuse_changes(repr(name), described.labels(name)[0], codes[has_covariates], labels)
    sampling = {"weights": sample.weights, "freq_weights": sample.frequencies, "cluster": sample.clusters}
    for name, given in sampling.items():
        if given is not None:
            _refuse_changes(repr(name), given, codes, labels)

    captures, values = np.bincount(codes), table.one_number(measurement)
    if (captures > occasions).any():
        raise DataError(
            f"In column {id!r}, the animals {listing(labels[captures > occasions], 5)} have more captures than the "
            f"{occasions} occasions. Keep one capture per occasion, or correct `occasions`."
        )
    taken = ~np.isnan(values)
    unmeasured = np.bincount(codes, taken) == 0
    if unmeasured.all() or (unmeasured.any() and table.missing == "raise"):
        raise DataError(
            f"Column {measurement!r} is empty at every capture of the animals {listing(labels[unmeasured], 10)}. Each "
            'needs one measurement. With missing="drop" the others stand in for them.'
        )
    w = np.full((len(labels), occasions), np.nan)
    w[codes[taken], pd.Series(codes[taken]).groupby(codes[taken]).cumcount()] = values[taken]
    best = pd.Series(has_covariates).groupby(codes).idxmax().to_numpy()
    order = np.argsort(best)
    animals = table.where(best[order])
    animals.sample = dataclasses.replace(animals.sample, rows_read=len(table))
    return Animals(animals, captures[order].astype(float), w[order], (has_covariates[best] & ~unmeasured)[order])


def from_counts(
    table: Table, id: str | None, captures: str, measurement: str, fixed: list[str], occasions: int
) -> Animals:
    _refuse_repeats(table, id, "captures")
    complete, counts = _among(table, table.complete_in([captures, measurement, *fixed])), table.one_number(captures)
    table.check(captures, (counts < 1) | (counts % 1 > 0), "is not a whole number of at least 1")
    table.check(captures, counts > occasions, f"has more captures than the {occasions} occasions")
    return Animals(table, counts, table.one_number(measurement)[:, None], complete)


def from_histories(
    table: Table, id: str | None, caught: Float[np.ndarray, "n J"], measurements: list[str], fixed: list[str]
) -> Animals:
    _refuse_repeats(table, id, "history")
    w, captures = read_measurements(table, measurements, caught), caught.sum(axis=1)
    described = table.complete_in(measurements[:1], np.isnan(w[:, 0])).complete_in(fixed)
    return Animals(table, captures, w, _among(table, described) & ~np.isnan(captures + w[:, 0]))


def _refuse_repeats(table: Table, id: str | None, argument: str) -> None:
    if id is not None:
        named = table.complete_in([id])
        repeated = pd.Series(named.labels(id)[0]).duplicated().to_numpy()
        named.check(id, repeated, "repeats an animal", f"With `{argument}`, give one row per animal.")


def require_stand_ins(animals: Animals) -> None:
    """A few incomplete animals may be matched to the nearest number of captures, but not a whole class."""
    sample, captures = animals.table.sample, animals.captures
    unmatched = ~np.isin(captures, captures[animals.complete]) & ~np.isnan(captures)
    if not animals.complete.any():
        raise DataError("No animal has both a measurement and all the covariates.")
    if (count := sample.count(unmatched)) > max(_MOST_UNMATCHED, _UNMATCHED_SHARE * sample.observations):
        raise DataError(
            f"All {count} animals caught {listing(np.unique(captures[unmatched]).astype(int))} time(s) lack the "
            "measurement or a covariate, so no animal caught as often can stand in for them in N."
        )


def _among(table: Table, part: Table) -> Bool[np.ndarray, " n"]:
    return np.isin(table.sample.used, part.sample.used)


def _refuse_changes(what: str, values: np.ndarray, codes: np.ndarray, labels: pd.Index) -> None:
    distinct = pd.Series(values).groupby(codes).nunique()
    if (changed := distinct.index[distinct > 1]).size:
        raise DataError(f"{what} changes between captures of the animals {listing(labels[changed], 5)}. It must not.")
