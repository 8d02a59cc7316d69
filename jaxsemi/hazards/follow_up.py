"""Read times, events, late entry and strata from a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label, Numbers
from jaxsemi.errors import DataError, listing, suggestion
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels, as_names, read_grid
from jaxsemi.frames.table import Table

# Enough to draw a curve. More would only add to the cost of its standard errors.
_MOST_DEFAULT_TIMES = 500
_CODES_OF_CAUSES = range(2, 10)  # in a column of events, these likely stand for other causes


def read_time(table: Table, name: str) -> Float[np.ndarray, " n"]:
    """A column of exit or entry times. Near-ties are left as they are; see `ties`."""
    time = table.one_number(name)
    table.check(name, time < 0, "has a negative time")
    return time


def read_event(table: Table, name: str, label: Label = None) -> Float[np.ndarray, " n"]:
    """1 for an event and 0 for a censored time: from a 0/1 column, or from the label or labels that mean an event."""
    if label is None:
        return _read_zero_or_one(table, name)
    return _read_labelled_events(table, name, as_labels(label))


def _read_zero_or_one(table: Table, name: str) -> Float[np.ndarray, " n"]:
    column = table.column(name)
    if cells.is_text(column).any() or (cells.is_plain_number(column) and _coded_from_one(np.asarray(column))):
        raise DataError(_how_to_name_the_event(name, pd.unique(column).tolist()))
    if cells.is_plain_number(column) and np.ndim(column) == 1:
        advice = "Name the event's value in event_label. For competing causes, use aalen_johansen or fine_gray."
        table.check(name, np.isin(column, _CODES_OF_CAUSES), "is neither 0 nor 1", advice)
    return table.binary(name)


def _read_labelled_events(table: Table, name: str, event_labels: list[Label]) -> Float[np.ndarray, " n"]:
    if not event_labels:
        raise DataError(f"event_label is empty. Give the value of column {name!r} that means an event.")
    codes, index = table.labels(name)
    labels = index.tolist()
    if not set(event_labels) <= set(labels):
        # Look in the whole frame: a label whose rows were all dropped, or have no weight, is no misspelling.
        known = pd.Series(table.source.column(name)).dropna().unique().tolist()
        for label in event_labels:
            if label not in known:
                raise DataError(f"Column {name!r} has no event_label {label!r}. {suggestion(label, known)}")
    events = np.array([label in event_labels for label in labels])[codes]
    if not events.any():
        raise DataError(f"Column {name!r} has no events: no row used has the label {listing(event_labels)}.")
    return events.astype(float)


def _coded_from_one(values: np.ndarray) -> bool:
    """Whether the values are 1 and 2, as R allows for censored and dead."""
    return bool((values == 2).any() and np.isin(values, (1, 2)).all())


def _how_to_name_the_event(name: str, values: list[Label]) -> str:
    if all(str(value).strip().isdigit() for value in values) and any(isinstance(value, str) for value in values):
        return f"Column {name!r} holds numbers stored as text. Convert it with pandas.to_numeric, or pass event_label."
    if set(values) <= {1, 2}:
        return f"Column {name!r} is coded 1/2. Pass event_label=2 if 2 is the event, or recode it as 0/1."
    return (
        f"Column {name!r} has text ({listing(values, 4)}), not 0 and 1. Pass the label that means an event as "
        "event_label; any other is then a censored time."
    )


def read_entry(table: Table, name: str | None, time: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"] | None:
    """The entry times, each before its row's exit `time`; or None if no column is named."""
    if name is None:
        return None
    entry = read_time(table, name)
    advice = "A row is at risk on (entry, time]. If times are completed years, add a half to each exit."
    table.check(name, entry >= time, "is not before the exit time", advice)
    return entry


def split_at_every_event(
    entry: Float[np.ndarray, " n"] | None, time: Float[np.ndarray, " n"], events: Bool[np.ndarray, " n"]
) -> bool:
    """Whether each row is at risk at no event time but its own exit, which is then the time of its risk set."""
    if entry is None:
        return False
    event_times = np.unique(time[events])
    events_by_entry = np.searchsorted(event_times, entry, "right")
    events_before_exit = np.searchsorted(event_times, time)
    return bool((events_by_entry >= events_before_exit).all())


def ever_at_risk(
    entry: Float[np.ndarray, " n"] | None,
    time: Float[np.ndarray, " n"],
    events: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> Bool[np.ndarray, " n"]:
    """The rows that are in the risk set of some event."""
    if entry is None and strata is None:
        return time >= time[events].min()
    # Complex numbers sort by their real part first, so these are in order of stratum and then of time.
    stratum = 0 if strata is None else strata
    exits = stratum + 1j * time
    entries = stratum + 1j * (np.full(len(time), -1) if entry is None else entry)
    event_times = np.unique(exits[events])
    return np.searchsorted(event_times, exits, "right") > np.searchsorted(event_times, entries, "right")


def read_strata(table: Table, names: str | Sequence[str] | None) -> Int[np.ndarray, " n"] | None:
    """A code from 0 for each combination of the columns' labels, or None if there are no columns."""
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
    places = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_DEFAULT_TIMES))
    return distinct[places.round().astype(int)]
