"""What the fits of proportional hazards models share: curves for a profile, and the test of proportionality."""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Data, Label, Numbers, Options
from jaxsemi.engine.freedom import FEW_UNITS
from jaxsemi.engine.limits import check_points
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import SmallSampleWarning, check_choice, warn
from jaxsemi.fitting.padding import padded_grid, padded_size
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.sample import group_rows
from jaxsemi.frames.table import Table
from jaxsemi.hazards.at_risk import effective_size
from jaxsemi.hazards.fitted_hazard import CumulativeHazard, HazardRatios, ProfileCurves
from jaxsemi.hazards.follow_up import curve_times
from jaxsemi.hazards.proportionality import trend_tests
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.hazards.strata import Codes, read_stratified_profiles, stratum_code
from jaxsemi.hazards.time_scales import Transform, transformed_time
from jaxsemi.results.curve import CurveFit, RatioCurve
from jaxsemi.results.fit import Fit, distrust, distrust_zero_se

Profiles = tuple[Float[np.ndarray, "k p"], Float[np.ndarray, " k"], pd.Index | None]
C = TypeVar("C", bound=CurveFit)


def hazard_fields(table: Table, model: RiskModel, strata: Any, codes: Int[np.ndarray, " n"] | None) -> Options:
    """The fields that a `HazardFit` adds, from the names of the strata's columns and each row's code."""
    labels = None
    if codes is not None:
        first = np.unique(codes, return_index=True)[1]
        labels = pd.DataFrame({name: np.asarray(table.column(name))[first] for name in as_names(strata)})
    return {"design": model.without_rows(), "strata": labels}


def most_event_times(data: Data, failed: Bool[np.ndarray, " n"]) -> int | None:
    """An estimator's `event_times`, rounded up so that similar frames share a program."""
    if data.time_factors is None:
        return None
    times = np.column_stack([data.time, np.zeros(len(failed)) if data.strata is None else data.strata])
    return padded_size(len(np.unique(times[failed], axis=0)))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class HazardFit(Fit):
    """A `Fit` of log hazard ratios. `CoxFit` and `MissingCauseFit` have its methods."""

    design: RiskModel
    strata: pd.DataFrame | None
    """The labels of each stratum code."""

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The rows that are known to have the event, and those that may count towards its hazard."""
        raise NotImplementedError

    def _profiles(self, covariates: Any, stratum: Label, columns: Iterable[str] = ()) -> tuple[Table, Codes]:
        """The profiles, with the model's columns and any further `columns`; and their strata."""
        return read_stratified_profiles(
            covariates, dict.fromkeys([*self.design.columns, *columns]), self.strata, stratum
        )

    def _curves(
        self, kind: type[ProfileCurves], profiles: Profiles, times: Numbers, strata: Codes, **settings: Any
    ) -> tuple[Problem, pd.Index]:
        """The problem of some curves, and their index: by time, and by profile if the profiles have labels."""
        data = self.problem.data
        x, offsets, labels = profiles
        of_rows = self._strata_of_rows()
        rows = np.isin(of_rows, strata)
        grid = curve_times(times, data.time[rows & self._events()[0]])
        check_points(len(grid), len(x))
        ends = pd.Series(data.time[rows]).groupby(of_rows[rows]).max()
        # Default times reach the end of the longest stratum, which the user did not ask of the others.
        if times is not None and grid.max() > ends.min():
            where = " in some profile's stratum" if len(ends) > 1 else ""
            warn(f"Follow-up ends at {ends.min():g}{where}, so the curve is held flat after that.")
        estimator = kind(self.problem.estimator, padded_grid(grid), x, offsets, strata, **settings)
        index = pd.Index(grid, name="time")
        if labels is not None:
            index = pd.MultiIndex.from_product([index, labels], names=["time", "profile"])
        return dataclasses.replace(self.problem, estimator=estimator, outputs=len(index)), index

    def _strata_of_rows(self) -> Int[np.ndarray, " n"]:
        strata = self.problem.data.strata
        return np.zeros(self.n, int) if strata is None else strata

    def _solution(self, curves: Problem) -> Solution:
        return curves.solve(joint=False)

    def _curve_fit(
        self, title: str, problem: Problem, index: pd.Index, solution: Solution, kind: type[C], **fields: Any
    ) -> C:
        fit = problem.fit(title, index, solution, kind, len(self.params), **fields)
        if isinstance(problem.estimator, ProfileCurves):
            self._judge_strata(fit, np.resize(problem.estimator.stratum, len(index)))
        return fit

    def _judge_strata(self, fit: CurveFit, strata: Int[np.ndarray, " points"]) -> None:
        """A baseline hazard rests on its own stratum, however many rows the coefficients have."""
        sample = self.problem.sample
        of_rows = self._strata_of_rows()
        sizes = sample.units_by_group(of_rows)[strata]
        if self.strata is not None and sizes.min() < FEW_UNITS:
            warn(
                f"A curve rests on a stratum of only {sizes.min():.0f} independent rows or clusters. Its limits are "
                "too short, with small_sample too; and with one or two there are none.",
                SmallSampleWarning,
            )
            distrust(fit, np.where(sizes <= 2, sizes, np.inf))
        # Until a stratum's first event, its curves have a standard error of 0.
        times = fit.params.index.get_level_values(0).to_numpy()
        zeros = np.flatnonzero(fit.se.to_numpy() == 0)
        members = group_rows(of_rows)
        failed = self._events()[1]
        for stratum, points in pd.Series(zeros).groupby(strata[zeros]):
            rows = members[stratum]
            own = jax.tree.map(operator.itemgetter(rows), self.problem.data)
            sizes[points] = np.minimum(
                sizes[points], effective_size(own, failed[rows], sample.take(rows), times[points])
            )
        distrust_zero_se(fit, sizes)

    def _solved(self, title: str, problem: Problem, index: pd.Index, **fields: Any) -> CurveFit:
        return self._curve_fit(title, problem, index, self._solution(problem), CurveFit, **fields)

    @property
    def _hazard_estimator(self) -> type[CumulativeHazard]:
        return CumulativeHazard

    def baseline_hazard(self, times: Numbers = None, *, stratum: Label = None) -> CurveFit:
        """The cumulative hazard with every term, and any offset, at 0. With missing causes its jumps can be negative.

        Args:
            times: the default is the distinct event times, thinned to 500.
            stratum: its label, which a stratified fit needs; a tuple or a dict if several columns make the strata.
        """
        origin = np.zeros((1, len(self.params))), np.zeros(1), None
        curve = self._curves(self._hazard_estimator, origin, times, stratum_code(self.strata, stratum))
        return self._solved("Baseline cumulative hazard", *curve, bounds=(0, np.inf), quantity="Cumulative hazard")

    def hazard_ratio(self, term: str, times: Numbers = None) -> RatioCurve:
        """The hazard ratio of one coefficient's column over time, with any part of it that is in `varying`.

        `times` is as for `baseline_hazard`.
        """
        grid = curve_times(times, self.problem.data.time[self._events()[0]])
        term = term if term in self.params.index else term.strip("`")
        estimator = HazardRatios(self.problem.estimator, self.design.contrasts(term, padded_grid(grid)))
        problem = dataclasses.replace(self.problem, estimator=estimator, outputs=len(grid))
        index = pd.Index(grid, name="time")
        return problem.fit(
            f"Hazard ratio of {term}", index, problem.solve(joint=False), RatioCurve, len(self.params), stepwise=False
        )

    def test_proportional_hazards(self, transform: Transform = "km", *, robust: bool | None = None) -> pd.DataFrame:
        """Score tests that the log hazard ratios have no trend in time: a row for each term, and the last, "GLOBAL".

        Args:
            transform: the scale of time: "km" (1 less the Kaplan-Meier curve), "rank", "identity", "log", or a function
                of an array of times.
            robust: whether the score's variance is the sandwich. By default it is where it must be: with sampling
                weights, clusters or estimated weights for unknown causes. Otherwise it is the model's information, and
                the test is that of R's `cox.zph`.
        """
        check_choice("robust", robust, [None, True, False])
        (events, failed), data, sample = self._events(), self.problem.data, self.problem.sample
        plain = sample.weights is None and sample.clusters is None and (events == failed).all()
        if robust is not None and not robust and not plain:
            raise ValueError(
                "The model's information is not the score's variance with sampling weights, clusters, unknown causes "
                "or a model of both causes. Leave out robust=False."
            )
        g = transformed_time(transform, data, events, failed, sample)
        return trend_tests(self, g, bool(robust) or not plain)
