"""The scales of time on which a hazard ratio may drift."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.errors import DataError, check_choice

Transform = Literal["km", "rank", "identity", "log"] | Callable[[np.ndarray], Any]
Column = Float[np.ndarray, " n"]


def failed_before(time: Column, entry: Column | None, events: Bool[np.ndarray, " n"], weights: Column) -> Column:
    """1 − S(t−), by the Kaplan-Meier curve of all the rows together."""
    knots, place = np.unique(time[events], return_inverse=True)

    def at_or_after(values: Column) -> np.ndarray:
        passed = np.bincount(np.searchsorted(knots, values, "right"), weights, len(knots) + 1)
        return np.cumsum(passed[::-1])[::-1][1:]

    deaths = np.bincount(place, weights[events])
    at_risk = np.maximum(at_or_after(time) - (0 if entry is None else at_or_after(entry)), deaths)
    return 1 - np.append(1, np.cumprod(1 - deaths / at_risk))[np.searchsorted(knots, time)]


def _midranks(time: Column, weights: Column) -> Column:
    place = np.unique(time, return_inverse=True)[1]
    tied = np.bincount(place, weights)
    return (np.cumsum(tied) - tied / 2)[place]


def transformed_time(
    transform: Transform,
    time: Column,
    entry: Column | None,
    events: Bool[np.ndarray, " n"],
    failed: Bool[np.ndarray, " n"],
    weights: Column,
) -> Column:
    """g(T), standardised among the rows that `failed` and 0 on the rest. `events` are those that make the curve."""
    if callable(transform):
        values = np.asarray(transform(time[failed]), float)
        if values.shape != (failed.sum(),):
            raise ValueError("transform must take an array of times, and return one number for each.")
    else:
        check_choice("transform", transform, ["km", "rank", "identity", "log"])
        with np.errstate(divide="ignore"):
            values = {
                "km": lambda: failed_before(time, entry, events, weights),
                "rank": lambda: _midranks(time, weights),
                "identity": lambda: time,
                "log": lambda: np.log(time),
            }[transform]()[failed]
    if not (finite := np.isfinite(values)).all():
        raise DataError(
            f'The transform is not finite at time {time[failed][~finite][0]:g}, where a row fails. Use "km" or "rank".'
        )
    if values.min() == values.max():
        raise DataError("All the events have one time, or one transformed time, so there is no trend in time to test.")
    standard = np.zeros(len(time))
    standard[failed] = (values - values.mean()) / values.std()
    return standard
