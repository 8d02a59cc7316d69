"""One way to read a column from a pandas frame, a polars frame or a dict of arrays."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Frame, Label
from jaxsemi.errors import DataError, suggestion
from jaxsemi.frames import conversion
from jaxsemi.survey import Survey

Column = Any
"""A pandas Series, or a NumPy array when a dict holds more than one number per row.

The two are told apart by `ndim`, which a type checker cannot follow.
"""


class NotAColumn:
    """The base of estimated weights. As a column they would lose their uncertainty, so that is refused."""


def is_frame(data: Frame) -> bool:
    """Whether `data` is a pandas or polars frame."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_column")


def _is_polars(values: object) -> bool:
    return type(values).__module__.startswith("polars")


def as_column(values: Any) -> Column:
    """Any array-like as a `Column`."""
    if isinstance(values, pd.Series):
        return conversion.from_pandas(values)
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return conversion.from_pandas(pd.Series(values))
    if _is_polars(values):
        return conversion.from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        return conversion.from_masked(values)
    if isinstance(values, list | tuple):
        return conversion.from_list(values)
    if getattr(values, "null_count", 0) and hasattr(values, "to_pylist"):  # Arrow's own arrays
        return conversion.from_list(values.to_pylist())
    array = np.asarray(values)
    return pd.Series(array) if array.ndim == 1 else array


def column_names(data: Frame) -> list[Label]:
    """No names, if `data` is neither a frame nor a dict."""
    if is_frame(data):
        return list(data.columns)
    return list(data) if isinstance(data, Mapping) else []


def _by_label(name: Hashable, series: pd.Series, index: pd.Index, whose: str) -> pd.Series:
    """`series` in the order of `index`."""
    if series.index.equals(index):
        return series
    if not (series.index.is_unique and index.isin(series.index).all()):
        raise DataError(
            f"{name} is a Series whose index differs from {whose}, so its rows cannot be paired by label. To pair them "
            "by position, pass an array instead."
        )
    return series.loc[index]


def _paired(data: Mapping[Label, Any]) -> tuple[dict[Label, Column], pd.Index | None]:
    """A dict's columns in one order, and their labels if some are Series."""
    columns = {name: as_column(values) for name, values in data.items()}
    lengths = {name: len(column) if column.ndim else "one number" for name, column in columns.items()}
    if len(set(lengths.values())) != 1 or "one number" in lengths.values():
        raise DataError(f"Every column needs one value per row, but the lengths are {lengths}.")
    labelled = [name for name, values in data.items() if isinstance(values, pd.Series)]
    if not labelled:
        return columns, None
    first = labelled[0]
    index = data[first].index
    can_reorder = len(labelled) == len(data) and index.is_unique
    for name in labelled:
        if not (can_reorder or data[name].index.equals(index)):
            raise DataError(
                f"Columns {first!r} and {name!r} are Series with different indexes, and repeated labels or a column "
                "without labels leave their pairing open. Pass a DataFrame, or arrays in one order."
            )
        columns[name] = as_column(_by_label(f"Column {name!r}", data[name], index, f"that of column {first!r}"))
    return columns, index


class Source:
    """The user's data, read a column at a time and never changed.

    Attributes:
        names: those of the columns.
        index: the labels of the rows, or their numbers if they have none.
        replaced: the columns that `with_column` has given other values.
    """

    def __init__(self, data: Frame) -> None:
        if isinstance(data, Mapping):
            self._data, labels = _paired(data)
            rows = len(next(iter(self._data.values())))
        elif is_frame(data):
            self._data = data
            labels = data.index if isinstance(data, pd.DataFrame) else None
            rows = len(data)
        else:
            raise DataError(
                f"The data must be a pandas or polars data frame or a dict of arrays, not {type(data).__name__}."
            )
        if not rows:
            raise DataError("The data have no rows.")
        self.names = column_names(data)
        self._labels = labels
        self.replaced: dict[Hashable, Column] = {}
        self.index = pd.RangeIndex(rows) if labels is None else labels.copy(deep=True)

    def column(self, name: Hashable) -> Column:
        if not isinstance(name, Hashable):
            raise DataError(f"Expected the name of a column, but got a {type(name).__name__}.")
        if name not in self.names:
            # A formula reads the name "a.b" as an attribute of a column "a".
            dotted = [other for other in self.names if str(other).startswith(f"{name}.")]
            if dotted:
                raise DataError(f"There is no column {name!r}. In a formula, write `{dotted[0]}` in backticks.")
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.names)}")
        if self.names.count(name) > 1:
            raise DataError(f"More than one column is named {name!r}. Rename or drop the copies.")
        return self.replaced[name] if name in self.replaced else as_column(self._data[name])

    def single_column(self, name: Hashable) -> pd.Series:
        """A column that must have one value in each row."""
        column = self.column(name)
        if column.ndim > 1:
            raise DataError(f"Column {name!r} has more than one value per row. Make a column of each.")
        return column

    def with_column(self, name: Hashable, values: np.ndarray) -> "Source":
        """The same data, with other values in one of their columns."""
        source = copy.copy(self)
        source.replaced = self.replaced | {name: pd.Series(values)}
        return source

    def as_it_stands(self) -> "Source":
        """The same data, safe from a later sort of the user's frame or a change of its columns. No cell is copied."""
        if isinstance(self._data, Mapping):  # which is not the user's own dict
            return self
        return Source(self._data.copy(deep=False) if isinstance(self._data, pd.DataFrame) else self._data.clone())

    def is_numeric(self, name: Hashable) -> bool:
        """Whether this names one column with a number in each row, judged without converting it."""
        if self.names.count(name) != 1:
            return False
        column = self._data[name]
        if _is_polars(column):
            return bool(column.dtype.is_integer() or column.dtype.is_float() or str(column.dtype) == "Boolean")
        return column.ndim == 1 and column.dtype.kind in "biuf"

    def named_or_given(self, argument: str, value: ColumnOrValues) -> tuple[str, pd.Series]:
        """An argument that is a column name or an array, and what to call it in messages."""
        if isinstance(value, str):
            named = self.single_column(value)
            if named.dtype == object and isinstance(named.iloc[0], NotAColumn):
                raise DataError(
                    f"Column {value!r} holds estimated weights, which a column cannot carry. Pass them to the fit's "
                    "weights themselves; or store their `values`, to take them as known."
                )
            return value, named
        if isinstance(value, Survey):
            raise DataError(f"A Survey goes in cluster, not in {argument}.")
        if isinstance(value, NotAColumn):
            raise DataError(f"Estimated weights go in weights, not in {argument}.")
        column = as_column(self._in_order(argument, value) if isinstance(value, pd.Series) else value)
        if column.shape != (len(self.index),):
            problem = f"{argument} needs one value for each of {len(self.index)} rows, not shape {column.shape}."
            raise DataError(problem + self._advice_on(value))
        return argument, column

    def _advice_on(self, value: object) -> str:
        """For two common mistakes in an argument that takes one column."""
        if hasattr(value, "inverse_probability"):
            return " This is a fit. For its weights, call its inverse_probability()."
        if isinstance(value, list | tuple) and value and all(isinstance(name, str) for name in value):
            return " For the combinations of several columns, make one column of those."
        return ""

    def _in_order(self, argument: str, series: pd.Series) -> pd.Series:
        """An argument's values in the order of the rows: by label if the rows have labels, and else by position."""
        if len(series) > len(self.index) and self.index.equals(pd.RangeIndex(len(self.index))):
            return series  # to be refused: the rows may have been numbered afresh since it was made
        if self._labels is not None:
            return _by_label(argument, series, self._labels, "that of the data")
        own = series.index
        if not own.equals(self.index) and own.isin(self.index).all() and own.is_unique:
            raise DataError(
                f"{argument} is a Series whose index holds the row numbers in another order, and the data have no "
                "index to pair it with. Pass an array in the order of the rows."
            )
        self._labels = own if len(series) == len(self.index) else None  # a second Series pairs with this one
        return series
