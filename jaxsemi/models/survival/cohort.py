"""What Kaplan-Meier and Aalen-Johansen fits share: groups under follow-up, their risk sets and their whole curves."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Data, Label, Numbers, Options
from jaxsemi.engine.limits import check_points
from jaxsemi.errors import DataError, check_level, listing, warn
from jaxsemi.extend import CurveFit, Problem, Sample, padded_grid
from jaxsemi.fitting.by_group import group_problem
from jaxsemi.fitting.solving import count_subjects
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.sample import group_rows
from jaxsemi.hazards.at_risk import all_fail, at_risk, effective_size
from jaxsemi.hazards.spells import carried_on, warn_of_later_spells
from jaxsemi.models.survival.curve_estimators import TwoIncidences
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.results.curve import Pairs, difference_of, pairs_of
from jaxsemi.results.fit import Fit, distrust_zero_se
from jaxsemi.results.saved.left_out import left_out_when_saved

_MOST_LEVERAGES = 10_000_000  # rows times event times


def _span(data: Data) -> tuple[float, float]:
    return 0.0 if data.entry is None else float(data.entry.min()), float(data.time.max())


def _gaps(data: Data) -> Float[np.ndarray, "g 2"]:
    """The stretches between the first entry and the last exit in which no one is at risk."""
    order = np.argsort(data.entry)
    stretches = np.column_stack([np.maximum.accumulate(data.time[order])[:-1], data.entry[order][1:]])
    return stretches[stretches[:, 0] < stretches[:, 1]]


class Cohort(NamedTuple):
    """Checked rows, and the group of each. `grouped` says whether the user asked for groups."""

    data: SurvivalData
    sample: Sample
    codes: Int[np.ndarray, " n"]
    labels: pd.Index
    grouped: bool

    def groups(self) -> list[tuple[Any, Int[np.ndarray, " _"], Any]]:
        """Each group's label, rows and data."""
        return [
            (label, rows, SurvivalData(*(None if x is None else np.asarray(x)[rows] for x in self.data)))  # type: ignore[arg-type]
            for label, rows in zip(self.labels.tolist(), group_rows(self.codes), strict=True)
        ]

    def _within(self, label: Label) -> str:
        return f" in the group {label!r}" if self.grouped else ""

    def checked_times(self, times: Numbers, causes: int = 1) -> Float[np.ndarray, " t"]:
        """The times asked for, or else every event time; after checking that the curves can be read there."""
        grid = (
            np.unique(np.asarray(self.data.time)[np.asarray(self.data.event) > 0])
            if times is None
            else read_grid(times)
        )
        check_points(len(grid), len(self.labels) * causes)
        self._check(np.inf if times is None else grid.max())
        if times is not None:
            self.warn_past_follow_up(grid)
        return grid

    def _check(self, last_time: float) -> None:
        """Refuse what has no standard error, and warn of what late entry leaves unknown up to `last_time`."""
        self.sample.require_more_than(1)
        for label, rows, data in self.groups():
            own = self.sample.take(rows)
            if own.independent_units == 1 and data.event.any() and count_subjects(data, own) > 1:
                raise DataError(
                    f"The group {label!r} lies within one cluster of column {own.cluster_name!r}, so its curve has no "
                    "standard error. Merge it with another group, or leave it out."
                )
            if data.entry is None:
                continue
            warn_of_later_spells(data.spells, own)
            gaps = _gaps(data)
            emptied = all_fail(data, data.event > 0)
            if emptied < min(last_time, data.time.max()):
                warn(
                    f"Everyone at risk{self._within(label)} fails at {emptied:g}, so the rows that enter later cannot "
                    "move the curve. Start from a later time: drop the rows that leave before it, and raise earlier "
                    "entries to it."
                )
            elif len(gaps) and gaps[0, 0] < last_time:
                warn(
                    f"No one is at risk{self._within(label)} between {gaps[0, 0]:g} and {gaps[0, 1]:g}. The curve is "
                    "held flat there, so from then on it leaves out the risk of that stretch."
                )

    def warn_past_follow_up(self, times: Float[np.ndarray, " t"]) -> None:
        for label, _, data in self.groups():
            end = data.time.max()
            if (times > end).any() and all_fail(data, data.event > 0) > end:
                late = listing(times[times > end])
                warn(f"Follow-up ends at {end:g}{self._within(label)}, so the curve is held flat at the times {late}.")

    def distrust_few_at_risk(self, fit: Fit, times: Float[np.ndarray, " t"], curves: int = 1) -> None:
        """Mark the standard errors of 0 at times when few are at risk. The estimates run group by group."""
        units = [effective_size(data, data.event > 0, self.sample.take(rows), times) for _, rows, data in self.groups()]
        distrust_zero_se(fit, np.repeat(np.concatenate(units), curves))

    def description(self) -> Options:
        """The diagnostics and notes of a fit."""
        failed = np.asarray(self.data.event) > 0
        count, groups = self.sample.count(failed), self.groups()
        ends = pd.Series([data.time.max() for *_, data in groups], self.labels)
        note = f"Events: {count}"
        if self.grouped:
            each = (f"{label}: {self.sample.take(rows).count(failed[rows])}" for label, rows, _ in groups)
            note += f" ({'; '.join(each)})"
        diagnostics = {"events": count, "follow_up_ends": ends if self.grouped else float(ends.iloc[0])}
        return {"diagnostics": diagnostics, "notes": [note], "cohort": self}

    @property
    def span(self) -> tuple[float, float]:
        return _span(self.data)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CohortCurves(CurveFit):
    """Curves that assume no model, by group."""

    cohort: Cohort = left_out_when_saved("labels", "grouped")

    def _pooled(self, estimator: Any, outputs: int | None = None) -> Problem:
        """Another estimator, on the rows of all the groups."""
        return dataclasses.replace(self.problem, estimator=estimator, data=self.cohort.data, outputs=outputs)

    def _estimator(self, times: Float[np.ndarray, " t"]) -> Any:
        raise NotImplementedError

    def difference(self, first: Any, second: Any = None) -> CurveFit:
        """One curve minus another, with limits that allow for their correlation.

        Give the names of two of this fit's curves; or another `CurveFit` at the same times, to be taken from this one.
        """
        if isinstance(first, CurveFit) or isinstance(self.df, pd.Series) or not self.problem.can_refit:
            return super().difference(first, second)
        pairs = pairs_of(self, first, second)
        a, b = (self.se.to_numpy()[points] for points in (pairs.plus, pairs.minus))
        variance = a**2 + b**2 - 2 * self._correlation(pairs) * a * b
        return difference_of(self, pairs, np.sqrt(np.maximum(variance, 0)))

    def _correlation(self, pairs: Pairs) -> Float[np.ndarray, " t"]:
        """Of two curves, at each time. The points run by group, then by time, and then by cause."""
        data, sample, codes = self.cohort[:3]
        times = pairs.index.to_numpy()
        per_group = len(self.params) // len(self.cohort.labels)
        groups, causes = np.divmod([pairs.plus[0], pairs.minus[0]], per_group)
        members = codes[:, None] == groups
        if groups[0] != groups[1] and not sample.share_a_cluster(*members.T):
            return np.zeros(len(times))
        rows = members.any(axis=1)
        event = np.asarray(data.event)[:, None]
        own = np.where(event == causes + 1, 1, 2 * (event > 0))
        both = TwoIncidences(padded_grid(times))
        problem = Problem(both, (data._replace(event=own), members), sample, outputs=3 * len(times))
        solution = group_problem(problem, np.flatnonzero(rows)).solve(joint=False)
        a, b, gap = np.reshape(solution.standard_error, (-1, 3)).T
        return np.divide(a**2 + b**2 - gap**2, 2 * a * b, out=np.zeros(len(times)), where=a * b > 0).clip(-1, 1)

    def at_risk(self, times: Numbers, *, weighted: bool = False) -> Any:
        """How many are at risk at each time: a Series, or with `by` a frame of times by groups.

        A row counts on (entry, time], by its frequency weight; a group's first entrants count at their entry too.
        `weighted` adds up sampling weights too.
        """
        grid, sample = read_grid(times), self.cohort.sample
        copies = np.ones(self.n) if sample.frequencies is None else sample.frequencies
        weights = sample.case_weights if weighted else copies.astype(int)
        counts = np.column_stack([at_risk(data, weights[rows], grid) for _, rows, data in self.cohort.groups()])
        table = pd.DataFrame(counts.clip(0), pd.Index(grid, name=self.params.index.names[0]), self.cohort.labels)
        return table if self.cohort.grouped else table.iloc[:, 0].rename("at_risk")

    def _steps(self, level: float, curves: int) -> dict[Label, list[pd.DataFrame]]:
        """Each group's `curves`, with limits, at its start and at each of its exit times."""
        check_level(level)
        tables = {}
        for label, rows, data in self.cohort.groups():
            start = _span(data)[0]
            times, knots = np.union1d(start, data.time), np.union1d(start, data.time[data.event > 0])
            values = self._whole(rows, knots, level, curves)[np.searchsorted(knots, times, "right") - 1]
            index = pd.Index(times, name=self.params.index.names[0])
            clusters = self.cohort.sample.clusters
            lost = data.event == 0
            if data.spells is not None and clusters is not None:
                lost &= ~carried_on(data.spells, clusters[rows])
            censored = data.time[lost]
            frames = (pd.DataFrame(values[:, k], index, ["estimate", "lower", "upper"]) for k in range(curves))
            tables[label] = [frame.assign(censored=np.isin(times, censored)) for frame in frames]
        return tables

    def _whole(
        self, rows: Int[np.ndarray, " _"], knots: Float[np.ndarray, " t"], level: float, curves: int
    ) -> Float[np.ndarray, "t curves 3"]:
        def bands(times: np.ndarray, **changes: Any) -> np.ndarray:
            outputs = len(times) * curves
            pooled = dataclasses.replace(self._pooled(self._estimator(padded_grid(times)), outputs), **changes)
            own = group_problem(pooled, rows)
            fit = own.fit(self.method, pd.RangeIndex(outputs), own.solve(joint=False), CurveFit, 1)
            distrust_zero_se(fit, np.repeat(effective_size(own.data, own.data.event > 0, own.sample, times), curves))
            return fit.bands(level).to_numpy().reshape(len(times), curves, 3)

        if self.problem.small_sample != "leverage" or len(rows) * len(knots) * curves <= _MOST_LEVERAGES:
            return bands(knots)
        # Leverage holds every row's influence at every time. The margins vary slowly, so a hundred times serve.
        some = np.unique(np.linspace(0, len(knots) - 1, 100).round().astype(int))
        corrected, estimates = bands(knots[some]), bands(knots, small_sample=False)[..., :1]
        margins = np.apply_along_axis(
            lambda margin: np.interp(np.arange(len(knots)), some, margin), 0, corrected - corrected[..., :1]
        )
        return (estimates + margins).clip(0, 1)
