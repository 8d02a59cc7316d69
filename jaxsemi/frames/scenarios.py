"""A fit's own rows, with one column set to the same value in all of them. Each value makes a scenario."""

import numbers
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, suggestion, unicode_note
from jaxsemi.frames.arguments import as_labels
from jaxsemi.frames.table import Table

_MOST_ENTRIES = 100_000_000  # in the design matrices of all the scenarios: 800 MB

TermsOf = Callable[[Table], tuple[Float[np.ndarray, "n p"], Float[np.ndarray, " n"]]]
"""A model's design matrix and offset for some rows."""


class Scenarios:
    """The rows of `frame`, with `column` at each of `values` in turn.

    Args:
        frame: the columns that a model reads, as numbers or as categoricals.

    Attributes:
        labels: the values, as the user gave them.
        values: the same, as the column holds them. A level `True` may be given as 1.
    """

    def __init__(self, frame: pd.DataFrame, column: str, values: Label | Iterable[Label]) -> None:
        names = list(frame.columns)
        if not isinstance(column, str) or column not in names:
            raise DataError(
                f"The model does not use a column {column!r}, so setting it would change nothing. "
                f"{suggestion(column, names) if names else ''}".strip()
            )
        given = as_labels(values)
        if not given:
            raise DataError(f"Give at least one value to set column {column!r} to.")
        self.frame = frame
        self.column = column
        self.values = [_as_in_column(value, frame[column]) for value in given]
        if len(set(self.values)) < len(given):
            raise DataError(f"Give each value of column {column!r} once, not {listing(given)}.")
        self.labels = pd.Index(given, name=column)

    def __len__(self) -> int:
        return len(self.values)

    def terms(self, terms_of: TermsOf) -> tuple[Float[np.ndarray, "n k p"], Float[np.ndarray, "n k"]]:
        """Each row's terms and offset in each scenario."""
        matrices = []
        offsets = []
        for value in self.values:
            matrix, offset = terms_of(Table(self.frame.assign(**{self.column: value}), []))
            self._refuse_too_many(matrix.size)
            matrices.append(matrix)
            offsets.append(offset)
        return np.stack(matrices, axis=1), np.stack(offsets, axis=1)

    def _refuse_too_many(self, entries_each: int) -> None:
        entries = entries_each * len(self)
        if entries > _MOST_ENTRIES:
            raise ValueError(
                f"The terms of {len(self.frame):,} rows at {len(self):,} values make {entries:,} numbers, and the "
                f"limit is {_MOST_ENTRIES:,}. Ask for fewer values at a time."
            )


def _as_in_column(value: Label, column: pd.Series) -> Label:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
        if not pd.api.types.is_scalar(value) or pd.isna(value) or value not in levels:
            raise DataError(
                f"Column {column.name!r} cannot be set to {value!r}: the fit saw only the levels {listing(levels)}."
                f"{unicode_note(value, levels)}"
            )
        return levels[levels.index(value)]
    if not (isinstance(value, numbers.Real | np.bool_) and np.isfinite(float(value))):
        raise DataError(f"Column {column.name!r} holds numbers, so it needs a finite number, not {value!r}.")
    return float(value)
