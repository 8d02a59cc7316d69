"""One way to read a column from a pandas frame, a polars frame or a dict of arrays."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.errors import DataError, suggestion

Column = Any
"""A pandas Series, or a NumPy array when a dict holds more than one number per row."""


def is_frame(data: Any) -> bool:
    """Whether `data` is a pandas or polars frame."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_column")


def as_column(values: Any) -> Column:
    """Any array-like as a `Column`."""
    if isinstance(values, pd.Series):
        return values
    if type(values).__module__.startswith("polars"):
        if str(values.dtype).startswith("Enum"):
            return pd.Series(pd.Categorical(values.to_numpy(), categories=values.dtype.categories.to_list()))
        return pd.Series(values.to_numpy(), dtype="category" if str(values.dtype).startswith("Cat") else None)
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if np.ndim(values) != 1:
        return np.asarray(values)
    return pd.Series(values if isinstance(values, list | tuple) else np.asarray(values))


class Source:
    """The user's data, read a column at a time and never changed."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            columns = {name: as_column(values) for name, values in data.items()}
            lengths = {name: len(column) if column.ndim else "one number" for name, column in columns.items()}
            if len(set(lengths.values())) != 1 or "one number" in lengths.values():
                raise DataError(f"Every column needs one value per row, but the lengths are {lengths}.")
            self._data, self.names = columns, list(columns)
            self.index = pd.RangeIndex(next(iter(lengths.values())))
        elif is_frame(data):
            self._data, self.names = data, list(data.columns)
            self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
        else:
            raise DataError(
                f"The data must be a pandas or polars data frame or a dict of arrays, not {type(data).__name__}."
            )
        if not len(self.index):
            raise DataError("The data have no rows.")

    def column(self, name: Hashable) -> Column:
        if not isinstance(name, Hashable):
            raise DataError(f"Expected the name of a column, but got a {type(name).__name__}.")
        if name not in self.names:
            if dotted := [other for other in self.names if str(other).startswith(f"{name}.")]:
                raise DataError(f"There is no column {name!r}. In a formula, write `{dotted[0]}` in backticks.")
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"More than one column is named {name!r}. Rename or drop the copies.")
        return as_column(self._data[name])

    def named_or_given(self, argument: str, value: Any) -> tuple[str, Column]:
        """An argument that is a column name or an array, and what to call it in messages."""
        if isinstance(value, str):
            return value, self.column(value)
        column = as_column(value)
        if column.shape != (len(self.index),):
            raise DataError(f"{argument} needs one value for each of {len(self.index)} rows, not shape {column.shape}.")
        if isinstance(value, pd.Series) and isinstance(self._data, pd.DataFrame) and not value.index.equals(self.index):
            if not (value.index.is_unique and self.index.isin(value.index).all()):
                raise DataError(f"{argument} is a Series whose index differs from the frame's. Pass an array instead.")
            column = value.loc[self.index]
        return argument, column
