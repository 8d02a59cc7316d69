"""What a column's cells hold: gaps, numbers or labels."""

import datetime
import re
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing, plain_form, spelling, unicode_note, warn
from jaxsemi.frames.source import Column
from jaxsemi.tracing.columns import LARGEST_EXACT

_GAP = re.compile(r"[-–—.?*]+|#?n/?a|n\.[ad]\.?|nan?|nd|null|none|missing|unk(nown)?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s]*(e[-+]?\d+)?", re.IGNORECASE)
_WITH_UNIT = re.compile(rf"[$€£¥]?\s*{_NUMBER.pattern}\s*([$€£¥%]|[^\W\d][\w/]*)?", re.IGNORECASE)
_MOST_CODES, _MOST_DOSES = 4, 10  # distinct whole numbers, and amounts with a unit, that may well be labels


def refuse(name: Hashable, problem: str, rows: pd.Index, advice: str = "") -> NoReturn:
    """Raise the usual message: the column, the problem, the first rows, the way out."""
    where = f"{'row' if len(rows) == 1 else 'rows'} {listing(rows[:5])}"
    more = f" ({len(rows)} rows in all)" if len(rows) > 5 else ""
    raise DataError(f"Column {name!r} {problem} in {where}{more}. {advice}".strip())


def any_in_row(flags: Bool[np.ndarray, "n *k"]) -> Bool[np.ndarray, " n"]:
    if flags.ndim == 1:
        return flags
    return np.asarray(flags.reshape(len(flags), -1).any(axis=1)) if flags.any() else np.zeros(len(flags), bool)


def is_plain_number(column: Column) -> bool:
    """Whether the dtype alone says that the column holds real numbers or booleans."""
    return column.dtype.kind in "biuf"


def _each_cell(column: Column, test: Callable[[Any], bool]) -> Bool[np.ndarray, " n"]:
    """Each distinct value is tested once, and any that pandas takes for missing is tested as None."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells such as lists cannot be hashed
        return np.array([test(value) for value in column], bool)
    return np.array([test(value) for value in [*values, None]])[codes]


def _is_gap(value: Any) -> bool:
    if isinstance(value, str):
        return not plain_form(value).strip()
    return value is None or value is pd.NA or (isinstance(value, float | np.floating) and value != value)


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
    """Whether text is a measurement in some spelling, such as "1,5" or "70 kg", perhaps with words for its gaps."""
    text, rows = [str(label).strip() for label in labels], np.bincount(codes[codes >= 0], minlength=len(labels))
    plain, with_unit, gap = (np.array([bool(kind.fullmatch(t)) for t in text]) for kind in (_NUMBER, _WITH_UNIT, _GAP))
    if rows[plain].sum() > rows[~gap].sum() / 2 and (plain.sum() > 1 or rows[plain].sum() > len(codes) / 2):
        return True
    fractions = sum(not label.isdigit() for label, is_number in zip(text, plain, strict=True) if is_number)
    mostly = with_unit.mean() > 0.5
    return bool(mostly and (fractions > 1 or plain.sum() > _MOST_CODES or with_unit.sum() > _MOST_DOSES))


def holds_times(values: Any) -> bool:
    """Whether there are dates or durations, which NumPy would turn into counts of ticks."""
    array = np.asarray(values)
    kinds = np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta
    if array.dtype != object:
        return array.dtype.kind in "mM"
    return any(issubclass(kind, kinds) and kind is not type(pd.NaT) for kind in set(map(type, array.flat)))


def refuse_text(name: Hashable, column: Column, index: pd.Index, advice: str = "") -> NoReturn:
    """Explain text where numbers belong, pointing at the cells that stand in the way."""
    text = is_text(column)
    words = text & pd.to_numeric(column.astype(object), errors="coerce").isna().to_numpy()
    if words.any():
        problem = f"should hold numbers but has text ({listing(column[words].unique(), 3)})"
        refuse(name, problem, index[words], f"Write plain numbers there, such as 1500.5, or leave them empty. {advice}")
    refuse(name, "holds numbers stored as text", index[text], f"Convert it with pandas.to_numeric. {advice}")


def numbers(name: Hashable, column: Column, index: pd.Index, *, finite: bool = True) -> Float[np.ndarray, "n *k"]:
    """A copy of the column as floats, with NaN in empty cells."""
    if not is_plain_number(column) and holds_times(column):
        raise DataError(f"Column {name!r} holds dates or durations. Convert them to numbers, such as days.")
    if column.dtype.kind == "c" or (column.ndim > 1 and not is_plain_number(column)):
        raise DataError(f"Column {name!r} should hold real numbers, not {column.dtype}.")
    if not is_plain_number(column):
        if is_text(column).any():
            refuse_text(name, column, index)
        column = column.astype(object).where(~empty(column), np.nan)
    try:
        values = np.array(column, float) if column.ndim > 1 else column.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {name!r} should hold numbers: {error}.") from None
    if finite and (infinite := any_in_row(np.isinf(values))).any():
        refuse(name, "is infinite", index[infinite])
    return values


def labels(name: Hashable, column: Column) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes into the distinct labels, with -1 in empty cells. Near-duplicate labels are refused, not split."""
    try:
        codes, values = pd.factorize(column if is_plain_number(column) else column.where(~empty(column)))
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        raise DataError(f"Column {name!r} should hold one label in each row, such as a number or a word.") from None
    index = pd.Index(np.asarray(values))
    if not is_plain_number(column):
        _refuse_near_duplicates(name, index)
    if index.dtype.kind == "f" and (np.isfinite(index) & (np.abs(index) > LARGEST_EXACT)).any():
        warn(
            f"Column {name!r} holds labels as floats that are too long to keep their last digits, so some may have "
            'merged. Read it as text, or with the dtype "Int64".'
        )
    return codes, index


def _refuse_near_duplicates(name: Hashable, labels: pd.Index) -> None:
    seen: dict[str, object] = {}
    for label in labels:
        if (other := seen.setdefault(spelling(label), label)) is not label:
            raise DataError(f"Column {name!r} has the labels {other!r} and {label!r}, {how_alike(other, label)}")


def how_alike(first: object, second: object) -> str:
    """The end of a refusal of two labels with one `spelling`."""
    note = unicode_note(first, [second])
    differences = "Unicode form" if note else "case, spaces or type"
    return f"which differ only by {differences}. Give them one spelling, or clearly different ones.{note}"
