"""Formulas on columns with empty cells. Each variable is evaluated on the rows that have its columns."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.errors import DataError
from jaxsemi.frames.cells import any_in_row
from jaxsemi.frames.formulas.expressions import Expression
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.names import columns_in
from jaxsemi.frames.formulas.syntax import Term, Variable, called
from jaxsemi.frames.formulas.values import Value, take_rows

Rows = Bool[np.ndarray, " n"]

_FIND_GAPS = {"is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILL_GAPS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}


def _handles_gaps(node: ast.Call) -> bool:
    """Whether a call finds, fills or skips missing values, judged by its name."""
    name = node.func.attr if isinstance(node.func, ast.Attribute) else (called(node) or "")
    skips_within_rows = name.startswith("nan") and any(keyword.arg == "axis" for keyword in node.keywords)
    replaces = name == "replace" and any(getattr(each, "attr", None) == "nan" for each in ast.walk(node))
    return name in _FIND_GAPS | _FILL_GAPS or skips_within_rows or replaces


def _is_missing(result: Any, rows: int) -> Rows:
    """The rows in which an expression's result has a missing value."""
    values = result.values if isinstance(result, Labels) else result
    table = np.column_stack(list(values.values())) if isinstance(values, dict) else values
    return any_in_row(np.asarray(pd.isna(table)).reshape(rows, -1))


def _left_empty(variable: Variable, handlers: list[ast.Call], columns: pd.DataFrame) -> Rows:
    """The rows that have no value although `handlers` see to some gaps, as in `w.fillna(0) * v`.

    Evaluating the variable shows them. Where that fails, they are the gaps of the columns that no handler reads.
    """
    names = list(columns)
    try:
        empty = _is_missing(Expression(variable, names)(columns), len(columns))
        if not empty.all():
            return empty
    except (DataError, ValueError):  # a condition or a spline has met another column's gap
        pass
    handled: set[str] = set()
    for handler in handlers:
        handled.update(use.column for use in columns_in(variable._replace(code=handler), names))
    unhandled = [name for name in names if name not in handled]
    return columns[unhandled].isna().to_numpy().any(axis=1)


def rows_lacking(variable: Variable, columns: pd.DataFrame) -> Rows:
    """The rows on which it has no value. One that finds or fills gaps, as `is_na` and `fillna` do, sees to its own."""
    lacking = columns.isna().to_numpy().any(axis=1)
    handlers = [node for node in ast.walk(variable.code) if isinstance(node, ast.Call) and _handles_gaps(node)]
    if handlers and lacking.any():
        lacking = lacking & _left_empty(variable, handlers, columns)
    if lacking.all():
        raise DataError(f"The term {variable.label} has an empty cell in every row.")
    return lacking


def filled(value: Value, lacking: Rows) -> Value:
    """A value on every row, so that it can be coded: a row that is `lacking` borrows the one before it."""
    return take_rows(value, np.maximum(np.cumsum(~lacking) - 1, 0))


def with_gaps(
    matrix: Float[np.ndarray, "n p"], owners: list[Term], lacking: dict[str, Rows]
) -> Float[np.ndarray, "n p"]:
    """NaN wherever a column's term has a variable that the row is `lacking`."""
    matrix = matrix.copy(order="K")
    for column, term in zip(matrix.T, owners, strict=True):
        for label in lacking.keys() & term:
            column[lacking[label]] = np.nan
    return matrix
