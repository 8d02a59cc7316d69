"""The cumulative incidence of competing causes from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import CurveFit, Problem, Table, fit_by_group, padded_grid
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels, as_names
from jaxsemi.frames.groups import joined_labels, ordered_labels, read_groups
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.causes import check_censored, refuse_misspelt
from jaxsemi.hazards.follow_up import read_entry, read_time
from jaxsemi.hazards.spells import refuse_spells_after_failure
from jaxsemi.models.survival.cohort import Cohort, CohortCurves
from jaxsemi.models.survival.curve_estimators import AalenJohansen
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.tracing.transformations import eager

_MOST_CAUSES = 100


def _curve_names(groups: pd.Index, causes: pd.Index) -> dict[tuple[Any, Any], str]:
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
        table, both = self.wide(values), pd.MultiIndex.from_product([self.cohort.labels, self.causes])
        return table.set_axis(both, axis=1) if self.cohort.grouped else table

    @property
    def incidence(self) -> pd.DataFrame:
        """P(T ≤ t, cause), as times by causes. With `by`, `incidence[group]` is that."""
        return self._by_cause(self.params)

    @property
    def incidence_se(self) -> pd.DataFrame:
        """Its standard errors."""
        return self._by_cause(self.se)

    def steps(self, level: float = 0.95) -> dict[tuple[Any, Any], pd.DataFrame]:
        """Each whole curve by (group, cause): estimate, lower, upper, and whether a row is censored."""
        groups, causes = self._steps(level, len(self.causes)), self.causes.tolist()
        return {(label, cause): tables[k] for label, tables in groups.items() for k, cause in enumerate(causes)}

    def difference(self, first: Any, second: Any = None) -> CurveFit:
        """One curve minus another. With `by`, give each as (group, cause)."""
        names = _curve_names(self.cohort.labels, self.causes)
        return super().difference(*(names.get(x, x) if isinstance(x, tuple) else x for x in (first, second)))


def _read_causes(table: Table, name: str, censored: Label) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """0 for a censored row and otherwise the number of its cause, from 1; and the labels of the causes."""
    (codes, index), censored = ordered_labels(table, name), as_labels(censored)
    labels = index.tolist()
    is_cause = np.array([label not in censored for label in labels])
    check_censored(name, labels, censored)
    refuse_misspelt(name, "censored", [label for label in censored if label not in labels], index[is_cause].tolist())
    if not is_cause.any():
        raise DataError(f"Column {name!r} has no events: every row used is censored={listing(censored)}.")
    if is_cause.sum() > _MOST_CAUSES:
        raise DataError(f"Column {name!r} has {is_cause.sum():,} causes. Merge them into at most {_MOST_CAUSES}.")
    return (np.cumsum(is_cause) * is_cause)[codes], index[is_cause]


@eager("jaxsemi.AalenJohansen")
def aalen_johansen(
    df: Frame,
    *,
    time: str,
    cause: str,
    censored: Label = 0,
    by: str | Sequence[str] | None = None,
    entry: str | None = None,
    times: Numbers = None,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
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
    table = Table(df, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    advice = (
        'If these are failures of unknown cause, give them a label such as "unknown", or fit missing_cause: '
        'missing="drop" would understate every incidence.'
    )
    table.check(cause, cells.empty(table.column(cause)) & (missing == "raise"), "is empty", advice)
    table = table.complete_in([cause])
    exits, (events, causes) = read_time(table, time), _read_causes(table, cause, censored)
    data = SurvivalData(exits, events, entry=read_entry(table, entry, exits))
    cohort = Cohort(data, table.sample, *read_groups(table, by), bool(as_names(by)))
    for _, rows, own in cohort.groups():
        refuse_spells_after_failure(own.spells, table.sample.take(rows))
    grid = cohort.checked_times(times, len(causes))
    estimator = AalenJohansen(padded_grid(grid), len(causes))
    problem = Problem(estimator, data, table.sample, small_sample, outputs=len(grid) * len(causes))
    curves = [causes]
    if cohort.grouped:
        named = _curve_names(cohort.labels, causes)
        curves = [pd.Index([named[label, each] for each in causes], name="curve") for label in cohort.labels]
    first, *others = (pd.MultiIndex.from_product([pd.Index(grid, name=time), names]) for names in curves)
    title, fields = "Aalen-Johansen cumulative incidence", cohort.description() | {"causes": causes}
    fit = fit_by_group(problem, cohort.codes, title, first.append(others), AalenJohansenFit, 1, joint=False, **fields)
    cohort.distrust_few_at_risk(fit, grid, len(causes))
    return fit
