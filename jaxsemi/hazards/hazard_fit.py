"""What the fits of proportional hazards models share: curves for a profile, and the test of proportionality."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label, Numbers, Options, Profiles
from jaxsemi.engine.freedom import FEW_UNITS
from jaxsemi.engine.limits import check_points
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import SmallSampleWarning, check_choice, warn
from jaxsemi.fitting.padding import padded_grid, padded_size
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.sample import group_rows
from jaxsemi.frames.scenarios import Scenarios
from jaxsemi.frames.table import Table
from jaxsemi.hazards.at_risk import FollowUp
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.fitted_hazard import CumulativeHazard, HazardModel, HazardRatios, ProfileCurves
from jaxsemi.hazards.follow_up import curve_times
from jaxsemi.hazards.linear_predictors import RowTerms, predictions
from jaxsemi.hazards.no_terms import needs_terms, summary_without_terms
from jaxsemi.hazards.proportionality import trend_tests
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.hazards.spells import refuse_several_spells
from jaxsemi.hazards.standardised import StandardisedCurves, StandardisedHazardData
from jaxsemi.hazards.standardising import Curves, fitted_columns, strata_in_scenarios, terms_in_scenarios
from jaxsemi.hazards.strata import Codes, read_stratified_profiles, stratum_code
from jaxsemi.hazards.time_scales import Transform, transformed_time
from jaxsemi.results.curve import CurveFit, RatioCurve
from jaxsemi.results.fit import Fit, distrust, distrust_zero_se
from jaxsemi.results.report import Report
from jaxsemi.results.uncertainty import Joint

ProfileTerms = tuple[Float[np.ndarray, "k p"], Float[np.ndarray, " k"], pd.Index | None]
"""Some profiles' x, their offsets, and their labels if they have any."""

# The influence values of a stratum's units sum to 0, so this many leave at most one degree of freedom for a variance.
_TOO_FEW_FOR_LIMITS = 2


def hazard_fields(
    table: Table, model: RiskModel, strata: str | Sequence[str] | None, codes: Int[np.ndarray, " n"] | None
) -> Options:
    """The fields that a `HazardFit` adds, from the names of the strata's columns and each row's code."""
    labels = None
    if codes is not None:
        _, first_rows = np.unique(codes, return_index=True)
        labels = pd.DataFrame({name: np.asarray(table.column(name))[first_rows] for name in as_names(strata)})
    return {"design": model.without_rows(), "strata": labels}


def most_event_times(data: RiskSetData, failed: Bool[np.ndarray, " n"]) -> int | None:
    """An estimator's `event_times`, rounded up so that similar frames share a program."""
    if data.time_factors is None:
        return None
    strata = np.zeros(len(failed)) if data.strata is None else data.strata
    times_and_strata = np.column_stack([data.time, strata])
    return padded_size(len(np.unique(times_and_strata[failed], axis=0)))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class HazardFit(Fit):
    """A `Fit` of log hazard ratios. `CoxFit` and `MissingCauseFit` have its methods."""

    design: RiskModel
    strata: pd.DataFrame | None
    """The labels of each stratum code."""

    # A model may have no terms.

    def __post_init__(self) -> None:
        if self.params.empty:
            self._joint = Joint(cov=np.zeros((0, 0)), influence=np.zeros((self.n, 0)))

    def summary(self, level: float = 0.95) -> Report:
        """The table as text, under the method, the variance and the rows used."""
        return summary_without_terms(self) if self.params.empty else super().summary(level)

    bootstrap = needs_terms(Fit.bootstrap)
    exp = needs_terms(Fit.exp)
    test_terms = needs_terms(Fit.test_terms)
    transform = needs_terms(Fit.transform)
    wald_test = needs_terms(Fit.wald_test)
    with_covariance = needs_terms(Fit.with_covariance)

    # What a subclass supplies, or may replace.

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        """The rows that are known to have the event, and those that may count towards its hazard."""
        raise NotImplementedError

    @property
    def _hazard_estimator(self) -> type[CumulativeHazard]:
        return CumulativeHazard

    def _solution(self, curves: Problem) -> Solution:
        return curves.solve(joint=False)

    def _fitted_terms(self) -> RowTerms:
        return RowTerms.of_fitted_rows(self)

    # The steps from some profiles to their curves: `_profiles`, `_curves`, and then `_solved` or `_curve_fit`.

    @property
    def _model(self) -> HazardModel:
        return cast(HazardModel, self.problem.estimator)

    def _strata_of_rows(self) -> Int[np.ndarray, " n"]:
        strata = self.problem.data.strata
        return np.zeros(self.n, int) if strata is None else strata

    def _profiles(
        self, covariates: Profiles | None, stratum: Label, columns: Iterable[str] = ()
    ) -> tuple[Table, Codes]:
        """The profiles, with the model's columns and any further `columns`; and their strata."""
        names = dict.fromkeys([*self.design.columns, *columns])
        return read_stratified_profiles({} if covariates is None else covariates, names, self.strata, stratum)

    def _curves(
        self, kind: type[ProfileCurves], profiles: ProfileTerms, times: Numbers, strata: Codes, **settings: Any
    ) -> tuple[Problem, pd.Index]:
        """The problem of some curves, and their index: by time, and by profile if the profiles have labels."""
        x, offsets, labels = profiles
        events, _ = self._events()
        in_strata = np.isin(self._strata_of_rows(), strata)
        grid = curve_times(times, self.problem.data.time[in_strata & events])
        check_points(len(grid), len(x))
        # Default times reach the end of the longest stratum, which the user did not ask of the others.
        if times is not None:
            self._warn_past_follow_up(grid.max(), in_strata, "profile's stratum")
        estimator = kind(self._model, padded_grid(grid), x, offsets, strata, **settings)
        index = pd.Index(grid, name="time")
        if labels is not None:
            index = pd.MultiIndex.from_product([index, labels], names=["time", "profile"])
        return dataclasses.replace(self.problem, estimator=estimator, outputs=len(index)), index

    def _warn_past_follow_up(self, last_time: float, rows: Bool[np.ndarray, " n"], part: str) -> None:
        ends = pd.Series(self.problem.data.time[rows]).groupby(self._strata_of_rows()[rows]).max()
        if last_time > ends.min():
            where = f" in some {part}" if len(ends) > 1 else ""
            warn(f"Follow-up ends at {ends.min():g}{where}, so the curve is held flat after that.")

    def _solved(self, title: str, problem: Problem, index: pd.Index, **fields: Any) -> CurveFit:
        return self._curve_fit(title, problem, index, self._solution(problem), CurveFit, **fields)

    def _curve_fit(
        self, title: str, problem: Problem, index: pd.Index, solution: Solution, kind: type[Curves], **fields: Any
    ) -> Curves:
        """The fit of some curves, with the standard errors that rest on too few rows marked."""
        fit = problem.fit(title, index, solution, kind, len(self.params), **fields)
        fit.diagnostics["follow_up_ends"] = self._follow_up_ends(problem, index)
        if isinstance(problem.estimator, ProfileCurves):
            strata_of_points = np.resize(problem.estimator.stratum, len(index))
            units = self.problem.sample.units_by_group(self._strata_of_rows())[strata_of_points]
            self._distrust_small_strata(fit, units)
            self._distrust_few_at_risk(fit, strata_of_points, units)
        return fit

    def _follow_up_ends(self, curves: Problem, index: pd.Index) -> float | pd.Series:
        """The last exit in the strata that each curve rests on: a Series by curve, or one number for them all."""
        by_stratum = pd.Series(self.problem.data.time).groupby(self._strata_of_rows()).max().to_numpy()
        if isinstance(curves.estimator, ProfileCurves):
            ends = by_stratum[curves.estimator.stratum]
        elif curves.data.strata is None:  # every row keeps its stratum in every scenario
            ends = by_stratum.max()
        else:
            ends = by_stratum[curves.data.strata].max(axis=0)
        return pd.Series(ends, index.unique(1)) if np.ndim(ends) else float(ends)

    def _distrust_small_strata(self, fit: CurveFit, units: Float[np.ndarray, " points"]) -> None:
        """A baseline hazard rests on the `units` of its own stratum, however many rows the coefficients have."""
        if self.strata is not None and units.min() < FEW_UNITS:
            warn(
                f"A curve rests on a stratum of only {units.min():.0f} independent rows or clusters. Its limits are "
                "too short, with small_sample too; and with one or two there are none.",
                SmallSampleWarning,
            )
            distrust(fit, np.where(units <= _TOO_FEW_FOR_LIMITS, units, np.inf))

    def _distrust_few_at_risk(
        self, fit: CurveFit, strata: Int[np.ndarray, " points"], units: Float[np.ndarray, " points"]
    ) -> None:
        """Until a stratum's first event its curves have a standard error of 0, which says little if few are at risk."""
        times = fit.params.index.get_level_values(0).to_numpy()
        zeros = np.flatnonzero(fit.se.to_numpy() == 0)
        rows_by_stratum = group_rows(self._strata_of_rows())
        _, may_count = self._events()
        follow_up = FollowUp.of(self.problem.data, may_count)
        sizes = units.copy()
        for stratum, points in pd.Series(zeros).groupby(strata[zeros]):
            rows = rows_by_stratum[stratum]
            at_risk = follow_up.take(rows).effective_size(self.problem.sample.take(rows), times[points])
            sizes[points] = np.minimum(units[points], at_risk)
        distrust_zero_se(fit, sizes)

    # The steps from a column and its values to standardised curves: `_scenarios`, `_standardised`, then `_solved` or
    # `_curve_fit`, and `in_order_of_time`.

    def _scenarios(self, column: str, values: Iterable[Label], *others: RiskModel) -> Scenarios:
        """The fitted rows with `column` at each value. `others` are any further models that the curves rest on."""
        data = self.problem.data
        sample = self.problem.sample
        refuse_several_spells(data.spells, sample)
        return Scenarios(fitted_columns([self.design, *others], sample, self.strata, data.strata), column, values)

    def _standardised(
        self, kind: type[StandardisedCurves], scenarios: Scenarios, times: Numbers, **settings: Any
    ) -> tuple[Problem, pd.Index]:
        """The problem of the curves averaged over the rows, and their index.

        The points run value by value, so that a piece of a long curve needs only one scenario.
        """
        observed = self.problem.data
        x, offset = terms_in_scenarios(self.design, scenarios)
        strata = strata_in_scenarios(self.strata, observed.strata, scenarios)
        events, _ = self._events()
        grid = curve_times(times, observed.time[events])
        check_points(len(grid), len(scenarios))
        if times is not None:
            in_use = np.ones(self.n, bool) if strata is None else np.isin(observed.strata, strata)
            self._warn_past_follow_up(grid.max(), in_use, "stratum")

        index = pd.MultiIndex.from_product([scenarios.labels, pd.Index(grid, name="time")]).swaplevel()
        in_scenario, at_time = np.divmod(padded_grid(np.arange(len(index))), len(grid))
        most_strata = None if self.strata is None else len(padded_grid(np.arange(len(self.strata))))
        estimator = kind(self._model, grid[at_time], in_scenario, strata=most_strata, **settings)
        data = StandardisedHazardData(observed, x, offset, strata)
        return dataclasses.replace(self.problem, estimator=estimator, data=data, outputs=len(index)), index

    def baseline_hazard(self, times: Numbers = None, *, stratum: Label = None) -> CurveFit:
        """The cumulative hazard with every term, and any offset, at 0. With missing causes its jumps can be negative.

        Args:
            times: the default is the distinct event times, thinned to 500.
            stratum: its label, which a stratified fit needs; a tuple or a dict if several columns make the strata.
        """
        origin = np.zeros((1, len(self.params))), np.zeros(1), None
        curve = self._curves(self._hazard_estimator, origin, times, stratum_code(self.strata, stratum))
        return self._solved("Baseline cumulative hazard", *curve, bounds=(0, np.inf), quantity="Cumulative hazard")

    def _require_fixed_effects(self, method: str) -> None:
        if self.design.effects:
            raise ValueError(
                f"{method} needs one linear predictor for each row, and with varying that changes with time. Use "
                "hazard_ratio(term) or the curves of some profiles; or a fit without varying."
            )

    def predict(
        self, covariates: Profiles | None = None, level: float = 0.95, *, reference: Profiles | None = None
    ) -> pd.DataFrame:
        """Each row's linear predictor β'x + offset, with its standard error and limits.

        It is not centred: it is the log hazard ratio against a row whose terms and offset are all 0, as in
        `baseline_hazard`. R's `predict` centres it by default, which shifts a stratum's rows by one constant.

        Args:
            covariates: a frame, or a dict such as `{"age": 70, "arm": [0, 1]}`, with the columns of any offset too.
                A row with an empty cell gets NaN. The default is the rows that the fit used.
            reference: one profile, such as `{"age": 60, "arm": 0}`, against which to take the log hazard ratios.
        """
        self._require_fixed_effects("predict")
        rows = self._fitted_terms() if covariates is None else RowTerms.of_new_rows(self.design, covariates)
        return predictions(self, rows if reference is None else rows.against(self.design, reference), level)

    @needs_terms
    def hazard_ratio(self, term: str, times: Numbers = None) -> RatioCurve:
        """The hazard ratio of one coefficient's column over time, with any part of it that is in `varying`.

        `times` is as for `baseline_hazard`.
        """
        events, _ = self._events()
        grid = curve_times(times, self.problem.data.time[events])
        name = term if term in self.params.index else term.strip("`")
        estimator = HazardRatios(self._model, self.design.contrasts(name, padded_grid(grid)))
        problem = dataclasses.replace(self.problem, estimator=estimator, outputs=len(grid))
        index = pd.Index(grid, name="time")
        fields = {"stepwise": False, "diagnostics": {"follow_up_ends": float(self.problem.data.time.max())}}
        solution = problem.solve(joint=False)
        return problem.fit(f"Hazard ratio of {name}", index, solution, RatioCurve, len(self.params), **fields)

    @needs_terms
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
        events, may_count = self._events()
        sample = self.problem.sample
        needs_sandwich = sample.needs_sandwich or bool((events != may_count).any())
        if needs_sandwich and robust is not None and not robust:
            raise ValueError(
                "The model's information is not the score's variance with sampling weights, clusters, unknown causes "
                "or a model of both causes. Leave out robust=False."
            )
        g = transformed_time(transform, self.problem.data, events, may_count, sample)
        return trend_tests(self, self._model, g, robust=bool(robust) or needs_sandwich)
