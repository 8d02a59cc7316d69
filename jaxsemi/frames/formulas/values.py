"""What a formula's variable comes to on some rows: a factor, several columns or one."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.utils.cast import as_columns
from jaxtyping import Float, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.formulas.functions import Labels

Value = Labels | dict[Label, np.ndarray] | np.ndarray
"""A variable on some rows: a factor, whose values are a `Categorical`; named columns; or one column."""


def take_rows(value: Value, rows: slice | Int[np.ndarray, " k"]) -> Value:
    if isinstance(value, Labels):
        return value._replace(values=value.values[rows])
    if isinstance(value, dict):
        return {key: column[rows] for key, column in value.items()}
    return value[rows]


def as_numbers(value: Value) -> Float[np.ndarray, "n k"]:
    """The value as a matrix, with a factor's codes for its levels."""
    if isinstance(value, Labels):
        return value.values.codes[:, None].astype(float)
    if isinstance(value, dict):
        return np.column_stack(list(value.values()))
    return value[:, None]


def as_value(label: str, result: Any, index: pd.Index, fitted: Value | None = None, full_rank: bool = True) -> Value:
    """What an expression gave, with a factor's levels taken from the `fitted` value if there is one.

    Without `full_rank`, a factor that has one level in every row keeps all the levels that it declares.
    """
    parts = _columns_of(label, result.values if isinstance(result, Labels) else result, index)
    if None not in parts:
        return {
            key: cells.numbers(label, pd.Series(np.asarray(part)), index, finite=False) for key, part in parts.items()
        }
    column = pd.Series(getattr(parts[None], "__wrapped__", parts[None]))  # formulaic may have wrapped it
    if _is_declared_a_factor(result) or column.dtype == "category" or cells.is_text(column).any():
        coding = result if isinstance(result, Labels) else Labels(None)
        return _as_factor(label, coding, column, index, fitted, full_rank)
    return cells.numbers(label, column, index, finite=False)


def _columns_of(label: str, result: Any, index: pd.Index) -> dict[Label, Any]:
    """The columns of an expression's result by name, in the order of `index`. A lone column is under None."""
    if isinstance(result, np.ndarray) and result.ndim > 2:
        raise DataError(f"The term {label} has more than two axes.")
    is_from_formulaic = hasattr(result, "__formulaic_metadata__")
    is_container = isinstance(result, dict | pd.Series | pd.DataFrame | pd.Categorical)
    columns = as_columns(result if is_from_formulaic or is_container else np.atleast_1d(result))
    if isinstance(columns, pd.Series) and not columns.index.equals(index) and len(columns) >= len(index):
        columns = _in_order(label, columns, index)
    parts = dict(columns) if isinstance(columns, dict) else {None: columns}
    if not parts or any(np.shape(part) != (len(index),) for part in parts.values()):
        raise DataError(f"The term {label} must have one value for each row.")
    return parts


def _in_order(label: str, values: pd.Series, index: pd.Index) -> pd.Series:
    """A Series made afresh from an array has row numbers for labels, and is in order already."""
    has_every_label = index.isin(values.index).all()
    is_numbered = len(values) == len(index) and isinstance(values.index, pd.RangeIndex) and values.index.start == 0
    if is_numbered and not has_every_label:
        return values
    if not is_numbered and has_every_label and values.index.is_unique:
        return values.loc[index]
    # Row numbers that are also the data's labels, in another order, could be meant either way.
    raise DataError(f"The term {label} gives a Series whose index is not that of the data. Return an array instead.")


def _is_declared_a_factor(result: object) -> bool:
    """Whether one of our functions, or one of formulaic's, has marked the result as categorical."""
    metadata = getattr(result, "__formulaic_metadata__", None)
    return isinstance(result, Labels) or getattr(metadata, "kind", None) is Factor.Kind.CATEGORICAL


def _as_factor(
    label: str, declared: Labels, column: pd.Series, index: pd.Index, fitted: Value | None, full_rank: bool
) -> Labels:
    gaps = column.isna().to_numpy()
    if gaps.any():
        cells.refuse(label, "has no level", index[gaps], "Give every row one.")
    given = pd.Categorical(column.array)
    present = given.remove_unused_categories()
    if fitted is None:
        levels = _levels_to_fit(label, declared, given.categories, present.categories, full_rank)
    else:
        levels = _fitted_levels(label, fitted, present.categories)
    positions = pd.Index(levels, dtype=object).get_indexer(pd.Index(list(present.categories), dtype=object))
    return declared._replace(values=pd.Categorical.from_codes(positions[present.codes], levels), levels=None)


def _not_among(levels: list[Label], present: pd.Index) -> list[Label]:
    known = set(levels)
    return [level for level in present if level not in known]


def _levels_to_fit(
    label: str, declared: Labels, categories: pd.Index, present: pd.Index, full_rank: bool
) -> list[Label]:
    """The levels that occur, in the order that the formula lists them or else in that of the column's `categories`."""
    keeps_unused = not full_rank and len(present) == 1
    if declared.levels is not None:
        listed = list(declared.levels)
    else:
        listed = list(categories if keeps_unused else present)
    left_out = _not_among(listed, present)
    if left_out:
        raise DataError(f"{label} leaves out the levels {listing(left_out)}. List them too, or drop their rows.")
    if len(set(listed)) < len(listed):
        raise DataError(f"{label} lists a level twice.")
    levels = listed if keeps_unused else [level for level in listed if level in present]
    if len(levels) == 1:
        advice = "Remove it, or list all its levels, as in factor(a, levels=c(0, 1))" if keeps_unused else "Remove it"
        raise DataError(f"Column {label!r} has the one level {listing(levels)} in the rows used. {advice}.")
    return levels


def _fitted_levels(label: str, fitted: Value, present: pd.Index) -> list[Label]:
    """A variable that was fitted as numbers has none."""
    levels = list(fitted.values.categories) if isinstance(fitted, Labels) else []
    unseen = _not_among(levels, present)
    if unseen:
        raise DataError(f"{label} has levels that the fit did not see: {listing(unseen)}.")
    return levels
