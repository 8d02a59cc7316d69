"""The cumulative incidence of competing causes from a data frame."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import CurveFit, Problem, Table, fit_by_group, padded_grid
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels, as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.groups import joined_labels, ordered_labels, read_groups
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.causes import check_censored, refuse_misspelt
from jaxsemi.hazards.follow_up import read_entry, read_time
from jaxsemi.hazards.spells import refuse_spells_after_failure
from jaxsemi.models.survival.cohort import Cohort
from jaxsemi.models.survival.cohort_curves import CohortCurves
from jaxsemi.models.survival.curve_estimators import AalenJohansen
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

_MOST_CAUSES = 100  # a fit holds rows × causes numbers, and a column with more is unlikely to hold causes


def _curve_names(groups: pd.Index, causes: pd.Index) -> dict[tuple[Label, Label], str]:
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

    def _estimator(self, times: Float[np.ndarray, " t"]) -> AalenJohansen:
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
        names = _curve_names(self.cohort.labels, self.causes)

        def name_of(curve: Label) -> Label:
            return names.get(curve, curve) if isinstance(curve, tuple) else curve

        return super().difference(name_of(first), name_of(second))


def _read_causes(table: Table, name: str, censored: Label) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """0 for a censored row and otherwise the number of its cause, from 1; and the labels of the causes."""
    codes, index = ordered_labels(table, name)
    labels = index.tolist()
    censored_labels = as_labels(censored)
    is_cause = np.array([label not in censored_labels for label in labels])
    check_censored(name, labels, censored_labels)
    absent = [label for label in censored_labels if label not in labels]
    refuse_misspelt(name, "censored", absent, index[is_cause].tolist())
    if not is_cause.any():
        raise DataError(f"Column {name!r} has no events: every row used is censored={listing(censored_labels)}.")
    if is_cause.sum() > _MOST_CAUSES:
        raise DataError(f"Column {name!r} has {is_cause.sum():,} causes. Merge them into at most {_MOST_CAUSES}.")
    number_of_label = np.where(is_cause, np.cumsum(is_cause), 0)
    return number_of_label[codes], index[is_cause]


def _index_of_points(cohort: Cohort, times: pd.Index, causes: pd.Index) -> pd.MultiIndex:
    """The time and the curve of each estimate, group after group."""
    if not cohort.grouped:
        return pd.MultiIndex.from_product([times, causes])
    names = _curve_names(cohort.labels, causes)
    by_group = []
    for label in cohort.labels:
        curves = pd.Index([names[label, cause] for cause in causes], name="curve")
        by_group.append(pd.MultiIndex.from_product([times, curves]))
    return by_group[0].append(by_group[1:])


@eager("jaxsemi.AalenJohansen")
@former_names(df="data")
def aalen_johansen(
    data: Frame,
    *,
    time: str,
    cause: str,
    censored: Label = 0,
    by: str | Sequence[str] | None = None,
    entry: str | None = None,
    times: Numbers = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> AalenJohansenFit:
    """The chance of having failed from each of several competing causes, with no model.

    Args:
        cause: column with the cause of each failure.
        censored: its label, or list of labels, for a censored time; None if there is none.

    The other arguments are those of `kaplan_meier`.
    """
    columns = [time, entry, *as_names(by)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    advice = (
        'If these are failures of unknown cause, give them a label such as "unknown", or fit missing_cause: '
        'missing="drop" would understate every incidence.'
    )
    table.check(cause, cells.empty(table.column(cause)) & (missing == "raise"), "is empty", advice)
    table = table.complete_in([cause])

    exits = read_time(table, time)
    events, causes = _read_causes(table, cause, censored)
    rows = SurvivalData(exits, events, entry=read_entry(table, entry, exits))
    codes, labels = read_groups(table, by)
    cohort = Cohort(rows, table.sample, codes, labels, grouped=bool(as_names(by)))
    for group in cohort.groups():
        refuse_spells_after_failure(group.data.spells, table.sample.take(group.rows))

    grid = cohort.checked_times(times, len(causes))
    estimator = AalenJohansen(padded_grid(grid), len(causes))
    problem = Problem(estimator, rows, table.sample, small_sample, outputs=len(grid) * len(causes))
    index = _index_of_points(cohort, pd.Index(grid, name=time), causes)
    title = "Aalen-Johansen cumulative incidence"
    fit = fit_by_group(
        problem, codes, title, index, AalenJohansenFit, parameters=1, joint=False, causes=causes, **cohort.fit_fields()
    )
    cohort.distrust_few_at_risk(fit, grid, len(causes))
    return fit
