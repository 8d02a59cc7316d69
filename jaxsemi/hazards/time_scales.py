"""The scales of time on which a hazard ratio may drift."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.errors import DataError, check_choice
from jaxsemi.frames.sample import Sample
from jaxsemi.hazards.at_risk import survival_before
from jaxsemi.hazards.spells import carried_on

Transform = Literal["km", "rank", "identity", "log"] | Callable[[np.ndarray], Any]
Column = Float[np.ndarray, " n"]


def _midranks(data: Data, sample: Sample) -> Column:
    """Among the times at which subjects leave, which those at which a row is only split are not."""
    weights = sample.case_weights
    if data.spells is not None and sample.clusters is not None:
        weights = weights * ~carried_on(data.spells, sample.clusters)
    place = np.unique(data.time, return_inverse=True)[1]
    tied = np.bincount(place, weights)
    return (np.cumsum(tied) - tied / 2)[place]


def transformed_time(
    transform: Transform,
    data: Data,
    events: Bool[np.ndarray, " n"],
    failed: Bool[np.ndarray, " n"],
    sample: Sample,
) -> Column:
    """g(T), standardised among the rows that `failed` and 0 on the rest. `events` are those that make the curve."""
    time = data.time
    if callable(transform):
        values = np.asarray(transform(time[failed]), float)
        if values.shape != (failed.sum(),):
            raise ValueError("transform must take an array of times, and return one number for each.")
    else:
        check_choice("transform", transform, ["km", "rank", "identity", "log"])
        with np.errstate(divide="ignore"):
            values = {
                "km": lambda: 1 - survival_before(data, events, sample.case_weights, time),
                "rank": lambda: _midranks(data, sample),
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
