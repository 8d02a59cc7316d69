"""The frame of a fit, for a method that names columns which the fit itself did not read."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import TypeGuard

import pandas as pd

from jaxsemi.aliases import ColumnOrValues
from jaxsemi.errors import DataError
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.source import Source
from jaxsemi.frames.table import Missing, Table


@dataclasses.dataclass(frozen=True)
class KeptFrame:
    """It shares the frame's columns and does not copy them. A pickle leaves them out, since they may be private."""

    source: Source | None = None
    missing: Missing = "raise"

    @classmethod
    def of(cls, table: Table) -> "KeptFrame":
        return cls(table.source.as_it_stands(), table.missing)

    def __reduce__(self) -> tuple:
        return KeptFrame, (None, self.missing)

    def read(self, argument: str, given: ColumnOrValues | Sequence[str], sample: Sample) -> tuple[Table, list[str]]:
        """The rows of `sample` that are complete in some columns, and the columns' names.

        Args:
            given: the name of a column, several names, or a value for each row of the frame.
        """
        # A source remembers the labels of a Series that it is given, so each call takes a copy.
        source = copy.copy(self.source) or Source({argument: pd.Series(0, sample.index)})
        if _are_names(given, len(sample.index)):
            if self.source is None:
                raise DataError(
                    f"A pickled fit does not hold the other columns of its frame. Give {argument} as values, with one "
                    "for each row of that frame."
                )
            names = as_names(given)
            columns = {name: source.single_column(name) for name in names}
        else:
            names = [argument]
            _, values = source.named_or_given(argument, given)
            columns = {argument: values}
        frame = pd.DataFrame({name: column.array for name, column in columns.items()}, sample.index)
        table = Table(frame, [], missing=self.missing)
        table.sample = sample
        return table.complete_in(names), names


def _are_names(given: object, rows: int) -> TypeGuard[str | Sequence[str]]:
    """A list of text with an entry for each row holds labels, and a shorter one holds names."""
    if isinstance(given, list | tuple):
        return len(given) < rows and all(isinstance(name, str) for name in given)
    return isinstance(given, str)
