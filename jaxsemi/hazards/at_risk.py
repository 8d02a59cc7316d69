"""Numbers at risk on NumPy arrays, for tables, warnings and scales of time. Nothing here is differentiated.

A `Timeline` could count these too, but as a JAX program it must first be traced for each new size of data.
On one CPU core, that took 16 to 41 ms a size. A whole curve of 10,000 rows took 0.6 ms here.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsemi.frames.sample import Sample
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.product_limit import survival_factors

Column = Float[np.ndarray, " n"]
Times = Float[np.ndarray, " t"]

_LEAST_SURVIVAL = 1e-300  # stands in for a curve at 0, in a divisor


def _weight_from(times: Column, weights: Column, grid: Times, side: Literal["left", "right"]) -> Times:
    """The total weight of the `times` at or after each point of the grid; for the side "right", strictly after it."""
    order = np.argsort(times)
    from_here = np.cumsum(weights[order][::-1])[::-1]
    return np.append(from_here, 0)[np.searchsorted(times[order], grid, side)]


class FollowUp(NamedTuple):
    """Rows that are at risk on (entry, time], and whether each ends in an event."""

    time: Column
    failed: Bool[np.ndarray, " n"]
    entry: Column | None

    @classmethod
    def of(cls, data: RiskSetData, failed: Bool[np.ndarray, " n"]) -> "FollowUp":
        """The follow-up of all the rows together, whatever their strata."""
        return cls(np.asarray(data.time), failed, None if data.entry is None else np.asarray(data.entry))

    def take(self, rows: np.ndarray) -> "FollowUp":
        return FollowUp(self.time[rows], self.failed[rows], None if self.entry is None else self.entry[rows])

    @property
    def start(self) -> float:
        """When the first row enters."""
        return 0.0 if self.entry is None else float(self.entry.min())

    @property
    def end(self) -> float:
        """When the last row leaves."""
        return float(self.time.max())

    def at_risk(self, weights: Column, grid: Times) -> Times:
        """The weight at risk at each time of the grid."""
        not_left = _weight_from(self.time, weights, grid, "left")
        if self.entry is None:
            return not_left
        not_entered = _weight_from(self.entry, weights, grid, "left")
        # The first rows to enter are counted at their entry too, or every table would begin with 0.
        entering_later = _weight_from(self.entry, weights, grid, "right")
        return not_left - np.where(grid == self.start, entering_later, not_entered)

    def gaps(self) -> Float[np.ndarray, "g 2"]:
        """The beginning and end of each stretch of follow-up in which no one is at risk."""
        if self.entry is None:
            return np.zeros((0, 2))
        order = np.argsort(self.entry)
        last_exit_so_far = np.maximum.accumulate(self.time[order])[:-1]
        next_entry = self.entry[order][1:]
        return np.column_stack([last_exit_so_far, next_entry])[last_exit_so_far < next_entry]

    def time_all_fail(self) -> float:
        """The first time at which everyone at risk fails, or infinity. No curve can move after it."""
        event_times, deaths = np.unique(self.time[self.failed], return_counts=True)
        rows_at_risk = self.at_risk(np.ones(len(self.time)), event_times)
        return float(event_times[rows_at_risk == deaths].min(initial=np.inf))

    def survival_before(self, weights: Column, grid: Times) -> Times:
        """S(t−), the Kaplan-Meier curve just before each time of the grid."""
        event_times, place = np.unique(self.time[self.failed], return_inverse=True)
        deaths = np.bincount(place, weights[self.failed])
        survivors = np.maximum(self.at_risk(weights, event_times) - deaths, 0)
        survival = np.cumprod(survival_factors(deaths, survivors, np))
        return np.append(1, survival)[np.searchsorted(event_times, grid)]

    def effective_size(self, sample: Sample, grid: Times) -> Times:
        """Peto's Y(t)/S(t−): how many uncensored subjects would say as much about the curve at each time.

        It is infinite until follow-up begins, and keeps its last value once the curve can no longer move.
        """
        times = np.minimum(grid, min(self.time_all_fail(), self.end))
        copies = sample.copies
        survival = self.survival_before(sample.case_weights, times)
        size = np.maximum(self.at_risk(copies, times), 1) / np.maximum(survival, _LEAST_SURVIVAL)
        not_begun = (grid <= self.start) & (grid < self.time.min())
        return np.where(not_begun, np.inf, size)
