"""Numbers at risk, from data with a `time` and an `entry`, which may be None."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.frames.sample import Sample

Column = Float[np.ndarray, " n"]
Times = Float[np.ndarray, " t"]


def _count_from(times: Column, weights: Column, grid: Times, side: Any) -> Times:
    """The weight of the `times` from each point of the grid on; for the side "right", after it."""
    order = np.argsort(times)
    return np.append(np.cumsum(weights[order][::-1])[::-1], 0)[np.searchsorted(times[order], grid, side)]


def at_risk(data: Data, weights: Column, grid: Times) -> Times:
    staying = _count_from(data.time, weights, grid, "left")
    if data.entry is None:
        return staying
    # The first rows to enter are counted at the start, or every table would begin with 0.
    waiting = _count_from(data.entry, weights, grid, "left")
    return staying - np.where(grid == data.entry.min(), _count_from(data.entry, weights, grid, "right"), waiting)


def all_fail(data: Data, failed: Bool[np.ndarray, " n"]) -> float:
    """The first time at which everyone at risk fails, after which the curves cannot move."""
    times, deaths = np.unique(data.time[failed], return_counts=True)
    return float(times[at_risk(data, np.ones(len(data.time)), times) == deaths].min(initial=np.inf))


def survival_before(data: Data, failed: Bool[np.ndarray, " n"], weights: Column, grid: Times) -> Times:
    """S(t−), by the Kaplan-Meier curve of all the rows together."""
    knots, place = np.unique(data.time[failed], return_inverse=True)
    deaths = np.bincount(place, weights[failed])
    hazard = deaths / np.maximum(at_risk(data, weights, knots), deaths)
    return np.append(1, np.cumprod(1 - hazard))[np.searchsorted(knots, grid)]


def effective_size(data: Data, failed: Bool[np.ndarray, " n"], sample: Sample, grid: Times) -> Times:
    """Peto's Y(t)/S(t−): how many uncensored subjects would say as much of a curve at each time.

    It stays at its last value once the curve can no longer move, and is infinite until follow-up begins.
    """
    times = np.minimum(grid, min(all_fail(data, failed), data.time.max()))
    copies = np.ones(len(failed)) if sample.frequencies is None else sample.frequencies
    survival = survival_before(data, failed, sample.case_weights, times)
    size = np.maximum(at_risk(data, copies, times), 1) / np.maximum(survival, 1e-300)
    not_begun = grid <= (0 if data.entry is None else data.entry.min())
    return np.where(not_begun & (grid < data.time.min()), np.inf, size)
