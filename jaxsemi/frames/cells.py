"""What a column's cells hold: numbers, labels or gaps. A gap is a missing value, in any of its forms."""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Hashable
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing, plain_form, spelling, unicode_note, warn
from jaxsemi.frames.source import Column
from jaxsemi.tracing.columns import LARGEST_EXACT

# Text that stands for a missing value, for a number, and for an amount such as "$5" or "70 kg".
_GAP = re.compile(r"[-–—.?*]+|#?n/?a|n\.[ad]\.?|nan?|nd|null|none|missing|unk(nown)?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?", re.IGNORECASE)
_AMOUNT = re.compile(rf"[$€£¥]?\s*{_NUMBER.pattern}\s*([$€£¥%]|[^\W\d][\w/]*)?", re.IGNORECASE)

# Text that looks like numbers may still be labels, if few of them are distinct.
_MOST_CODES = 4  # whole numbers among other labels, as in the stages "1", "2", "3a" and "3b"
_MOST_DOSES = 10  # amounts, as in the arms "5 mg" and "10 mg"

_ROWS_SHOWN = 5  # in a message: enough to find the fault, and short enough for one line


def refuse(name: Hashable, problem: str, rows: pd.Index, advice: str = "") -> NoReturn:
    """Raise the usual message: the column, the problem, the first rows, the way out."""
    noun = "row" if len(rows) == 1 else "rows"
    more = f" ({len(rows)} rows in all)" if len(rows) > _ROWS_SHOWN else ""
    raise DataError(f"Column {name!r} {problem} in {noun} {listing(rows[:_ROWS_SHOWN])}{more}. {advice}".strip())


def any_in_row(flags: Bool[np.ndarray, "n *k"]) -> Bool[np.ndarray, " n"]:
    if flags.ndim == 1:
        return flags
    if not flags.any():  # the usual case, and quicker than looking row by row
        return np.zeros(len(flags), bool)
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1))


def is_plain_number(column: Column) -> bool:
    """Whether the dtype alone says that the column holds real numbers or booleans."""
    return column.dtype.kind in "biuf"


def _each_cell(column: Column, test: Callable[[object], bool]) -> Bool[np.ndarray, " n"]:
    """Each distinct value is tested once, and any that pandas takes for missing is tested as None."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells such as lists cannot be hashed
        return np.array([test(value) for value in column], bool)
    results = np.array([test(value) for value in [*values, None]])
    return results[codes]  # the code of a missing value is -1


def _is_gap(value: object) -> bool:
    if isinstance(value, str):
        return not plain_form(value).strip()
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or value is pd.NA


def empty(column: Column) -> Bool[np.ndarray, " n"]:
    """Rows with nothing in them. Blank text counts."""
    if is_plain_number(column) or column.ndim > 1:
        return any_in_row(np.asarray(pd.isna(column)))
    return _each_cell(column, _is_gap)


def is_text(column: Column) -> Bool[np.ndarray, " n"]:
    """Rows that hold text other than blanks."""
    if is_plain_number(column) or column.ndim > 1:
        return np.zeros(len(column), bool)
    return _each_cell(column, lambda value: isinstance(value, str) and not _is_gap(value))


def means_a_gap(label: object) -> bool:
    """Whether a label is one of the usual ways to write that a value is missing."""
    return bool(_GAP.fullmatch(spelling(label)))


def reads_as_numbers(codes: Int[np.ndarray, " n"], labels: pd.Index) -> bool:
    """Whether a text column holds measurements, such as "1,5" or "70 kg", and not categories.

    It does if most rows look like numbers, not counting those such as "n/a"; or if most distinct labels look like
    amounts, and they are too varied to be codes or doses.
    """
    texts = [str(label).strip() for label in labels]
    rows_per_label = np.bincount(codes[codes >= 0], minlength=len(labels))

    def matching(pattern: re.Pattern[str]) -> Bool[np.ndarray, " labels"]:
        return np.array([bool(pattern.fullmatch(text)) for text in texts])

    is_number = matching(_NUMBER)
    numeric_rows = rows_per_label[is_number].sum()
    filled_rows = rows_per_label[~matching(_GAP)].sum()
    # If only one distinct label is a number, it must fill most of the column, missing values included.
    if numeric_rows > filled_rows / 2 and (is_number.sum() > 1 or numeric_rows > len(codes) / 2):
        return True

    is_amount = matching(_AMOUNT)
    fractions = sum(not text.isdigit() for text in itertools.compress(texts, is_number))
    too_varied_for_labels = fractions > 1 or is_number.sum() > _MOST_CODES or is_amount.sum() > _MOST_DOSES
    return bool(is_amount.mean() > 0.5 and too_varied_for_labels)


def holds_times(values: object) -> bool:
    """Whether there are dates or durations, which NumPy would turn into counts of ticks."""
    array = np.asarray(values)
    if array.dtype != object:
        return array.dtype.kind in "mM"
    times = np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta
    cell_types = set(map(type, array.flat)) - {type(pd.NaT)}
    return any(issubclass(cell_type, times) for cell_type in cell_types)


def refuse_text(name: Hashable, column: pd.Series, index: pd.Index, advice: str = "") -> NoReturn:
    """Explain text where numbers belong, pointing at the cells that stand in the way."""
    text = is_text(column)
    words = text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    if words.any():
        problem = f"should hold numbers but has text ({listing(column[words].unique(), 3)})"
        refuse(name, problem, index[words], f"Write plain numbers there, such as 1500.5, or leave them empty. {advice}")
    refuse(name, "holds numbers stored as text", index[text], f"Convert it with pandas.to_numeric. {advice}")


def numbers(name: Hashable, column: Column, index: pd.Index, *, finite: bool = True) -> Float[np.ndarray, "n *k"]:
    """A copy of the column as floats, with NaN in empty cells."""
    numeric = column if is_plain_number(column) else _as_numeric_objects(name, column, index)
    try:
        if numeric.ndim > 1:
            values = np.array(numeric, float)
        else:
            values = numeric.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} should hold numbers: {error}.") from None
    if finite:
        infinite = any_in_row(np.isinf(values))
        if infinite.any():
            refuse(name, "is infinite", index[infinite])
    return values


def _as_numeric_objects(name: Hashable, column: Column, index: pd.Index) -> pd.Series:
    """A column whose dtype is not numeric, with NaN in empty cells. Times, complex numbers and text are refused."""
    if holds_times(column):
        raise DataError(f"Column {name!r} holds dates or durations. Convert them to numbers, such as days.")
    if column.dtype.kind == "c" or column.ndim > 1:
        raise DataError(f"Column {name!r} should hold real numbers, not {column.dtype}.")
    if is_text(column).any():
        refuse_text(name, column, index)
    return column.astype(object).where(~empty(column), np.nan)


def labels(name: Hashable, column: pd.Series) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes into the distinct labels, with -1 in empty cells. Near-duplicate labels are refused, not split."""
    try:
        codes, values = pd.factorize(column if is_plain_number(column) else column.where(~empty(column)))
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        raise DataError(f"Column {name!r} should hold one label in each row, such as a number or a word.") from None
    distinct = pd.Index(np.asarray(values))
    if not is_plain_number(column):
        _refuse_near_duplicates(name, distinct)
    if distinct.dtype.kind == "f" and (np.isfinite(distinct) & (np.abs(distinct) > LARGEST_EXACT)).any():
        warn(
            f"Column {name!r} holds labels as floats that are too long to keep their last digits, so some may have "
            'merged. Read it as text, or with the dtype "Int64".'
        )
    return codes, distinct


def _refuse_near_duplicates(name: Hashable, labels: pd.Index) -> None:
    by_spelling: dict[str, object] = {}
    for label in labels:
        earlier = by_spelling.setdefault(spelling(label), label)
        if earlier is not label:
            raise DataError(f"Column {name!r} has the labels {earlier!r} and {label!r}, {how_alike(earlier, label)}")


def how_alike(first: object, second: object) -> str:
    """The end of an error message about two labels that have the same `spelling`: how they differ, and what to do."""
    note = unicode_note(first, [second])
    differences = "Unicode form" if note else "case, spaces or type"
    return f"which differ only by {differences}. Give them one spelling, or clearly different ones.{note}"
