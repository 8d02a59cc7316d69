"""Values of the covariates at which a fit is read."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Frame, Profiles
from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.source import column_names, is_frame
from jaxsemi.frames.table import Table


def _profile_labels(values: Iterable[Any]) -> pd.Index:
    """The index of the first Series among the values; or else a number for each profile."""
    several = [value for value in values if np.ndim(value)]
    for value in several:
        if isinstance(value, pd.Series):
            return value.index
    return pd.RangeIndex(len(several[0]) if several else 1)


def _as_frame(covariates: Profiles, names: list[Hashable]) -> Frame:
    if is_frame(covariates):
        return covariates
    if not isinstance(covariates, pd.Series | Mapping):
        raise DataError(f"Give the values of {listing(names)} by name, in a dict, a Series or a frame.")
    if isinstance(covariates, pd.Series) and not covariates.index.is_unique:
        raise DataError("A Series of covariates needs each one's name once in its index.")
    needed = {name: value for name, value in covariates.items() if name in names}
    given = needed or dict(covariates)  # if none is needed, the others still say how many profiles there are
    index = _profile_labels(given.values())
    if not given:  # the one profile of a model with no terms
        return pd.DataFrame(index=index)
    columns = {}
    for name, value in given.items():
        columns[name] = value if np.ndim(value) else pd.Series([value] * len(index), index)
    return columns


def profile_table(covariates: Profiles, names: Iterable[Hashable]) -> Table:
    """A frame with a row per profile; a Series by name; or a dict, in which a single value serves every profile."""
    names = list(names)
    frame = _as_frame(covariates, names)
    absent = [name for name in names if name not in column_names(frame)]
    if absent:
        raise DataError(f"There is no column {absent[0]!r} in the profiles, which need a value of {listing(names)}.")
    return Table(frame, [])


def read_profiles(covariates: Profiles, names: Iterable[Hashable]) -> Table:
    """A `profile_table` in which no cell is empty, and each profile has a label of its own."""
    names = list(names)
    table = profile_table(covariates, names)
    for name in names:
        table.check(name, cells.empty(table.column(name)), "is empty", "A profile needs a value of every covariate.")
    if not table.index.is_unique:
        raise DataError("Each profile needs a label of its own in the index.")
    return table
