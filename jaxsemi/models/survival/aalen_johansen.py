"""The cumulative incidence of competing causes from a data frame."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import warn
from jaxsemi.extend import Problem, Table, fit_by_group, padded_grid
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.groups import read_groups
from jaxsemi.frames.kept_frame import KeptFrame
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.failure_models import complete_on_failures, default_model, model_formulas, report_least_pi
from jaxsemi.hazards.follow_up import read_entry, read_time
from jaxsemi.hazards.spells import refuse_spells_after_failure
from jaxsemi.models.survival.cause_columns import read_causes, with_model_terms
from jaxsemi.models.survival.cohort import Cohort
from jaxsemi.models.survival.curve_estimators import AalenJohansen
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.models.survival.incidence_fit import AalenJohansenFit, DoublyRobustIncidenceFit, curve_names
from jaxsemi.models.survival.unknown_causes import UNKNOWN, DoublyRobustIncidence
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_TITLE = "Aalen-Johansen cumulative incidence"
_ADVICE = dict.fromkeys(
    [Status.NO_ROOT, Status.SINGULAR],
    "A group has too few failures for missing_model or cause_model. Give them simpler formulas, or merge groups.",
)


def _index_of_points(cohort: Cohort, times: pd.Index, causes: pd.Index) -> pd.MultiIndex:
    """The time and the curve of each estimate, group after group."""
    if not cohort.grouped:
        return pd.MultiIndex.from_product([times, causes])
    names = curve_names(cohort.labels, causes)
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
    unknown: Label = None,
    auxiliary: str | Sequence[str] | None = None,
    missing_model: str | None = None,
    cause_model: str | None = None,
) -> AalenJohansenFit:
    """The chance of having failed from each of several competing causes, with no model of their hazards.

    If some causes are unknown, each group gets two regressions among its failures: for whether the cause is known, and
    for the cause. The curves are right if causes are missing at random, and either model is right.

    Args:
        cause: column with the cause of each failure. An empty cell is a failure of unknown cause. But
            `missing="drop"` drops such rows, with a warning, unless one of the last four arguments is given.
        censored: its label, or list of labels, for a censored time; None if there is none.
        unknown: a label, or a list of labels, that means a failure of unknown cause, as an empty cell does.
        auxiliary: columns, or a formula, that join time in the default of both models. They may be empty on censored
            rows.
        missing_model: formula for the chance that a failure's cause is known.
        cause_model: formula for the chance of each cause.

    The other arguments are those of `kaplan_meier`.
    """
    columns = [time, entry, *as_names(by)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    expects_unknown = any(given is not None for given in (unknown, auxiliary, missing_model, cause_model))
    if missing == "drop" and not expects_unknown:
        table = _without_empty_causes(table, cause)
    formulas = model_formulas(table, default_model(table, time, [], auxiliary), missing_model, cause_model)
    events, causes = read_causes(table, cause, censored, unknown)
    if (events == UNKNOWN).any():
        table = complete_on_failures(table, events != 0, formulas)
        events, causes = read_causes(table, cause, censored, unknown)

    exits = read_time(table, time)
    # The cohort only counts who is at risk, for which any cause serves.
    rows = SurvivalData(exits, np.abs(events), entry=read_entry(table, entry, exits))
    codes, labels = read_groups(table, by)
    cohort = Cohort(rows, table.sample, codes, labels, grouped=bool(as_names(by)))
    for group in cohort.groups():
        refuse_spells_after_failure(group.data.spells, table.sample.take(group.rows))

    grid = cohort.checked_times(times, len(causes))
    index = _index_of_points(cohort, pd.Index(grid, name=time), causes)
    estimator = AalenJohansen(padded_grid(grid), len(causes))
    problem = Problem(estimator, rows, table.sample, small_sample, outputs=len(grid) * len(causes))
    fields = {"parameters": 1, "joint": False, "causes": causes, "kept_frame": KeptFrame.of(table)}
    fields |= cohort.fit_fields()
    if (events == UNKNOWN).any():
        estimator_with_models = DoublyRobustIncidence(estimator.times, len(causes))
        arrays = with_model_terms(table, cohort, events, formulas)
        problem = dataclasses.replace(problem, estimator=estimator_with_models, data=arrays, advice=_ADVICE)
        fit = _doubly_robust_fit(problem, cohort, index, fields)
    else:
        fit = fit_by_group(problem, codes, _TITLE, index, AalenJohansenFit, **fields)
    cohort.distrust_few_at_risk(fit, grid, len(causes))
    return fit


def _without_empty_causes(table: Table, cause: str) -> Table:
    kept = table.complete_in([cause])
    if len(kept) < len(table):
        warn(
            f'missing="drop" dropped {len(table) - len(kept)} row(s) with an empty cell in {cause!r}. If they are '
            "failures of unknown cause, that understates every incidence. Pass unknown=[] to keep them as such."
        )
    return kept


def _doubly_robust_fit(problem: Problem, cohort: Cohort, index: pd.MultiIndex, fields: Options) -> AalenJohansenFit:
    least_pi = []

    def check_models(code: int, solution: Solution) -> None:
        least_pi.append(float(solution.diagnostics["least_pi"]))
        # Separation in `missing_model` does harm only where π goes to 0, of which `report_least_pi` warns.
        _, causes_are_separated = solution.diagnostics["separated"]
        if solution.converged and causes_are_separated:
            where = f" in the group {cohort.labels.tolist()[code]!r}" if cohort.grouped else ""
            warn(
                f"Separation in cause_model{where}: it takes the causes of some failures to be certain, so the "
                "intervals may be too short. Give it a simpler formula."
            )

    fit = fit_by_group(
        problem,
        cohort.codes,
        f"{_TITLE} with unknown causes, doubly robust",
        index,
        DoublyRobustIncidenceFit,
        on_solution=check_models,
        arrays=problem.data,
        **fields,
    )
    fit.diagnostics["unknown"] = cohort.sample.count(problem.data.event == UNKNOWN)
    fit.notes.append(f"Failures of unknown cause: {fit.diagnostics['unknown']}")
    report_least_pi(fit, min(least_pi))
    return fit
