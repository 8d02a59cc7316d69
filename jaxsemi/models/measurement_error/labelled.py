"""Bounds, profiles and points, which may carry the names of their columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Numbers, Profiles
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.frames.labelled import Groups, entries_of, in_order, names_any, per_covariate

_ENDS = [["lower", "min"], ["upper", "max"]]


def read_bounds(given: Numbers, groups: Groups) -> Numbers:
    """One pair or a list of pairs, from labels for the covariates, for the two ends, or for both."""
    if isinstance(given, pd.DataFrame) and not names_any(given, groups):
        given = given.T
    if names_any(given, groups) or isinstance(given, pd.DataFrame):
        return [_read_pair(pair) for pair in in_order(given, groups, "bounds")]
    if isinstance(given, pd.Series) and not all(np.ndim(end) == 0 for end in given):
        return in_order(given, groups, "bounds")
    return _read_pair(given)


def _read_pair(pair: Numbers) -> Numbers:
    if isinstance(pair, Mapping) or names_any(pair, _ENDS):
        return in_order(pair, _ENDS, "bounds")
    return list(pair) if isinstance(pair, pd.Series) else pair


def read_profile(z: Profiles, names: Sequence[str]) -> Float[np.ndarray, " k"]:
    """One value of each error-free covariate."""
    if len(names) == 1 and isinstance(z, pd.Series) and z.name == names[0] and names[0] not in z.index:
        z = z.to_numpy()  # part of that column, labelled by row
    values = in_order(z, [[name] for name in names], "z")
    if entries_of(z) is None:
        return read_numbers(values, "z").ravel()
    arrays = [np.asarray(value) for value in values]
    if any(array.size != 1 for array in arrays):
        raise DataError(f"z needs one value of each of {listing(names)}. Ask for one curve at a time.")
    return read_numbers([array.flat[0] for array in arrays], "z").ravel()


def read_points(x: Numbers, groups: Groups) -> Float[np.ndarray, "m d"]:
    """A row for each value of the mismeasured covariates."""
    points = read_numbers(_without_labels(x, groups), "x")
    return points.reshape(len(points), -1)


def _without_labels(x: Numbers, groups: Groups) -> Numbers:
    if entries_of(x) is None:
        return x
    if len(groups) > 1 or names_any(x, groups):
        columns = map(np.atleast_1d, in_order(x, groups, "x"))
        return np.column_stack(np.broadcast_arrays(*columns))
    if isinstance(x, pd.Series):  # values of the one covariate, labelled by row
        return x
    return per_covariate(x, groups, "x")[0]
