"""Cox regression from a data frame."""

import functools
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Data, Frame, Label, Options
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import Problem, Sample, Table, variables
from jaxsemi.fitting.augmentation import baseline_terms, fit_augmented
from jaxsemi.fitting.padding import padded_size
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import read_entry, read_event, read_strata, read_time
from jaxsemi.hazards.hazard_fit import hazard_fields, most_event_times
from jaxsemi.hazards.risk_model import RiskModel, read_risk_model
from jaxsemi.hazards.varying import varying_columns
from jaxsemi.models.survival.cox_fit import AugmentedCoxFit, CoxFit
from jaxsemi.models.survival.estimators import Cox, RepeatedCox, SurvivalData
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_MOST_REPEATED_EVENTS = 5_000_000
_ADVICE = {
    Status.RUNAWAY: (
        "The partial likelihood only rises as it grows, so there is no finite root. A level has no events, or a term "
        "orders the events perfectly. Remove or merge it."
    ),
    Status.SINGULAR: "Some term, or combination of terms, does not vary within the risk sets. Remove it.",
    Status.NO_ROOT: "A term may order the events almost perfectly, or hardly vary within the risk sets. Remove it.",
}


@eager("jaxsemi.Cox")
def cox(
    df: Frame,
    formula: str,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    ties: Literal["efron", "breslow"] = "efron",
    augment: str | Sequence[str] | None = None,
    allocation: float | None = None,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    varying: Mapping[str, str] | None = None,
) -> CoxFit | AugmentedCoxFit:
    """Cox regression with robust standard errors. The parameters are log hazard ratios.

    Args:
        df: a pandas or polars frame, or a dict of arrays.
        formula: the right-hand side, such as `"age + C(stage)"`.
        time: column of exit times.
        event: column that is 1 for an event and 0 for a censored time.
        event_label: the value, or list of values, that means an event, such as "Dead". Any other is censored.
        entry: column of entry times; a row is at risk on (entry, time].
        strata: column or columns whose levels have their own baseline hazards.
        ties: Efron's or Breslow's rule for tied events.
        augment: in a randomised trial whose arm is the only term: baseline columns, or a formula in them, that
            sharpen the estimate without changing its meaning.
        allocation: the known chance of the arm coded 1. The default is estimated.
        varying: effects that change with time. `{"arm": "log(t)"}` adds the term `arm` times that formula, in which
            `t` or its own name stands for the time column.

    The other arguments are those of `m_estimate`.
    """
    check_choice("ties", ties, ["efron", "breslow"])
    if varying and augment is not None:
        raise DataError("augment cannot be combined with varying: it sharpens the one hazard ratio of a trial's arm.")
    columns = [time, event, entry, *as_names(strata), *variables(formula, df), *varying_columns(varying, df)]
    table = Table(df, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    table, baseline = baseline_terms(table, augment, allocation, [time, event, *variables(formula, df)])
    times, events, codes = read_time(table, time), read_event(table, event, event_label), read_strata(table, strata)
    entries, failed = read_entry(table, entry, times), events == 1
    model = read_risk_model(
        table, formula, varying, time=time, outcome=event, entries=entries, failed=failed, strata=codes
    )
    data = SurvivalData(times, events, model.x, entries, codes, model.terms.offset, model.time_factors(failed))

    problem = Problem(_estimator(ties, data, table.sample), data, table.sample, small_sample, _ADVICE)
    method, fields = f"Cox regression, {ties.capitalize()} ties", hazard_fields(table, model, strata, codes)
    if baseline is None:
        return _fit(problem, method, model, fields)
    if len(model.names) > 1 or not np.isin(model.x, (0, 1)).all():
        raise DataError(f"With augment, the formula must be the arm alone, with two levels coded 0/1, not {formula!r}.")
    plain = functools.partial(CoxFit, terms=model.terms.by_term, **fields)
    fit = fit_augmented(problem, method, model.names, model.x[:, 0], baseline, allocation, AugmentedCoxFit, plain)
    fit.diagnostics["events"] = table.sample.count(events)
    return fit


def _estimator(ties: Literal["efron", "breslow"], data: Data, sample: Sample) -> Cox:
    event_times = most_event_times(data, data.event == 1)
    if ties == "efron" and sample.frequencies is not None:
        return _with_repeats(sample.frequencies * data.event, event_times)
    untied = np.diff(np.sort(data.time[data.event == 1])).all()
    return Cox("breslow" if untied else ties, event_times=event_times)  # the rules then agree, and this one is faster


def _fit(problem: Problem, method: str, model: RiskModel, fields: Options) -> CoxFit:
    solution, data = problem.solve(), problem.data
    diagnostics = {
        "events": problem.sample.count(data.event),
        "log_likelihood": float(solution.diagnostics["log_likelihood"]),
        "model_se": pd.Series(solution.diagnostics["model_se"], index=model.names),
        "steps": int(solution.diagnostics["steps"]),
    }
    notes = [f"Events: {diagnostics['events']}" + ("" if data.strata is None else f"; strata: {data.strata.max() + 1}")]
    return problem.fit(
        method, model.names, solution, CoxFit, terms=model.grouped, diagnostics=diagnostics, notes=notes, **fields
    )


def _with_repeats(events: np.ndarray, event_times: int | None) -> RepeatedCox:
    """Efron's rule for rows that stand for `events` tied events each."""
    if events.sum() > _MOST_REPEATED_EVENTS:
        raise DataError(
            f"The frequency weights add up to over {_MOST_REPEATED_EVENTS:,} events, and Efron's rule takes them one "
            'at a time. Use ties="breslow".'
        )
    copies = np.maximum(events, 1).astype(int)
    rows = np.repeat(np.arange(len(copies)), copies)
    spare = (0, padded_size(len(rows)) - len(rows))
    return RepeatedCox(rows=np.pad(rows, spare), shares=np.pad(1 / copies[rows], spare), event_times=event_times)
