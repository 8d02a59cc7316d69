"""Values of the covariates at which a fit is read."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from jaxsemi.aliases import Profiles
from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.source import column_names, is_frame
from jaxsemi.frames.table import Table


def read_profiles(covariates: Profiles, names: Iterable[Hashable]) -> Table:
    """A frame with a row per profile; a Series by name; or a dict, in which a single value serves every profile."""
    names = list(names)
    if isinstance(covariates, pd.Series | Mapping):
        given = {name: value for name, value in covariates.items() if name in names} or dict(covariates)
        several = [value for value in given.values() if np.ndim(value)]
        if isinstance(covariates, pd.Series) and not covariates.index.is_unique:
            raise DataError("A Series of covariates needs each one's name once in its index.")
        template = next((value for value in several if isinstance(value, pd.Series)), several[0] if several else [0])
        index = template.index if isinstance(template, pd.Series) else pd.RangeIndex(len(template))
        covariates = {
            name: value if np.ndim(value) else pd.Series([value] * len(index), index) for name, value in given.items()
        }
    elif not is_frame(covariates):
        raise DataError(f"Give the values of {listing(names)} by name, in a dict, a Series or a frame.")
    if absent := [name for name in names if name not in column_names(covariates)]:
        raise DataError(f"There is no column {absent[0]!r} in the profiles, which need a value of {listing(names)}.")
    table = Table(covariates, [])
    for name in names:
        table.check(name, cells.empty(table.column(name)), "is empty", "A profile needs a value of every covariate.")
    if not table.index.is_unique:
        raise DataError("Each profile needs a label of its own in the index.")
    return table
