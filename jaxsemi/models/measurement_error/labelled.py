"""Arguments with a value per covariate. One that carries labels is read by them, and never by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.settings import read_numbers
from jaxsemi.frames.source import is_frame

Groups = Sequence[Sequence[str]]
"""For each covariate, the names that it goes by: its column, or any of its replicates."""
_ENDS = [["lower", "min"], ["upper", "max"]]


def _entries(given: Any) -> dict[Any, Any] | None:
    """The values by label; those of a frame are its columns. None if there are no labels."""
    if is_frame(given):
        return {name: given[name] for name in given.columns}
    return dict(given.items()) if isinstance(given, Mapping | pd.Series) else None


def _names_any(given: Any, groups: Groups) -> bool:
    return any(name in (_entries(given) or {}) for group in groups for name in group)


def in_order(given: Any, groups: Groups, argument: str) -> Any:
    """A list with an entry per covariate, if `given` has labels. Whole numbers from 0 stand for positions."""
    if (entries := _entries(given)) is None:
        return given
    if not _names_any(given, groups) and set(entries) == set(range(len(groups))):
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
    entries = _entries(given)
    lone = entries is not None and len(entries) == 1 and (len(groups) == 1 or not _names_any(given, groups))
    return list(entries.values()) if entries and lone else in_order(given, groups, argument)


def read_bounds(given: Any, groups: Groups) -> Any:
    """One pair or a list of pairs, from labels for the covariates, for the two ends, or for both."""
    if isinstance(given, pd.DataFrame) and not _names_any(given, groups):
        given = given.T
    if _names_any(given, groups) or isinstance(given, pd.DataFrame):
        return [_read_pair(pair) for pair in in_order(given, groups, "bounds")]
    if isinstance(given, pd.Series) and not all(np.ndim(end) == 0 for end in given):
        return in_order(given, groups, "bounds")
    return _read_pair(given)


def _read_pair(pair: Any) -> Any:
    if isinstance(pair, Mapping) or _names_any(pair, _ENDS):
        return in_order(pair, _ENDS, "bounds")
    return list(pair) if isinstance(pair, pd.Series) else pair


def read_profile(z: Any, names: Sequence[str]) -> Float[np.ndarray, " k"]:
    """One value of each error-free covariate."""
    if len(names) == 1 and isinstance(z, pd.Series) and z.name == names[0] and names[0] not in z.index:
        z = z.to_numpy()  # part of that column, labelled by row
    values = in_order(z, [[name] for name in names], "z")
    if _entries(z) is not None and any(np.size(np.asarray(value)) != 1 for value in values):
        raise DataError(f"z needs one value of each of {listing(names)}. Ask for one curve at a time.")
    return read_numbers(values if _entries(z) is None else [np.asarray(value).flat[0] for value in values], "z").ravel()


def read_points(x: Any, groups: Groups) -> Float[np.ndarray, "m d"]:
    """A row for each value of the mismeasured covariates."""
    entries = _entries(x)
    if entries is not None and len(groups) == 1 and not _names_any(x, groups):
        x = x if isinstance(x, pd.Series) else per_covariate(x, groups, "x")[0]
    elif entries is not None:
        x = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, in_order(x, groups, "x"))))
    points = read_numbers(x, "x")
    return points.reshape(len(points), -1)
