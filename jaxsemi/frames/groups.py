"""Columns whose labels each get a curve, in the order in which to show them."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.errors import DataError
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.table import Table
from jaxsemi.tracing.columns import LARGEST_EXACT

_MOST_GROUPS = 500  # more are surely the values of a measurement, and each would cost a curve


def ordered_labels(table: Table, name: str) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes and labels, in the order of a categorical column, or else sorted."""
    codes, labels = table.labels(name)
    if labels.dtype.kind == "f" and all(label.is_integer() and abs(label) < LARGEST_EXACT for label in labels):
        labels = labels.astype(int)  # an empty cell is enough to make codes floats
    dtype = table.column(name).dtype
    if isinstance(dtype, pd.CategoricalDtype):
        order = np.argsort(dtype.categories.get_indexer(labels))
    else:
        numbers_before_text = [(isinstance(label, str), label) for label in labels.tolist()]
        order = np.array(sorted(range(len(labels)), key=numbers_before_text.__getitem__))
    new_codes = np.argsort(order)
    return new_codes[codes], labels[order].rename(name)


def joined_labels(combinations: Sequence[Sequence[object]], separator: str = ", ") -> list[str]:
    """One label for each combination. Those that would read alike get their parts in quotes."""
    plain = [separator.join(map(str, parts)) for parts in combinations]
    counts = Counter(plain)
    joined = []
    for label, parts in zip(plain, combinations, strict=True):
        is_ambiguous = counts[label] > 1
        joined.append(separator.join(repr(str(part)) for part in parts) if is_ambiguous else label)
    return joined


def _combinations(table: Table, names: list[str]) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Codes and labels for the combinations of several columns that occur."""
    codes_by_column, labels_by_column = zip(*[ordered_labels(table, name) for name in names], strict=True)
    occurring, codes = np.unique(np.column_stack(codes_by_column), axis=0, return_inverse=True)
    combinations = []
    for combination in occurring:
        combinations.append([labels[code] for labels, code in zip(labels_by_column, combination, strict=True)])
    return codes.ravel(), pd.Index(joined_labels(combinations), name=", ".join(map(str, names)))


def crossed_labels(table: Table, names: list[str]) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Without columns there is one group, "all". Several columns give labels such as "placebo, 3"."""
    if not names:
        return np.zeros(len(table), int), pd.Index(["all"], name="group")
    return ordered_labels(table, names[0]) if len(names) == 1 else _combinations(table, names)


def read_groups(table: Table, by: str | Sequence[str] | None) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """The `crossed_labels` of groups that each get a curve."""
    codes, labels = crossed_labels(table, as_names(by))
    if len(labels) > _MOST_GROUPS:
        raise DataError(
            f"by={by!r} makes {len(labels):,} groups, and at most {_MOST_GROUPS} can each have a curve. Cut a "
            "measurement into a few ranges first, as with pandas.qcut."
        )
    return codes, labels
