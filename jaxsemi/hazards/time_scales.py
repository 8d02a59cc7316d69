"""The scales of time on which a hazard ratio may drift."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxsemi.errors import DataError, check_choice
from jaxsemi.frames.sample import Sample
from jaxsemi.hazards.at_risk import FollowUp
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.spells import carried_on

Transform = Literal["km", "rank", "identity", "log"] | Callable[[np.ndarray], ArrayLike]
Column = Float[np.ndarray, " n"]


def _midranks(data: RiskSetData, sample: Sample) -> Column:
    """Each row's rank among the times at which subjects leave. A row that is only split there does not count."""
    weights = sample.case_weights
    if data.spells is not None and sample.clusters is not None:
        weights = weights * ~carried_on(data.spells, sample.clusters)
    _, place = np.unique(np.asarray(data.time), return_inverse=True)
    tied = np.bincount(place, weights)
    return (np.cumsum(tied) - tied / 2)[place]


def _on_named_scale(name: str, data: RiskSetData, events: Bool[np.ndarray, " n"], sample: Sample) -> Column:
    check_choice("transform", name, ["km", "rank", "identity", "log"])
    time = np.asarray(data.time)
    if name == "km":
        return 1 - FollowUp.of(data, events).survival_before(sample.case_weights, time)
    if name == "rank":
        return _midranks(data, sample)
    if name == "log":
        with np.errstate(divide="ignore"):
            return np.log(time)
    return time


def transformed_time(
    transform: Transform,
    data: RiskSetData,
    events: Bool[np.ndarray, " n"],
    failed: Bool[np.ndarray, " n"],
    sample: Sample,
) -> Column:
    """g(T), standardised among the rows that `failed` and 0 on the rest. `events` make the curve of the scale "km"."""
    time = np.asarray(data.time)
    if callable(transform):
        values = np.asarray(transform(time[failed]), float)
        if values.shape != (failed.sum(),):
            raise ValueError("transform must take an array of times, and return one number for each.")
    else:
        values = _on_named_scale(transform, data, events, sample)[failed]
    finite = np.isfinite(values)
    if not finite.all():
        raise DataError(
            f'The transform is not finite at time {time[failed][~finite][0]:g}, where a row fails. Use "km" or "rank".'
        )
    if values.min() == values.max():
        raise DataError("All the events have one time, or one transformed time, so there is no trend in time to test.")
    standard = np.zeros(len(time))
    standard[failed] = (values - values.mean()) / values.std()
    return standard
