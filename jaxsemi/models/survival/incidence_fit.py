"""The results of `aalen_johansen`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import ColumnOrValues, Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import DataError, FitError, warn
from jaxsemi.extend import CurveFit, Sample, left_out_when_saved
from jaxsemi.frames.groups import joined_labels
from jaxsemi.hazards.at_risk import FollowUp
from jaxsemi.models.survival.cohort_curves import CohortCurves
from jaxsemi.models.survival.curve_estimators import AalenJohansen
from jaxsemi.models.survival.gray import GrayScore
from jaxsemi.models.survival.logrank import logrank, read_rho
from jaxsemi.models.survival.unknown_causes import DoublyRobustIncidence, UnknownCauseData
from jaxsemi.results.curve import Pairs, RiskCurves
from jaxsemi.results.hypothesis import HypothesisTest

_MOST_GROUPS = 100  # the covariance takes the rows times their cube
_MOST_STRATA = 100  # each takes a pass over all the rows


def curve_names(groups: pd.Index, causes: pd.Index) -> dict[tuple[Label, Label], str]:
    pairs = [(group, cause) for group in groups for cause in causes]
    return dict(zip(pairs, joined_labels(pairs, ": "), strict=True))


def _failure_weights(
    sample: Sample, codes: Int[np.ndarray, " n"], failed: Bool[np.ndarray, " n"], groups: int
) -> Float[np.ndarray, " m"]:
    """The sampling weight that one more failure would have in each group.

    It is the failures' typical weight, times that of the group's rows over that of all the rows.
    """
    if sample.weights is None or not failed.any():
        return np.ones(groups)
    weights = sample.case_weights
    of_failures = np.average(sample.weights, weights=weights * failed)
    of_all = np.average(sample.weights, weights=weights)
    totals = np.bincount(codes, weights, groups)
    of_groups = np.bincount(codes, weights * sample.weights, groups) / np.where(totals > 0, totals, 1)
    return of_failures * of_groups / of_all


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

    def gray_test(self, strata: ColumnOrValues | Sequence[str] = None, rho: float = 0) -> pd.DataFrame:
        """Gray's test that all groups have one cumulative incidence: a row for each cause.

        With sampling weights, clusters or unknown causes, the variance is the sandwich.

        Args:
            strata: as for `KaplanMeierFit.logrank_test`. There may be at most 100.
            rho: each time is weighted by 1 less the pooled incidence, to this power. Above 0 it stresses early times.
        """
        groups = len(self.cohort.labels)
        if groups > _MOST_GROUPS:
            raise DataError(f"There are {groups} groups, and Gray's test compares at most {_MOST_GROUPS}. Merge some.")
        scores = GrayScore(np.asarray(1), len(self.causes), groups, read_rho(rho))
        problem = self._test_problem(scores, strata)
        rows, codes = problem.data
        stratum = np.zeros_like(codes) if rows.strata is None else rows.strata
        if stratum.max() >= _MOST_STRATA:
            raise DataError(
                f"There are {stratum.max() + 1:,} strata, and Gray's test takes at most {_MOST_STRATA}. Merge some, or "
                "use fine_gray with strata."
            )
        self._refuse_idle_entrants(FollowUp.of(rows, rows.event != 0), codes, stratum)

        tests = []
        for number, cause in enumerate(self.causes.tolist(), 1):
            estimator = dataclasses.replace(
                scores,
                cause=np.asarray(number),
                strata=int(stratum.max()) + 1,
                failure_weights=_failure_weights(problem.sample, codes, rows.event == number, groups),
            )
            of_cause = dataclasses.replace(problem, estimator=estimator)
            try:
                tests.append(logrank(of_cause, groups, estimated_events=isinstance(rows, UnknownCauseData)))
            except FitError as refusal:
                warn(f"No test for the cause {cause!r}. {refusal}")
                tests.append(HypothesisTest(np.nan, groups - 1, np.nan))
        return pd.DataFrame(tests, self.causes, HypothesisTest._fields)

    def _refuse_idle_entrants(
        self, follow_up: FollowUp, codes: Int[np.ndarray, " n"], stratum: Int[np.ndarray, " n"]
    ) -> None:
        """Those who enter after their group's curve has reached 0 would count as failures, but never as at risk."""
        if follow_up.entry is None:
            return
        for (code, _), rows in pd.Series(codes).groupby([codes, stratum]).indices.items():
            own = follow_up.take(rows)
            if own.time_all_fail() < own.end:
                raise FitError(
                    f"Everyone at risk in the group {self.cohort.labels.tolist()[code]!r}, or in one of its strata, "
                    f"fails at {own.time_all_fail():g}, and others enter later. Start from a later time."
                )


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class DoublyRobustIncidenceFit(AalenJohansenFit, RiskCurves):
    """An `AalenJohansenFit` with unknown causes. A curve can step down, so `monotone` gives a copy for display."""

    arrays: UnknownCauseData = left_out_when_saved()

    can_leave_bounds = True

    def _estimator(self, times: Float[np.ndarray, " t"]) -> Estimator:
        return DoublyRobustIncidence(times, len(self.causes))

    @property
    def _arrays(self) -> UnknownCauseData:
        return self.arrays

    def _has_closed_form(self, pairs: Pairs) -> bool:
        return self._are_independent(pairs)

    def monotone(self) -> pd.DataFrame:
        """`incidence`, made to rise within [0, 1] by isotonic regression. Use the raw curves for tests."""
        return super().monotone().set_axis(self.incidence.columns, axis=1)
