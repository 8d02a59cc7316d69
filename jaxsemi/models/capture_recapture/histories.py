"""Capture histories as field workers keep them: a 0/1 column for each occasion, or text such as "00101"."""

import itertools
import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_names

_EXACT_DIGITS = 15  # of a 64-bit float
_AS_TEXT = "Read the file with dtype=str for that column"


def read_histories(table: Table, history: str | Sequence[str], occasions: int | None) -> Float[np.ndarray, "n J"]:
    """1 where an animal was caught, 0 where it was not, and NaN where that is not recorded."""
    names = as_names(history)
    if table.missing == "raise":
        advice = 'Write 0 where an animal was not caught. If that is not known, pass missing="drop".'
        for name in names:
            table.check(name, cells.empty(table.column(name)), "is empty", advice)
    if len(set(names)) < len(names) or not names:
        raise DataError(f"history must name one column of text, or a different column for each occasion, not {names}.")
    caught = _from_text(table, names[0], occasions) if len(names) == 1 else _from_columns(table, names)
    if occasions not in (None, caught.shape[1]):
        raise DataError(f"history names {caught.shape[1]} columns, but occasions is {occasions}.")
    table.check(names[0], caught.sum(axis=1) == 0, "begins a history with no capture", "Keep only the animals seen.")
    return caught


def _from_columns(table: Table, names: list[str]) -> Float[np.ndarray, "n J"]:
    columns = [table.numbers(name) for name in names]
    for name, values in zip(names, columns, strict=True):
        table.check(name, ~np.isin(np.nan_to_num(values), (0, 1)), "is neither 0 nor 1", "Use 1 for a capture.")
    return np.column_stack(columns)


def _is_float(cell: Label) -> bool:
    return isinstance(cell, float | np.floating)


def _as_text(cell: Label) -> str:
    """A cell's digits, whether it was read as text or as a number. An empty cell gives no text."""
    if pd.isna(cell):
        return ""
    if _is_float(cell) and cell % 1 == 0:
        return f"{cell:.0f}"
    return str(cell).strip()


def _from_text(table: Table, name: str, occasions: int | None) -> Float[np.ndarray, "n J"]:
    """A reader of files may have taken "00101" for the number 101. Its zeros are put back if `occasions` is known."""
    column = list(pd.Series(table.column(name), dtype=object))
    texts = pd.Series([_as_text(cell) for cell in column])
    given = (texts != "").to_numpy()
    lengths = texts.str.len().to_numpy()
    rounded = np.array([_is_float(cell) for cell in column]) & (lengths > _EXACT_DIGITS)
    table.check(name, rounded, "was read as a number, and has lost its last digits", f"{_AS_TEXT}.")
    table.check(name, ~texts.str.fullmatch("[01]*").to_numpy(bool), 'is not a history of 0s and 1s, such as "00101"')

    # Only a history that still begins with 0 shows that no leading zero was lost.
    zeros_kept = texts.str.startswith("0").any()
    if occasions is None:
        any_number = any(isinstance(cell, numbers.Number) for cell in itertools.compress(column, given))
        if any_number or not zeros_kept:
            raise DataError(
                f"The histories in column {name!r} may have lost their leading zeros, so the number of occasions is "
                f"not known. Pass occasions=, and the zeros are put back. Or: {_AS_TEXT.lower()}."
            )
        occasions = int(np.bincount(lengths[given]).argmax())  # the commonest length

    table.check(name, lengths > occasions, f"has a history longer than the {occasions} occasions")
    if zeros_kept:
        table.check(name, given & (lengths < occasions), f"has a history shorter than the {occasions} occasions")
    caught = np.array([list(map(float, text.zfill(occasions))) for text in texts])
    return np.where(given[:, None], caught, np.nan)


def occasion_labels(history: str | Sequence[str], occasions: int) -> list[str]:
    """The columns' names; or, for one column of text, the numbers from 1."""
    names = as_names(history)
    labels = names if len(names) > 1 else range(1, occasions + 1)
    return [str(label) for label in labels]


def occasions_with_captures(caught: Float[np.ndarray, "n J"], labels: list[str]) -> Bool[np.ndarray, " J"]:
    """Those that can have an intercept. On the others the chance of capture is 0, which leaves N as it is."""
    known = caught[~np.isnan(caught).any(axis=1)]
    certain = known.all(axis=0)
    if certain.any():
        raise DataError(
            f"Every animal seen was caught on occasion {listing(np.array(labels)[certain])}. With by_occasion, "
            "capture then seems certain, so N would be the number seen, with no standard error. Use "
            "by_occasion=False, unless animals had to be caught then to be in the data."
        )
    return known.any(axis=0)


def read_measurements(table: Table, names: list[str], caught: Float[np.ndarray, "n J"]) -> Float[np.ndarray, "n slots"]:
    """Each animal's measurements in order, then NaN. There is one column in all, or one for each occasion."""
    w = np.column_stack([table.numbers(name) for name in names])
    if len(names) == 1:
        return w
    if len(names) != caught.shape[1]:
        raise DataError(f"w names {len(names)} columns. Give one, or one for each of {caught.shape[1]} occasions.")
    for name, values, on_occasion in zip(names, w.T, caught.T, strict=True):
        impossible = ~np.isnan(values) & (on_occasion == 0)
        table.check(name, impossible, "has a value where the animal was not caught", "Empty it.")
    gaps_last = np.argsort(np.isnan(w), axis=1, kind="stable")
    return np.take_along_axis(w, gaps_last, axis=1)
