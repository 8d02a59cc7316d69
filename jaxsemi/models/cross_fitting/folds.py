"""The folds of a frame's rows: dealt at random, or read from the user's labels."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.aliases import ColumnOrValues
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import DataError, warn, whole_number
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.frames import cells
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import Table
from jaxsemi.models.cross_fitting.out_of_fold import MOST_FOLDS, random_folds
from jaxsemi.running.tiers import run_compiled
from jaxsemi.study.design import study_settings

_TABLE_OF_COUNTS = 5
"""A mean frequency above this suggests that the rows are the cells of a table."""


class Folds(NamedTuple):
    """The fold of each row in use, as a code from 0; and what to call each code."""

    codes: Int[np.ndarray, " n"]
    labels: pd.Index


def read_folds(table: Table, folds: int | ColumnOrValues, seed: int) -> Folds:
    _warn_of_counts(table.sample)
    if folds is None or isinstance(folds, Real):
        return _dealt(table.sample, whole_number("folds", folds, 2, MOST_FOLDS), seed)
    return _given(table, folds)


def padded_sampling(sample: Sample) -> Sampling:
    """The case weights and the clusters alone, with rows of weight 0 added."""
    plain = Sample(sample.index, sample.used, weights=sample.case_weights, clusters=sample.clusters)
    _, sampling = padded_rows({}, plain, paddable=True)
    return sampling


def _dealt(sample: Sample, folds: int, seed: int) -> Folds:
    rows = len(sample.used)
    units = rows if sample.clusters is None else len(np.unique(sample.clusters))
    if units < folds:
        kind = "rows" if sample.clusters is None else f"clusters in column {sample.cluster_name!r}"
        raise DataError(f"Too few {kind}: {units}, for {folds} folds. Each fold needs one, so pass fewer folds.")
    with study_settings():
        codes = run_compiled(random_folds, "small fit", padded_sampling(sample), folds, np.asarray(seed))
    return Folds(codes[:rows], pd.RangeIndex(folds))


def _given(table: Table, folds: ColumnOrValues) -> Folds:
    name, column = table.source.named_or_given("folds", folds)
    codes, labels = cells.labels(name, column.take(table.sample.used))
    table.check(name, codes < 0, "is empty", "Give every row a fold.")
    if len(labels) < 2:
        raise DataError(f"Column {name!r} puts every row in one fold, which leaves no rows to train on.")
    if len(labels) > MOST_FOLDS:
        raise DataError(f"Column {name!r} has {len(labels):,} fold labels, and the limit is {MOST_FOLDS:,}.")
    clusters = table.sample.clusters
    if clusters is not None:
        is_split = pd.Series(codes).groupby(clusters).transform("nunique").to_numpy() > 1
        table.check(name, is_split, "splits a cluster between folds", "Give all of a cluster's rows one fold.")
    return Folds(codes, labels)


def _warn_of_counts(sample: Sample) -> None:
    """To hold out a whole cell of a table is to train on data that lack just that outcome for those covariates."""
    frequency = sample.observations / len(sample.used)
    if sample.clusters is None and frequency > _TABLE_OF_COUNTS:
        warn(
            f"A row stands for {frequency:,.0f} observations on average, and all of them go into one fold. In a table "
            "of counts that biases the predictions. Repeat the rows instead of passing freq_weights."
        )
