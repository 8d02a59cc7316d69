"""What a column's cells hold: gaps, numbers or labels."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.source import Column


def refuse(name: Hashable, problem: str, rows: pd.Index, advice: str = "") -> NoReturn:
    """Raise the usual message: the column, the problem, the first rows, the way out."""
    where = f"{'row' if len(rows) == 1 else 'rows'} {listing(rows[:5])}"
    more = f" ({len(rows)} rows in all)" if len(rows) > 5 else ""
    raise DataError(f"Column {name!r} {problem} in {where}{more}. {advice}".strip())


def _any_in_row(flags: Bool[np.ndarray, "n *k"]) -> Bool[np.ndarray, " n"]:
    if flags.ndim == 1:
        return flags
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1)) if flags.any() else np.zeros(len(flags), bool)


def is_plain_number(column: Column) -> bool:
    """Whether the dtype alone says that the column holds real numbers or booleans."""
    return column.dtype.kind in "biuf"


def empty(column: Column) -> Bool[np.ndarray, " n"]:
    """Rows with nothing in them. Blank text counts."""
    if is_plain_number(column) or column.ndim > 1:
        return _any_in_row(np.asarray(pd.isna(column)))
    codes, values = pd.factorize(column)
    return np.array([isinstance(value, str) and not value.strip() for value in values] + [True])[codes]


def is_text(column: Column) -> Bool[np.ndarray, " n"]:
    """Rows that hold text other than blanks."""
    codes, values = pd.factorize(column)
    return np.array([isinstance(value, str) and bool(value.strip()) for value in values] + [False])[codes]


def refuse_text(name: Hashable, column: Column, index: pd.Index, advice: str = "") -> NoReturn:
    """Explain text where numbers belong, pointing at the cells that stand in the way."""
    text = is_text(column)
    words = text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    if words.any():
        problem = f"should hold numbers but has text ({listing(column[words].unique(), 3)})"
        refuse(name, problem, index[words], f"Correct those cells, or leave them empty. {advice}")
    refuse(name, "holds numbers stored as text", index[text], f"Convert it with pandas.to_numeric. {advice}")


def numbers(name: Hashable, column: Column, index: pd.Index) -> Float[np.ndarray, "n *k"]:
    """The column as floats, with NaN in empty cells."""
    if column.dtype.kind in "mM":
        raise DataError(f"Column {name!r} holds dates or durations. Convert them to numbers, such as days.")
    if column.dtype.kind == "c" or (column.ndim > 1 and not is_plain_number(column)):
        raise DataError(f"Column {name!r} should hold real numbers, not {column.dtype}.")
    if not is_plain_number(column):
        if is_text(column).any():
            refuse_text(name, column, index)
        column = column.astype(object).where(~empty(column), np.nan)
    try:
        values = np.asarray(column, float) if column.ndim > 1 else column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} should hold numbers: {error}.") from None
    if (infinite := _any_in_row(np.isinf(values))).any():
        refuse(name, "is infinite", index[infinite])
    return values


def labels(name: Hashable, column: Column) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes into the distinct labels, with -1 in empty cells. Near-duplicate labels are refused, not split."""
    codes, values = pd.factorize(column if is_plain_number(column) else column.where(~empty(column)))
    if not is_plain_number(column):
        seen: dict[str, object] = {}
        for value in values:
            if (other := seen.setdefault(" ".join(str(value).casefold().split()), value)) is not value:
                raise DataError(
                    f"Column {name!r} has the labels {other!r} and {value!r}, which differ only by case, spaces or "
                    "type. Give them one spelling, or clearly different ones."
                )
    return codes, pd.Index(np.asarray(values))
