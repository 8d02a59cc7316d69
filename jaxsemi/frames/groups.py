"""Columns whose labels each get a curve, in the order in which to show them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.errors import DataError
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.table import Table
from jaxsemi.tracing.columns import LARGEST_EXACT

_MOST_GROUPS = 500


def ordered_labels(table: Table, name: str) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes and labels, in the order of a categorical column, or else sorted."""
    codes, labels = table.labels(name)
    if labels.dtype.kind == "f" and all(label.is_integer() and abs(label) < LARGEST_EXACT for label in labels):
        labels = labels.astype(int)  # an empty cell is enough to make codes floats
    values, dtype = labels.tolist(), table.column(name).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        order = np.argsort(dtype.categories.get_indexer(labels))
    else:
        order = np.array(sorted(range(len(values)), key=lambda k: (isinstance(values[k], str), values[k])))
    return np.argsort(order)[codes], labels[order].rename(name)


def joined_labels(combinations: Sequence[Sequence[Any]], separator: str = ", ") -> list[str]:
    """One label for each combination. Those that would read alike get their parts in quotes."""
    plain = [separator.join(map(str, parts)) for parts in combinations]
    counts = Counter(plain)
    return [
        label if counts[label] == 1 else separator.join(repr(str(part)) for part in parts)
        for label, parts in zip(plain, combinations, strict=True)
    ]


def read_groups(table: Table, by: str | Sequence[str] | None) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Without columns there is one group, "all". Several columns give labels such as "placebo, 3"."""
    columns = [ordered_labels(table, name) for name in as_names(by)]
    if not columns:
        return np.zeros(len(table), int), pd.Index(["all"], name="group")
    codes, labels = columns[0]
    if len(columns) > 1:
        cells, codes = np.unique(np.column_stack([own for own, _ in columns]), axis=0, return_inverse=True)
        spelt = joined_labels([[each[k] for (_, each), k in zip(columns, cell, strict=True)] for cell in cells])
        codes, labels = codes.ravel(), pd.Index(spelt, name=", ".join(map(str, as_names(by))))
    if len(labels) > _MOST_GROUPS:
        raise DataError(
            f"by={by!r} makes {len(labels):,} groups, and at most {_MOST_GROUPS} can each have a curve. Cut a "
            "measurement into a few ranges first, as with pandas.qcut."
        )
    return codes, labels
