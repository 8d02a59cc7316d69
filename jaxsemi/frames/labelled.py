"""Arguments with a value per covariate. One that carries labels is read by them, and never by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.source import is_frame

Groups = Sequence[Sequence[str]]
"""For each covariate, the names that it goes by: its column, or any of its replicates."""


def entries_of(given: Any) -> dict[Label, Any] | None:
    """The values by label; those of a frame are its columns. None if there are no labels."""
    if is_frame(given):
        return {name: given[name] for name in given.columns}
    return dict(given.items()) if isinstance(given, Mapping | pd.Series) else None


def names_any(given: object, groups: Groups) -> bool:
    """Whether some label of `given` is the name of a covariate."""
    entries = entries_of(given) or {}
    return any(name in entries for group in groups for name in group)


def in_order(given: Any, groups: Groups, argument: str) -> Any:
    """A list with an entry per covariate, if `given` has labels. Whole numbers from 0 stand for positions."""
    entries = entries_of(given)
    if entries is None:
        return given
    positions = range(len(groups))
    if not names_any(given, groups) and set(entries) == set(positions):
        return [entries[position] for position in positions]
    labels = list(given.index if isinstance(given, pd.Series) else entries)  # a Series may repeat a label
    ordered = []
    for group in groups:
        matches = [label for label in labels if label in group]
        if len(matches) != 1:
            raise DataError(
                f"{argument} needs exactly one entry labelled {' or '.join(map(repr, group))}, but its labels are "
                f"{listing(labels)}."
            )
        ordered.append(entries[matches[0]])
    return ordered


def per_covariate(given: Any, groups: Groups, argument: str) -> Any:
    """As `in_order`, but a lone value needs no label, since it may come from a fit to other columns."""
    entries = entries_of(given) or {}
    if len(entries) == 1 and (len(groups) == 1 or not names_any(given, groups)):
        return list(entries.values())
    return in_order(given, groups, argument)
