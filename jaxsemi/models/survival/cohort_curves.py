"""What Kaplan-Meier and Aalen-Johansen results share: differences, numbers at risk, and whole curves for plots."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import ColumnOrValues, Data, Label, Numbers
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import check_level
from jaxsemi.extend import CurveFit, Problem, padded_grid
from jaxsemi.fitting.by_group import group_problem
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.kept_frame import KeptFrame
from jaxsemi.frames.table import SmallSample
from jaxsemi.hazards.follow_up import read_strata
from jaxsemi.hazards.spells import carried_on
from jaxsemi.models.survival.cohort import Cohort, Group
from jaxsemi.models.survival.curve_estimators import TwoIncidences
from jaxsemi.results.curve import Pairs, difference_of, pairs_of
from jaxsemi.results.fit import distrust_zero_se
from jaxsemi.results.saved.left_out import left_out_when_saved

# The correction for leverage holds every row's influence at every point. This bounds rows × points, and so the memory.
_MOST_LEVERAGES = 10_000_000
# Past that bound, it is found at this many times. The margins of the limits vary slowly, and are interpolated.
_LEVERAGE_TIMES = 100


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CohortCurves(CurveFit):
    """Curves that assume no model, by group."""

    cohort: Cohort = left_out_when_saved("labels", "grouped")
    kept_frame: KeptFrame = dataclasses.field(default_factory=KeptFrame)
    """For the strata of a test, whose columns the fit did not read."""

    def _estimator(self, times: Float[np.ndarray, " t"]) -> Estimator:
        """The estimator of one group's curves at these times."""
        raise NotImplementedError

    @property
    def _arrays(self) -> Data:
        """What its estimators take."""
        return self.cohort.data

    def _pooled(self, estimator: Estimator, outputs: int | None = None) -> Problem:
        """The problem of another estimator, on the rows of all the groups."""
        return dataclasses.replace(self.problem, estimator=estimator, data=self._arrays, outputs=outputs)

    def _test_problem(self, scores: Estimator, strata: ColumnOrValues | Sequence[str]) -> Problem:
        """The problem of a test's scores. Its data are the rows, with any `strata`, and the group of each."""
        if len(self.cohort.labels) < 2:
            raise ValueError("This test compares groups. Pass by, with a column that has two labels or more.")
        pooled = self._pooled(scores)
        problem = dataclasses.replace(pooled, data=(pooled.data, self.cohort.codes))
        if strata is None:
            return problem
        table, names = self.kept_frame.read("strata", strata, problem.sample)
        complete = group_problem(problem, np.flatnonzero(np.isin(problem.sample.used, table.sample.used)))
        rows, codes = complete.data
        return dataclasses.replace(complete, data=(rows._replace(strata=read_strata(table, names)), codes))

    def difference(self, first: Label, second: Label = None) -> CurveFit:
        """One curve minus another, with limits that allow for their correlation.

        Give the names of two of this fit's curves; or another `CurveFit` at the same times, to be taken from this one.
        """
        if isinstance(first, CurveFit):
            return super().difference(first, second)
        pairs = pairs_of(self, first, second)
        return difference_of(self, pairs, self._se_of_difference(pairs))

    def _se_of_difference(self, pairs: Pairs) -> Float[np.ndarray, " t"] | None:
        """In closed form; or None, if it must come from the covariance."""
        if isinstance(self.df, pd.Series) or not self.problem.can_refit or not self._has_closed_form(pairs):
            return None
        se1 = self.se.to_numpy()[pairs.plus]
        se2 = self.se.to_numpy()[pairs.minus]
        variance = se1**2 + se2**2 - 2 * self._correlation(pairs) * se1 * se2
        return np.sqrt(np.maximum(variance, 0))

    def _has_closed_form(self, pairs: Pairs) -> bool:
        """Whether `_correlation` serves for these two curves."""
        return True

    def _groups_and_causes(self, pairs: Pairs) -> tuple[Int[np.ndarray, " 2"], Int[np.ndarray, " 2"]]:
        # The points run by group, then by time, and then by cause. So a curve's first point gives its group and cause.
        points_per_group = len(self.params) // len(self.cohort.labels)
        return np.divmod([pairs.plus[0], pairs.minus[0]], points_per_group)

    def _are_independent(self, pairs: Pairs) -> bool:
        groups, _ = self._groups_and_causes(pairs)
        sample = self.cohort.sample
        members = self.cohort.codes[:, None] == groups
        return groups[0] != groups[1] and sample.is_simple and not sample.share_a_cluster(*members.T)

    def _correlation(self, pairs: Pairs) -> Float[np.ndarray, " t"]:
        """The correlation of two curves at each time, from their standard errors and that of their difference."""
        cohort = self.cohort
        times = pairs.index.to_numpy()
        if self._are_independent(pairs):
            return np.zeros(len(times))

        groups, causes = self._groups_and_causes(pairs)
        members = cohort.codes[:, None] == groups
        event = np.asarray(cohort.data.event)[:, None]
        own_or_other_cause = np.where(event == causes + 1, 1, 2 * (event > 0))
        data = (cohort.data._replace(event=own_or_other_cause), members)
        problem = Problem(TwoIncidences(padded_grid(times)), data, cohort.sample, outputs=3 * len(times))
        solution = group_problem(problem, np.flatnonzero(members.any(axis=1))).solve(joint=False)
        se1, se2, se_of_difference = np.reshape(solution.standard_error, (-1, 3)).T
        twice_covariance = se1**2 + se2**2 - se_of_difference**2
        correlation = np.divide(twice_covariance, 2 * se1 * se2, out=np.zeros(len(times)), where=se1 * se2 > 0)
        return correlation.clip(-1, 1)

    def at_risk(self, times: Numbers, *, weighted: bool = False) -> pd.Series | pd.DataFrame:
        """How many are at risk at each time: a Series, or with `by` a frame of times by groups.

        A row counts on (entry, time], by its frequency weight; a group's first entrants count at their entry too.
        `weighted` adds up sampling weights too.
        """
        grid = read_grid(times)
        sample = self.cohort.sample
        weights = sample.case_weights if weighted else sample.copies.astype(int)
        counts = np.column_stack([group.follow_up.at_risk(weights[group.rows], grid) for group in self.cohort.groups()])
        table = pd.DataFrame(counts.clip(0), pd.Index(grid, name=self.params.index.names[0]), self.cohort.labels)
        return table if self.cohort.grouped else table.iloc[:, 0].rename("at_risk")

    def _steps(self, level: float, curves: int) -> dict[Label, list[pd.DataFrame]]:
        """A table for each of each group's `curves`, with limits, at the group's start and at each of its exits."""
        check_level(level)
        return {group.label: self._steps_of(group, level, curves) for group in self.cohort.groups()}

    def _steps_of(self, group: Group, level: float, curves: int) -> list[pd.DataFrame]:
        follow_up = group.follow_up
        times = np.union1d(follow_up.start, follow_up.time)
        knots = np.union1d(follow_up.start, follow_up.time[follow_up.failed])
        last_knot = np.searchsorted(knots, times, "right") - 1
        bands = self._bands_at_knots(group, knots, level, curves)[last_knot]
        index = pd.Index(times, name=self.params.index.names[0])
        censored = np.isin(times, follow_up.time[self._is_censored(group)])
        tables = [pd.DataFrame(bands[:, curve], index, ["estimate", "lower", "upper"]) for curve in range(curves)]
        return [table.assign(censored=censored) for table in tables]

    def _is_censored(self, group: Group) -> Bool[np.ndarray, " m"]:
        """The rows that end their subject's follow-up without an event. A row that is only split there does not."""
        censored = ~group.follow_up.failed
        clusters = self.cohort.sample.clusters
        if group.data.spells is None or clusters is None:
            return censored
        return censored & ~carried_on(group.data.spells, clusters[group.rows])

    def _bands_at_knots(
        self, group: Group, knots: Float[np.ndarray, " t"], level: float, curves: int
    ) -> Float[np.ndarray, "t curves 3"]:
        """The estimate, lower limit and upper limit of a group's curves, at every time at which they step."""

        def bands(times: Float[np.ndarray, " k"], small_sample: SmallSample) -> Float[np.ndarray, "k curves 3"]:
            points = len(times) * curves
            pooled = self._pooled(self._estimator(padded_grid(times)), points)
            problem = group_problem(dataclasses.replace(pooled, small_sample=small_sample), group.rows)
            fit = problem.fit(self.method, pd.RangeIndex(points), problem.solve(joint=False), CurveFit, 1)
            fit.can_leave_bounds = self.can_leave_bounds
            distrust_zero_se(fit, np.repeat(group.follow_up.effective_size(problem.sample, times), curves))
            return fit.bands(level).to_numpy().reshape(len(times), curves, 3)

        small_sample = self.problem.small_sample
        if small_sample != "leverage" or len(group.rows) * len(knots) * curves <= _MOST_LEVERAGES:
            return bands(knots, small_sample)

        chosen = np.unique(np.linspace(0, len(knots) - 1, _LEVERAGE_TIMES).round().astype(int))
        corrected = bands(knots[chosen], small_sample)
        estimates = bands(knots, False)[..., :1]

        def interpolated(at_chosen: Float[np.ndarray, " k"]) -> Float[np.ndarray, " t"]:
            return np.interp(np.arange(len(knots)), chosen, at_chosen)

        margins = np.apply_along_axis(interpolated, 0, corrected - corrected[..., :1])
        return (estimates + margins).clip(0, 1)
