"""The results of `aalen_johansen`."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import FitError, warn
from jaxsemi.extend import CurveFit, Problem, left_out_when_saved
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.frames.groups import joined_labels
from jaxsemi.models.survival.cohort_curves import CohortCurves
from jaxsemi.models.survival.curve_estimators import AalenJohansen
from jaxsemi.models.survival.gray import GrayScore
from jaxsemi.models.survival.logrank import logrank
from jaxsemi.models.survival.unknown_causes import DoublyRobustIncidence, UnknownCauseData
from jaxsemi.results.curve import Pairs, RiskCurves
from jaxsemi.results.hypothesis import HypothesisTest


def curve_names(groups: pd.Index, causes: pd.Index) -> dict[tuple[Label, Label], str]:
    pairs = [(group, cause) for group in groups for cause in causes]
    return dict(zip(pairs, joined_labels(pairs, ": "), strict=True))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class AalenJohansenFit(CohortCurves):
    """A `Fit` of cumulative incidences by time and cause. With `by`, a curve is named as in "placebo: relapse".

    Attributes:
        causes: their labels.
    """

    quantity: str = "Cumulative risk"
    causes: pd.Index

    def _estimator(self, times: Float[np.ndarray, " t"]) -> Estimator:
        return AalenJohansen(times, len(self.causes))

    def _by_cause(self, values: pd.Series) -> pd.DataFrame:
        table = self.wide(values)
        if not self.cohort.grouped:
            return table
        return table.set_axis(pd.MultiIndex.from_product([self.cohort.labels, self.causes]), axis=1)

    @property
    def incidence(self) -> pd.DataFrame:
        """P(T ≤ t, cause), with a row for each time and a column for each cause; with `by`, each (group, cause)."""
        return self._by_cause(self.params)

    @property
    def incidence_se(self) -> pd.DataFrame:
        """The standard errors of `incidence`."""
        return self._by_cause(self.se)

    def steps(self, level: float = 0.95) -> dict[tuple[Label, Label], pd.DataFrame]:
        """Each whole curve by (group, cause): estimate, lower, upper, and whether a row is censored."""
        curves = {}
        for label, tables in self._steps(level, len(self.causes)).items():
            for cause, table in zip(self.causes.tolist(), tables, strict=True):
                curves[label, cause] = table
        return curves

    def difference(self, first: Label, second: Label = None) -> CurveFit:
        """One curve minus another. With `by`, give each as (group, cause)."""
        names = curve_names(self.cohort.labels, self.causes)

        def name_of(curve: Label) -> Label:
            return names.get(curve, curve) if isinstance(curve, tuple) else curve

        return super().difference(name_of(first), name_of(second))

    def gray_test(self, rho: float = 0) -> pd.DataFrame:
        """Gray's test that all groups have one cumulative incidence: a row for each cause.

        With sampling weights, clusters or unknown causes, the variance is the sandwich.

        Args:
            rho: each time is weighted by 1 less the pooled incidence, to this power. Above 0 it stresses early times.
        """
        power = read_numbers(rho, "rho").squeeze()
        if power.ndim or not np.isfinite(power):
            raise ValueError(f"rho is one finite number, not {rho!r}.")
        self._refuse_if_not_comparable()
        tests = [self._gray_test_of(number, power) for number in range(len(self.causes))]
        return pd.DataFrame(tests, self.causes, HypothesisTest._fields)

    def _refuse_if_not_comparable(self) -> None:
        if len(self.cohort.labels) < 2:
            raise ValueError("Gray's test compares groups. Pass by, with a column that has two labels or more.")
        for group in self.cohort.groups():
            all_fail = group.follow_up.time_all_fail()
            if all_fail < group.follow_up.end:
                raise FitError(
                    f"Everyone at risk in the group {group.label!r} fails at {all_fail:g}, so its later entrants have "
                    "no part in its incidence. Start from a later time."
                )

    def _gray_test_of(self, number: int, rho: Float[np.ndarray, ""]) -> HypothesisTest:
        groups = len(self.cohort.labels)
        pooled = self._pooled(GrayScore(np.asarray(number + 1), len(self.causes), groups, rho))
        problem = dataclasses.replace(pooled, data=(pooled.data, self.cohort.codes))
        try:
            return logrank(problem, groups, estimated_events=isinstance(pooled.data, UnknownCauseData))
        except FitError as refusal:
            warn(f"No test for the cause {self.causes.tolist()[number]!r}. {refusal}")
            return HypothesisTest(np.nan, groups - 1, np.nan)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class DoublyRobustIncidenceFit(AalenJohansenFit, RiskCurves):
    """An `AalenJohansenFit` with unknown causes. A curve can step down, so `monotone` gives a copy for display."""

    arrays: UnknownCauseData = left_out_when_saved()

    def _estimator(self, times: Float[np.ndarray, " t"]) -> Estimator:
        return DoublyRobustIncidence(times, len(self.causes))

    def _pooled(self, estimator: Estimator, outputs: int | None = None) -> Problem:
        return dataclasses.replace(super()._pooled(estimator, outputs), data=self.arrays)

    def _has_closed_form(self, pairs: Pairs) -> bool:
        return self._are_independent(pairs)

    def monotone(self) -> pd.DataFrame:
        """`incidence`, made to rise within [0, 1] by isotonic regression. Use the raw curves for tests."""
        return super().monotone().set_axis(self.incidence.columns, axis=1)
