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


def names_any(given: Any, groups: Groups) -> bool:
    return any(name in (entries_of(given) or {}) for group in groups for name in group)


def in_order(given: Any, groups: Groups, argument: str) -> Any:
    """A list with an entry per covariate, if `given` has labels. Whole numbers from 0 stand for positions."""
    if (entries := entries_of(given)) is None:
        return given
    if not names_any(given, groups) and set(entries) == set(range(len(groups))):
        return [entries[position] for position in range(len(groups))]
    labels = list(given.index if isinstance(given, pd.Series) else entries)
    found = [[label for label in labels if label in group] for group in groups]
    for group, matches in zip(groups, found, strict=True):
        if len(matches) != 1:
            raise DataError(
                f"{argument} needs exactly one entry labelled {' or '.join(map(repr, group))}, but its labels are "
                f"{listing(labels)}."
            )
    return [entries[matches[0]] for matches in found]


def per_covariate(given: Any, groups: Groups, argument: str) -> Any:
    """As `in_order`, but a lone value needs no label, since it may come from a fit to other columns."""
    entries = entries_of(given)
    lone = entries is not None and len(entries) == 1 and (len(groups) == 1 or not names_any(given, groups))
    return list(entries.values()) if entries and lone else in_order(given, groups, argument)
