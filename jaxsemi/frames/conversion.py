"""Other libraries' columns as pandas and NumPy ones, with every gap and every digit kept.

Nothing is refused here, since a frame's unused columns are converted too.
"""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.tracing.columns import LARGEST_EXACT


def has_long_integers(values: Iterable[object]) -> bool:
    """Whether some integer would lose digits as a float."""
    return any(isinstance(value, numbers.Integral) and abs(int(value)) > LARGEST_EXACT for value in values)


def from_list(values: list | tuple) -> pd.Series | np.ndarray:
    """Lists of one length become the rows of an array."""
    first = next((value for value in values if value is not None), None)
    if pd.api.types.is_list_like(first, allow_sets=False) and not isinstance(first, Mapping):
        empty_row = np.full(np.array(first, object).shape, np.nan)
        return _from_rows(values, empty_row)
    column = pd.Series(values)
    rounded = column.dtype.kind == "f" and (column.abs() >= LARGEST_EXACT).any() and has_long_integers(values)
    return pd.Series(values, dtype=object) if rounded else column


def _from_rows(values: list | tuple, empty_row: np.ndarray) -> pd.Series | np.ndarray:
    try:
        rows = np.array([empty_row if row is None else row for row in values])
        has_gaps = rows.dtype == object and pd.isna(rows).any()
        return rows.astype(float) if has_gaps else rows
    except (TypeError, ValueError):  # the lengths differ, or there is text
        return pd.Series(values, dtype=object)


def from_pandas(column: pd.Series) -> pd.Series | np.ndarray:
    """Nullable and Arrow floats may hold NaN beside NA, and do not count it as missing."""
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) and dtype.kind == "f":
        floats = column.to_numpy(getattr(dtype, "numpy_dtype", float), na_value=np.nan)
        return pd.Series(floats, column.index)
    if isinstance(dtype, pd.ArrowDtype) and dtype.type is list:
        rows = from_list([None if row is pd.NA else row for row in column.tolist()])
        return rows if isinstance(rows, np.ndarray) else pd.Series(rows.to_numpy(), column.index)
    return column


def from_polars(column: Any) -> pd.Series | np.ndarray:
    """Its types are told by their names, since Polars need not be installed."""
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        return pd.Series(pd.Categorical(column.to_numpy(), categories=column.dtype.categories.to_list()))
    if kind.startswith("Cat"):
        return pd.Series(column.to_numpy(), dtype="category")
    # NumPy has no 128-bit integers, and gives floats for integers with a null.
    loses_digits = kind.endswith("128") or (column.dtype.is_integer() and column.null_count())
    if column.dtype.is_nested() or loses_digits:
        return from_list(column.to_list())
    return pd.Series(column.to_numpy())


def from_masked(values: np.ma.MaskedArray) -> pd.Series | np.ndarray:
    if values.ndim == 1 and values.dtype.kind in "iuUO" and not _fits_floats(values):
        return from_list(values.tolist())
    filled = np.ma.filled(values.astype(float), np.nan)
    return pd.Series(filled) if filled.ndim == 1 else filled


def _fits_floats(values: np.ma.MaskedArray) -> bool:
    return values.dtype.kind in "iu" and bool((np.abs(values.compressed()) <= LARGEST_EXACT).all())
