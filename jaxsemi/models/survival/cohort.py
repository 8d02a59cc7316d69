"""Groups of rows under follow-up, and the checks that their curves can be read at the times asked for."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label, Numbers, Options
from jaxsemi.engine.limits import check_points
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import Sample
from jaxsemi.fitting.solving import count_subjects
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.sample import group_rows
from jaxsemi.hazards.at_risk import FollowUp
from jaxsemi.hazards.spells import warn_of_later_spells
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.results.fit import Fit, distrust_zero_se


class Group(NamedTuple):
    """One group of a cohort. `rows` are the places of its rows in the cohort."""

    label: Label
    rows: Int[np.ndarray, " m"]
    data: SurvivalData
    follow_up: FollowUp


class Cohort(NamedTuple):
    """Checked rows, and the group of each. `grouped` says whether the user asked for groups."""

    data: SurvivalData
    sample: Sample
    codes: Int[np.ndarray, " n"]
    labels: pd.Index
    grouped: bool

    @property
    def follow_up(self) -> FollowUp:
        """The follow-up of all the groups together. A failure of any cause counts."""
        return FollowUp.of(self.data, np.asarray(self.data.event) > 0)

    def groups(self) -> list[Group]:
        follow_up = self.follow_up
        event = np.asarray(self.data.event)
        groups = []
        for label, rows in zip(self.labels.tolist(), group_rows(self.codes), strict=True):
            own = follow_up.take(rows)
            groups.append(Group(label, rows, SurvivalData(own.time, event[rows], entry=own.entry), own))
        return groups

    def checked_times(self, times: Numbers, causes: int = 1) -> Float[np.ndarray, " t"]:
        """The times asked for, or else every event time; after checking that the curves can be read there."""
        follow_up = self.follow_up
        grid = np.unique(follow_up.time[follow_up.failed]) if times is None else read_grid(times)
        check_points(len(grid), len(self.labels) * causes)
        self.sample.require_more_than(1)
        for group in self.groups():
            self._refuse_if_one_cluster(group)
            self._warn_of_late_entry(group, last_time=np.inf if times is None else grid.max())
        if times is not None:
            self.warn_past_follow_up(grid)
        return grid

    def _within(self, group: Group) -> str:
        return f" in the group {group.label!r}" if self.grouped else ""

    def _refuse_if_one_cluster(self, group: Group) -> None:
        sample = self.sample.take(group.rows)
        if sample.independent_units == 1 and group.follow_up.failed.any() and count_subjects(group.data, sample) > 1:
            raise DataError(
                f"The group {group.label!r} lies within one cluster of column {sample.cluster_name!r}, so its curve "
                "has no standard error. Merge it with another group, or leave it out."
            )

    def _warn_of_late_entry(self, group: Group, last_time: float) -> None:
        """Warn of what late entry leaves unknown, up to `last_time`."""
        if group.data.entry is None:
            return
        warn_of_later_spells(group.data.spells, self.sample.take(group.rows))
        gaps = group.follow_up.gaps()
        all_fail = group.follow_up.time_all_fail()
        if all_fail < min(last_time, group.follow_up.end):
            warn(
                f"Everyone at risk{self._within(group)} fails at {all_fail:g}, so the rows that enter later cannot "
                "move the curve. Start from a later time: drop the rows that leave before it, and raise earlier "
                "entries to it."
            )
        elif len(gaps) and gaps[0, 0] < last_time:
            begins, ends = gaps[0]
            warn(
                f"No one is at risk{self._within(group)} between {begins:g} and {ends:g}. The curve is "
                "held flat there, so from then on it leaves out the risk of that stretch."
            )

    def warn_past_follow_up(self, times: Float[np.ndarray, " t"]) -> None:
        """Warn of times past a group's last exit, unless its curve is known there because all have failed."""
        for group in self.groups():
            end = group.follow_up.end
            if (times > end).any() and group.follow_up.time_all_fail() > end:
                late = listing(times[times > end])
                warn(f"Follow-up ends at {end:g}{self._within(group)}, so the curve is held flat at the times {late}.")

    def distrust_few_at_risk(self, fit: Fit, times: Float[np.ndarray, " t"], curves: int = 1) -> None:
        """Mark the standard errors of 0 at times when few are at risk. The estimates run group by group."""
        sizes = [group.follow_up.effective_size(self.sample.take(group.rows), times) for group in self.groups()]
        distrust_zero_se(fit, np.repeat(np.concatenate(sizes), curves))

    def fit_fields(self) -> Options:
        """The fields that the cohort gives to a fit: its diagnostics, its notes, and the cohort itself."""
        groups = self.groups()
        events = self.sample.count(self.follow_up.failed)
        note = f"Events: {events}"
        if self.grouped:
            counts = [
                f"{group.label}: {self.sample.take(group.rows).count(group.follow_up.failed)}" for group in groups
            ]
            note += f" ({'; '.join(counts)})"
        ends = pd.Series([group.follow_up.end for group in groups], self.labels)
        diagnostics = {"events": events, "follow_up_ends": ends if self.grouped else float(ends.iloc[0])}
        return {"diagnostics": diagnostics, "notes": [note], "cohort": self}

    @property
    def span(self) -> tuple[float, float]:
        """The first entry and the last exit."""
        follow_up = self.follow_up
        return follow_up.start, follow_up.end
