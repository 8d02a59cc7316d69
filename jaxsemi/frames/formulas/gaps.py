"""Formulas on columns with empty cells. Each variable is evaluated on the rows that have its columns."""

import ast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.design import Value
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.syntax import Variable, called

Rows = Bool[np.ndarray, " n"]


def rows_lacking(variable: Variable, columns: pd.DataFrame) -> Rows:
    """The rows on which it has no value. One that asks `is_na` sees to its own."""
    if any(called(node) == "is_na" for node in ast.walk(variable.code)):
        return np.zeros(len(columns), bool)
    lacking = columns.isna().to_numpy().any(axis=1)
    if lacking.all():
        raise DataError(f"The term {variable.label} has an empty cell in every row.")
    return lacking


def filled(value: Value, lacking: Rows) -> Value:
    """A value on every row, so that it can be coded: a row that is `lacking` borrows the one before it."""
    source = np.maximum(np.cumsum(~lacking) - 1, 0)
    if isinstance(value, Labels):
        return value._replace(values=value.values[source])
    return {key: part[source] for key, part in value.items()} if isinstance(value, dict) else value[source]


def with_gaps(
    matrix: Float[np.ndarray, "n p"], owners: list[tuple[str, ...]], lacking: dict[str, Rows]
) -> Float[np.ndarray, "n p"]:
    """NaN wherever a column's term has a variable that the row is `lacking`."""
    matrix = matrix.copy(order="K")
    for column, term in zip(matrix.T, owners, strict=True):
        for label in lacking.keys() & term:
            column[lacking[label]] = np.nan
    return matrix
