"""Times, events, late entry and strata."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label, Numbers
from jaxsemi.errors import DataError, listing, suggestion
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels, as_names, read_grid
from jaxsemi.frames.table import Table

_MOST_DEFAULT_TIMES = 500


def read_time(table: Table, name: str) -> Float[np.ndarray, " n"]:
    time = table.one_number(name)
    table.check(name, time < 0, "has a negative time")
    return time


def read_event(table: Table, name: str, label: Label = None) -> Float[np.ndarray, " n"]:
    """1 for an event and 0 for a censored time: from a 0/1 column, or from the label or labels that mean an event."""
    column = table.column(name)
    if label is None:
        if cells.is_text(column).any() or (cells.is_plain_number(column) and _coded_from_one(np.asarray(column))):
            raise DataError(_how_to_name_the_event(name, pd.unique(column).tolist()))
        return table.binary(name)
    wanted = as_labels(label)
    if not wanted:
        raise DataError(f"event_label is empty. Give the value of column {name!r} that means an event.")
    codes, index = table.labels(name)
    labels = index.tolist()
    # A label whose rows were all dropped, or have no weight, is no misspelling.
    known = labels if set(wanted) <= set(labels) else pd.Series(table.source.column(name)).dropna().unique().tolist()
    for each in wanted:
        if each not in known:
            raise DataError(f"Column {name!r} has no event_label {each!r}. {suggestion(each, known)}")
    events = np.array([each in wanted for each in labels])[codes]
    if not events.any():
        raise DataError(f"Column {name!r} has no events: no row used has the label {listing(wanted)}.")
    return events.astype(float)


def _coded_from_one(values: np.ndarray) -> bool:
    return bool((values == 2).any() and np.isin(values, (1, 2)).all())


def _how_to_name_the_event(name: str, values: list[Any]) -> str:
    if all(str(value).strip().isdigit() for value in values) and any(isinstance(value, str) for value in values):
        return f"Column {name!r} holds numbers stored as text. Convert it with pandas.to_numeric, or pass event_label."
    if set(values) <= {1, 2}:
        return f"Column {name!r} is coded 1/2. Pass event_label=2 if 2 is the event, or recode it as 0/1."
    return (
        f"Column {name!r} has text ({listing(values, 4)}), not 0 and 1. Pass the label that means an event as "
        "event_label; any other is then a censored time."
    )


def read_entry(table: Table, name: str | None, time: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"] | None:
    if name is None:
        return None
    entry = read_time(table, name)
    table.check(name, entry >= time, "is not before the exit time", "A row is at risk on (entry, time].")
    return entry


def split_at_every_event(
    entry: Float[np.ndarray, " n"] | None, time: Float[np.ndarray, " n"], events: Bool[np.ndarray, " n"]
) -> bool:
    """Whether each row is at risk at no event time but its own exit, which is then the time of its risk set."""
    if entry is None:
        return False
    event_times = np.unique(time[events])
    return bool((np.searchsorted(event_times, entry, "right") >= np.searchsorted(event_times, time)).all())


def ever_at_risk(
    entry: Float[np.ndarray, " n"] | None,
    time: Float[np.ndarray, " n"],
    events: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> Bool[np.ndarray, " n"]:
    """The rows that are in the risk set of some event."""
    if entry is None and strata is None:
        return time >= time[events].min()
    # Complex numbers sort by their real part first.
    stratum = 0 if strata is None else strata
    exits, entries = stratum + 1j * time, stratum + 1j * (np.full(len(time), -1) if entry is None else entry)
    marks = np.unique(exits[events])
    return np.searchsorted(marks, exits, "right") > np.searchsorted(marks, entries, "right")


def read_strata(table: Table, names: str | Sequence[str] | None) -> Int[np.ndarray, " n"] | None:
    """One code for each combination of labels."""
    strata = None
    for name in as_names(names):
        codes, labels = table.labels(name)
        strata = codes if strata is None else pd.factorize(strata * len(labels) + codes)[0]
    return strata


def curve_times(times: Numbers, event_times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " k"]:
    """The times asked for; by default the distinct event times, thinned evenly to 500."""
    if times is not None:
        return read_grid(times)
    distinct = np.unique(event_times)
    if not len(distinct):
        raise DataError("There are no events, so there are no default times. Pass times.")
    return distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_DEFAULT_TIMES)).round().astype(int)]
