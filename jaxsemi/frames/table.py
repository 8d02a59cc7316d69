"""Checked columns of the rows that take part in a fit."""

import copy
import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame
from jaxsemi.errors import DataError, check_choice, listing
from jaxsemi.frames import cells
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.first_step import read_weights, warn_of_extreme_weights, with_first_step
from jaxsemi.frames.row_identity import fingerprint
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.scheme import Scheme
from jaxsemi.frames.source import Column, Source
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

Missing = Literal["raise", "drop"]
SmallSample = bool | Literal["leverage"]
Named = tuple[Hashable, Column]
"""A column of all the input's rows, and what to call it in messages."""

FILL_OR_DROP = 'Fill the cells, or pass missing="drop".'
_NO_ESTIMATED_WEIGHT = (
    'The first step left these rows out. Pass missing="drop" to leave them out here too; or, if the first step had '
    "weights, multiply by those."
)


class Table:
    """The rows of positive weight that are complete in `columns`.

    List every column that must have no empty cell; a None among them is skipped. The other arguments are those of
    `m_estimate`.

    Attributes:
        sample: the `Sample` of those rows.
    """

    @eager("call the estimator itself on arrays")
    def __init__(
        self,
        data: Frame,
        columns: Iterable[Hashable | None],
        *,
        weights: Weights = None,
        freq_weights: ColumnOrValues = None,
        cluster: Cluster = None,
        missing: Missing = "raise",
    ) -> None:
        check_choice("missing", missing, ["raise", "drop"])
        self.source = Source(data)
        self.missing = missing
        self.sample = Sample(self.source.index, np.arange(len(self.source.index)))
        names = [name for name in columns if name is not None]
        needed = [(name, self.source.column(name)) for name in names]
        self.sample = dataclasses.replace(self.sample, fingerprint=fingerprint(self.source, names))
        weights_column, weighting = read_weights(weights, self.source, self.sample)
        scheme = Scheme(self.source, freq_weights, cluster)

        # Rows of weight 0 go first, since they need not be complete.
        if weighting is not None and missing == "raise":
            self.check("estimated weights", np.isnan(weighting.values), "is empty", _NO_ESTIMATED_WEIGHT)
        if weights_column is not None:
            self._keep_positive(*weights_column, whole=False)
        if scheme.frequencies is not None:
            self._keep_positive(*scheme.frequencies, whole=True)
        self.keep_complete([*needed, *scheme.columns])

        self.sample = dataclasses.replace(self.sample, weights=self._optional_numbers(weights_column))
        self.sample = scheme.applied_to(self.sample)
        if weighting is not None:
            self.sample = with_first_step(self.sample, weighting, scheme)
            warn_of_extreme_weights(self.sample)

    def _optional_numbers(self, named: Named | None) -> Float[np.ndarray, " n"] | None:
        if named is None:
            return None
        name, column = named
        return cells.numbers(name, self._used(column), self.index)

    def _keep_positive(self, name: str, weights: Column, *, whole: bool) -> None:
        self.keep_complete([(name, weights)])
        values = cells.numbers(name, self._used(weights), self.index)
        self.check(name, values < 0, "has a negative weight")
        if whole:
            self.check(name, values % 1 != 0, "has a frequency that is not a whole number", "Pass it as weights.")
        self._keep(values > 0, f"Column {name!r} gives every row the weight 0.")

    def __len__(self) -> int:
        return len(self.sample.used)

    @property
    def index(self) -> pd.Index:
        """The user's labels of the rows in use."""
        return self.source.index if len(self) == len(self.source.index) else self.source.index[self.sample.used]

    def _used(self, column: Column) -> Column:
        return column if len(self) == len(column) else column.take(self.sample.used, axis=0)

    def _keep(self, rows: Bool[np.ndarray, " n"], if_none: str) -> None:
        if not rows.any():
            raise DataError(if_none)
        if not rows.all():
            self.sample = self.sample.take(rows)

    def keep_complete(self, columns: Sequence[Named], among: Bool[np.ndarray, " n"] | bool = True) -> None:
        """Refuse or drop, as `missing` says, those of the rows `among` that have an empty cell."""
        complete = np.ones(len(self), bool)
        incomplete_columns = []
        for name, column in columns:
            gaps = cells.empty(self._used(column)) & among
            if not gaps.any():
                continue
            if self.missing == "raise":
                cells.refuse(name, "is empty", self.index[gaps], FILL_OR_DROP)
            complete &= ~gaps
            incomplete_columns.append(name)
        self._keep(
            complete, f"No row is left after dropping those with an empty cell in {listing(incomplete_columns)}."
        )

    def complete_in(self, columns: Iterable[Hashable], among: Bool[np.ndarray, " n"] | bool = True) -> "Table":
        """A table that is complete in more columns too, under the same `missing`. Only the rows `among` need them."""
        table = copy.copy(self)
        table.keep_complete([(name, self.source.column(name)) for name in columns], among)
        return table

    def where(self, rows: Bool[np.ndarray, " n"]) -> "Table":
        """A table of some of these rows."""
        table = copy.copy(self)
        table.sample = self.sample.take(rows)
        return table

    def with_numbers(self, name: Hashable, values: Float[np.ndarray, " n"]) -> "Table":
        """The same rows, with other values in one column."""
        column = np.full(len(self.source.index), np.nan)
        column[self.sample.used] = values
        table = copy.copy(self)
        table.source = self.source.with_column(name, column)
        return table

    def check(self, name: Hashable, bad: Bool[np.ndarray, " n"], problem: str, advice: str = "") -> None:
        """Raise a `DataError` that names the column and the first `bad` rows, if there are any."""
        if bad.any():
            cells.refuse(name, problem, self.index[bad], advice)

    def column(self, name: Hashable) -> Column:
        """A column's cells in the rows in use, unchecked."""
        return self._used(self.source.column(name))

    def numbers(self, name: Hashable) -> Float[np.ndarray, "n *k"]:
        """A column as floats. Text, dates and infinities are refused."""
        return cells.numbers(name, self.column(name), self.index)

    def one_number(self, name: Hashable) -> Float[np.ndarray, " n"]:
        """As `numbers`, but a column with several in each row is refused."""
        return cells.numbers(name, self._used(self.source.single_column(name)), self.index)

    def labels(self, name: Hashable) -> tuple[Int[np.ndarray, " n"], pd.Index]:
        """A column as codes from 0, and the label of each code."""
        return cells.labels(name, self.column(name))

    def binary(self, name: Hashable, meaning: str = "an event") -> Float[np.ndarray, " n"]:
        """A 0/1 column with at least one 1. A refusal says that 1 stands for `meaning`."""
        values = self.one_number(name)
        if (values == 2).any() and np.isin(values, (1, 2)).all():
            raise DataError(f"Column {name!r} is coded 1/2. Recode it as 0/1, with 1 for {meaning}.")
        other = (values != 0) & (values != 1)
        examples = listing(pd.unique(values[other]), 3)
        self.check(name, other, f"is neither 0 nor 1 ({examples})", f"Use 1 for {meaning}.")
        if not values.any():
            raise DataError(f"Column {name!r} has no events: it is 0 in every row used.")
        return values
