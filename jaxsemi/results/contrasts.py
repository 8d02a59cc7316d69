"""A user's hypothesis as a matrix of contrasts and the values that they are held to."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.engine.limits import check_joint_size, check_together
from jaxsemi.errors import suggestion


def is_labelled(values: Any, labels: Iterable[Label] = ()) -> bool:
    """Whether `values` is a Series to be read by label. An index of 0, 1, 2 counts only if those are the `labels`."""
    if not isinstance(values, pd.Series):
        return False
    has_default_index = values.index.equals(pd.RangeIndex(len(values)))
    return not has_default_index or set(values.index) == set(labels)


def contrasts(terms: Any, names: pd.Index) -> Float[np.ndarray, "k p"]:
    """A row for each restriction, from names, dicts of coefficients by name, or a matrix."""
    if terms is None:
        check_together(len(names), "test")
        return np.eye(len(names))
    labels = list(names)
    restrictions = _as_restrictions(terms, labels)
    if not restrictions:
        raise ValueError("There is nothing to test: the list of terms is empty.")
    check_together(len(restrictions), "test")
    check_joint_size(len(names), len(restrictions))
    return np.stack([_coefficients(restriction, labels) for restriction in restrictions])


def _as_restrictions(terms: Any, labels: list[Label]) -> list[Any]:
    """A list with one entry for each restriction, whether `terms` gives one or several."""
    if isinstance(terms, pd.DataFrame):
        return [coefficients for _, coefficients in terms.iterrows()]
    if is_labelled(terms, labels) and terms.dtype.kind in "iuf":
        return [terms]
    is_point_of_a_curve = isinstance(terms, tuple) and terms in labels
    if isinstance(terms, str | Mapping) or np.isscalar(terms) or is_point_of_a_curve:
        return [terms]
    items = list(terms)
    if not all(isinstance(item, int | float | np.number) for item in items):
        return items
    # Numbers are labels if they can be, but no test names a label twice. Otherwise they are one row of coefficients.
    are_labels = set(items) <= set(labels) and len(set(items)) == len(items)
    return items if are_labels else [items]


def _coefficients(restriction: Any, labels: list[Label]) -> Float[np.ndarray, " p"]:
    """One row of the matrix, from coefficients by name, coefficients in order, or a single name."""
    if isinstance(restriction, Mapping | pd.Series):
        return np.sum([weight * _coefficients(name, labels) for name, weight in restriction.items()], axis=0)
    if isinstance(restriction, list | np.ndarray):
        if len(restriction) != len(labels):
            raise ValueError(f"A contrast needs {len(labels)} numbers, one per parameter, not {len(restriction)}.")
        return np.asarray(restriction, float)
    if restriction not in labels:
        raise ValueError(f"There is no parameter {restriction!r}. {suggestion(restriction, labels)}")
    row = np.zeros(len(labels))
    row[labels.index(restriction)] = 1
    return row


def null_values(value: Any, matrix: Float[np.ndarray, "k p"], names: pd.Index) -> Float[np.ndarray, "#k"]:
    """What each restriction is held to. A Series is paired with the parameters by name."""
    if np.ndim(value) and np.shape(value) != (len(matrix),):
        raise ValueError(f"value needs one number, or one for each of {len(matrix)} restrictions.")
    tested = names[np.abs(matrix).argmax(axis=1)]
    combines_parameters = (np.count_nonzero(matrix, axis=1) != 1).any()
    if is_labelled(value, () if combines_parameters else tested):
        if combines_parameters or set(tested) != set(value.index):
            raise ValueError("A Series of values needs the names of the parameters tested. For contrasts, give a list.")
        value = value.loc[tested]
    numbers = np.asarray(value, float)
    if not np.isfinite(numbers).all():
        raise ValueError(f"value must be finite, not {value!r}.")
    return numbers
