"""Read a column of causes."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, suggestion, warn
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels
from jaxsemi.hazards.causes import check_censored, refuse_misspelt


class Causes(NamedTuple):
    """`competing` marks the rows of each label that was read as a competing cause."""

    failed: Bool[np.ndarray, " n"]
    known: Bool[np.ndarray, " n"]
    of_interest: Bool[np.ndarray, " n"]
    competing: dict[Label, Bool[np.ndarray, " n"]]


def read_causes(table: Table, name: str, of_interest: Label, censored: Label, unknown: Label) -> Causes:
    """An empty cell is a failure of unknown cause. Every label that is given no other role is a competing cause."""
    codes, index = table.labels(name)
    labels = index.tolist()
    is_text = any(isinstance(label, str) for label in labels)
    if not is_text:
        table.numbers(name)
    if pd.api.types.is_list_like(of_interest):
        raise DataError(f"of_interest is one label, not {of_interest!r}. Give those causes one label in {name!r}.")
    # Empty cells are unknown causes already.
    censored, unknown = as_labels(censored), [x for x in as_labels(unknown) if pd.notna(x) and str(x).strip()]
    roles = {"of_interest": [of_interest], "censored": censored, "unknown": unknown}
    for (first, these), (second, those) in itertools.combinations(roles.items(), 2):
        if both := [label for label in these if label in those]:
            raise DataError(f"{first} and {second} are both {both[0]!r}.")
    if of_interest not in labels:
        if is_text and not isinstance(of_interest, str) and any(str(label)[:1].isdigit() for label in labels):
            cells.refuse_text(name, table.column(name), table.index)
        raise DataError(
            f"Column {name!r} has no events of the cause {of_interest!r}. {suggestion(of_interest, labels)}"
        )
    others = [label for label in labels if not any(label in given for given in roles.values())]
    check_censored(name, labels, censored)
    for role in ("censored", "unknown"):
        refuse_misspelt(name, role, [label for label in roles[role] if label not in labels], others)

    def has(given: list[Any]) -> np.ndarray:
        return np.append([label in given for label in labels], False)[codes]

    return Causes(~has(censored), (codes >= 0) & ~has(unknown), has([of_interest]), {x: has([x]) for x in others})


def describe_competing(causes: Causes, table: Table, name: str) -> str:
    """Each competing cause with its count, and a warning if its label reads as an unknown cause."""
    for label in causes.competing:
        if cells.means_a_gap(label):
            warn(
                f"The label {label!r} in column {name!r} counts as a competing cause. If it means that the cause is "
                f"not known, pass unknown={label!r}."
            )
    counts = {label: table.sample.count(rows) for label, rows in causes.competing.items()}
    shown = {label: int(label) if isinstance(label, float) and label.is_integer() else label for label in counts}
    ordered = sorted(counts, key=lambda label: (-counts[label], str(label)))
    return "Read as competing causes: " + (", ".join(f"{shown[x]!r} ({counts[x]})" for x in ordered) or "none")
