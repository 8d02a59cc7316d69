"""Read a column of causes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsemi.errors import DataError, listing, suggestion, warn
from jaxsemi.frames import cells
from jaxsemi.frames.table import Table

_WORDS_FOR_UNKNOWN = {"?", ".", "missing", "n/a", "na", "nan", "null", "unk", "unknown"}


class Causes(NamedTuple):
    failed: Bool[np.ndarray, " n"]
    known: Bool[np.ndarray, " n"]
    of_interest: Bool[np.ndarray, " n"]


def read_causes(table: Table, name: str, of_interest: Any, censored: Any) -> Causes:
    """An empty cell is a failure of unknown cause. Every label but two is a competing cause."""
    codes, index = table.labels(name)
    labels = index.tolist()
    is_text = any(isinstance(label, str) for label in labels)
    if not is_text:
        table.numbers(name)
    if of_interest == censored:
        raise DataError(f"of_interest and censored are both {censored!r}.")
    if of_interest not in labels:
        if is_text and not isinstance(of_interest, str) and any(str(label)[:1].isdigit() for label in labels):
            cells.refuse_text(name, table.column(name), table.index)
        raise DataError(
            f"Column {name!r} has no events of the cause {of_interest!r}. {suggestion(of_interest, labels)}"
        )
    # A numeric column may well have no 0, but a label that is absent is more likely a slip.
    if censored is not None and censored not in labels and (is_text or censored != 0):
        raise DataError(
            f"Column {name!r} has the labels {listing(labels)}, but not censored={censored!r}. Name the label of "
            "censored rows, or pass censored=None if there are none."
        )

    def has(label: Any) -> np.ndarray:
        return codes == labels.index(label) if label in labels else np.zeros(len(codes), bool)

    return Causes(~has(censored), codes >= 0, has(of_interest))


def warn_of_unknown_labels(table: Table, name: str, of_interest: Any, censored: Any) -> None:
    """A label such as "unknown" counts as a competing cause, which is seldom what was meant."""
    for label in table.labels(name)[1]:
        if str(label).strip().lower() in _WORDS_FOR_UNKNOWN and label not in (of_interest, censored):
            warn(f"The label {label!r} in column {name!r} counts as a competing cause. Leave unknown causes empty.")
