"""Read a column of causes."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, suggestion, warn
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels
from jaxsemi.hazards.causes import check_censored, read_roles, refuse_misspelt, unknown_labels
from jaxsemi.hazards.failure_models import complete_on_failures


class Causes(NamedTuple):
    """What a column of causes says of each row."""

    failed: Bool[np.ndarray, " n"]
    known: Bool[np.ndarray, " n"]
    """False only for a failure of unknown cause."""
    of_interest: Bool[np.ndarray, " n"]
    competing: dict[Label, Bool[np.ndarray, " n"]]
    """The rows of each label that was read as a competing cause."""


def rows_and_causes(
    table: Table, column: str, of_interest: Label, censored: Label, unknown: Label, formulas: dict[str, str]
) -> tuple[Table, Causes]:
    """The rows that the logistic models of these `formulas` can use, if they are needed; and their causes."""
    causes = _read_causes(table, column, of_interest, censored, unknown)
    if not causes.known.all():
        table = complete_on_failures(table, causes.failed, formulas)
        causes = _read_causes(table, column, of_interest, censored, unknown)
    _warn_of_doubtful_labels(causes.competing, column)
    return table, causes


def _read_causes(table: Table, column: str, of_interest: Label, censored: Label, unknown: Label) -> Causes:
    """Give each label in `column` its role.

    An empty cell is a failure of unknown cause. Every label that is given no other role is a competing cause.
    """
    codes, label_index = table.labels(column)
    labels = label_index.tolist()
    if not _any_text(labels):
        table.numbers(column)  # refuses dates and infinities
    roles = _read_roles(column, of_interest, censored, unknown)
    _require_cause_of_interest(table, column, labels, of_interest)
    check_censored(column, labels, roles["censored"])
    with_a_role = list(itertools.chain(*roles.values()))
    competing = [label for label in labels if label not in with_a_role]
    for role in ("censored", "unknown"):
        absent = [label for label in roles[role] if label not in labels]
        refuse_misspelt(column, role, absent, competing)

    def rows_with(wanted: list[Label]) -> Bool[np.ndarray, " n"]:
        is_wanted = [label in wanted for label in labels]
        # An empty cell has the code −1, and so reads the last entry.
        return np.append(is_wanted, False)[codes]

    return Causes(
        failed=~rows_with(roles["censored"]),
        known=(codes >= 0) & ~rows_with(roles["unknown"]),
        of_interest=rows_with([of_interest]),
        competing={label: rows_with([label]) for label in competing},
    )


def _any_text(labels: list[Label]) -> bool:
    return any(isinstance(label, str) for label in labels)


def _read_roles(column: str, of_interest: Label, censored: Label, unknown: Label) -> dict[str, list[Label]]:
    """The labels that each of the three arguments names. No label may have two roles."""
    if pd.api.types.is_list_like(of_interest):
        raise DataError(f"of_interest is one label, not {of_interest!r}. Give those causes one label in {column!r}.")
    return read_roles(of_interest=[of_interest], censored=as_labels(censored), unknown=unknown_labels(unknown))


def _require_cause_of_interest(table: Table, column: str, labels: list[Label], of_interest: Label) -> None:
    if of_interest in labels:
        return
    # A numeric cause is not found if the column's numbers were read as text. That has a message of its own.
    numbers_as_text = _any_text(labels) and any(str(label)[:1].isdigit() for label in labels)
    if numbers_as_text and not isinstance(of_interest, str):
        cells.refuse_text(column, table.column(column), table.index)
    raise DataError(f"Column {column!r} has no events of the cause {of_interest!r}. {suggestion(of_interest, labels)}")


def _warn_of_doubtful_labels(causes: Iterable[Label], column: str) -> None:
    """Warn of a cause whose label, such as "NA", looks as if it meant an unknown cause."""
    for label in causes:
        if cells.means_a_gap(label):
            warn(
                f"The label {label!r} in column {column!r} counts as a competing cause. If it means that the cause is "
                f"not known, pass unknown={label!r}."
            )


def count_causes(causes: Causes, table: Table) -> dict[str, int]:
    """How many rows have the cause of interest, another cause, an unknown cause, or none."""
    return {
        "events": table.sample.count(causes.of_interest),
        "competing": table.sample.count(causes.failed & causes.known & ~causes.of_interest),
        "unknown": table.sample.count(~causes.known),
        "censored": table.sample.count(~causes.failed),
    }


def describe_causes(causes: Causes, table: Table, of_interest: Label) -> list[str]:
    """Two notes for the summary: the counts by role, and each competing cause with its count, commonest first."""
    template = "Cause {!r}: {events}; other causes: {competing}; unknown: {unknown}; censored: {censored}"
    by_role = template.format(of_interest, **count_causes(causes, table))

    counts = {label: table.sample.count(rows) for label, rows in causes.competing.items()}
    commonest_first = sorted(counts, key=lambda label: (-counts[label], str(label)))
    competing = ", ".join(f"{_as_written(label)!r} ({counts[label]})" for label in commonest_first)
    return [by_role, f"Read as competing causes: {competing or 'none'}"]


def _as_written(label: Label) -> Label:
    """Show 1.0 as 1, since empty cells turn a column of whole numbers into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label
