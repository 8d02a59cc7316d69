"""Cox regression from a data frame."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers, Options
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import Problem, Sample, Table, variables
from jaxsemi.fitting.augmentation import baseline_terms, fit_augmented
from jaxsemi.fitting.padding import padded_size
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import read_entry, read_event, read_strata, read_time
from jaxsemi.hazards.hazard_fit import hazard_fields, most_event_times
from jaxsemi.hazards.no_terms import solvable
from jaxsemi.hazards.risk_model import RiskModel, read_risk_model
from jaxsemi.hazards.ties import TIE_RULES, TieRuleName, has_ties
from jaxsemi.hazards.varying import varying_columns
from jaxsemi.models.survival.cox_fit import AugmentedCoxFit, CoxFit
from jaxsemi.models.survival.estimators import Cox, RepeatedCox, SurvivalData
from jaxsemi.models.survival.noisy_columns import read_noisy_columns, refuse_noisy_roles
from jaxsemi.models.survival.noisy_fit import noisy_fit
from jaxsemi.noise.error_size import sd_column
from jaxsemi.noise.measurements import Groups, replicate_columns
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_MOST_REPEATED_EVENTS = 5_000_000  # each becomes a row of the fit, so this bounds the memory
_ADVICE = {
    Status.RUNAWAY: (
        "The partial likelihood only rises as it grows, so there is no finite root. A level has no events, or a term "
        "orders the events perfectly. Remove or merge it."
    ),
    Status.SINGULAR: "Some term, or combination of terms, does not vary within the risk sets. Remove it.",
    Status.NO_ROOT: "A term may order the events almost perfectly, or hardly vary within the risk sets. Remove it.",
}


@eager("jaxsemi.Cox")
@former_names(df="data")
def cox(
    data: Frame,
    formula: str,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    ties: TieRuleName = "efron",
    augment: str | Sequence[str] | None = None,
    allocation: float | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    varying: Mapping[str, str] | None = None,
    w: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
    error_sd: Numbers = None,
    error_sd_se: Numbers = None,
    error_cov: Numbers = None,
) -> CoxFit | AugmentedCoxFit:
    """Cox regression with robust standard errors. The parameters are log hazard ratios.

    With competing causes, 1 less a survival curve from this fit overstates the risk of its event. For a Cox-based
    incidence curve of each cause, use `missing_cause(...).cumulative_incidence`, even if every cause is known.

    Args:
        data: a pandas or polars frame, or a dict of arrays.
        formula: the right-hand side, such as `"age + C(stage)"`. It may hold an `offset`. With no terms, as in `"1"`,
            the fit has no coefficients, but has its curves and martingale residuals.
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
        w: a column that is measured with normal error, and stands for the true value in the formula; a list of its
            replicate columns; or a list of such lists, for several covariates. The fit is then a `NoisyCoxFit`.
        error_sd: the SD of that error, as for `measurement_error`.
        error_sd_se: the standard error of that SD, if another study estimated it.
        error_cov: the covariance of several covariates' errors, in place of `error_sd`.

    The other arguments are those of `m_estimate`.
    """
    check_choice("ties", ties, TIE_RULES)
    if varying and augment is not None:
        raise DataError("augment cannot be combined with varying: it sharpens the one hazard ratio of a trial's arm.")
    groups = _noisy_groups(w, [error_sd, error_sd_se, error_cov], varying=varying, augment=augment)
    covariates = [name for name in variables(formula, data) if not any(name in group for group in groups)]
    columns = [time, event, entry, *as_names(strata), *covariates, *varying_columns(varying, data), sd_column(error_sd)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    table, baseline = baseline_terms(table, augment, allocation, [time, event, *covariates])
    noisy = None
    if groups:
        refuse_noisy_roles(groups, [time, event, entry, *as_names(strata)])
        table, noisy = read_noisy_columns(table, formula, groups, error_sd, error_sd_se, error_cov)

    exits = read_time(table, time)
    events = read_event(table, event, event_label)
    stratum_codes = read_strata(table, strata)
    entries = read_entry(table, entry, exits)
    failed = events == 1
    model = read_risk_model(
        table, formula, varying, time=time, outcome=event, entries=entries, failed=failed, strata=stratum_codes
    )
    rows = SurvivalData(exits, events, model.x, entries, stratum_codes, model.terms.offset, model.time_factors(failed))

    problem = Problem(_estimator(ties, rows, table.sample), rows, table.sample, small_sample, _ADVICE)
    title = f"Cox regression, {ties.capitalize()} ties"
    fields = hazard_fields(table, model, strata, stratum_codes)
    if noisy is not None:
        return noisy_fit(problem, title, model, noisy, fields)
    if baseline is None:
        return _plain_fit(problem, title, model, fields)
    if len(model.names) != 1 or not np.isin(model.x, (0, 1)).all():
        raise DataError(f"With augment, the formula must be the arm alone, with two levels coded 0/1, not {formula!r}.")
    unadjusted = functools.partial(CoxFit, terms=model.terms.by_term, **fields)
    fit = fit_augmented(problem, title, model.names, model.x[:, 0], baseline, allocation, AugmentedCoxFit, unadjusted)
    fit.diagnostics["events"] = table.sample.count(events)
    return fit


def _noisy_groups(w: str | Sequence | None, sizes: list[Numbers], **excluded: object) -> Groups:
    """The replicate columns of each noisy covariate. `excluded` holds the arguments that cannot go with any."""
    if w is None:
        if any(size is not None for size in sizes):
            raise DataError("The size of an error was given, but not its column. Name that in w.")
        return []
    for argument, value in excluded.items():
        if value:
            raise DataError(f"{argument} cannot be combined with w: it is not corrected for measurement error.")
    return replicate_columns(w)


def _plain_fit(problem: Problem, title: str, model: RiskModel, fields: Options) -> CoxFit:
    solution = solvable(problem).solve()
    diagnostics = {
        "events": problem.sample.count(problem.data.event),
        "log_likelihood": float(solution.diagnostics["log_likelihood"]),
        "model_se": pd.Series(solution.diagnostics["model_se"], index=model.names),
        "steps": int(solution.diagnostics["steps"]),
    }
    note = f"Events: {diagnostics['events']}"
    if problem.data.strata is not None:
        note += f"; strata: {problem.data.strata.max() + 1}"
    return problem.fit(
        title, model.names, solution, CoxFit, terms=model.grouped, diagnostics=diagnostics, notes=[note], **fields
    )


def _estimator(ties: TieRuleName, rows: SurvivalData, sample: Sample) -> Cox:
    failed = np.asarray(rows.event) == 1
    event_times = most_event_times(rows, failed)
    if ties == "efron" and sample.frequencies is not None:
        return _with_repeats(sample.frequencies * failed, event_times)
    if not has_ties(np.asarray(rows.time)[failed]):
        return Cox("breslow", event_times=event_times)  # the rules then agree, and this one is the fastest
    return Cox(ties, event_times=event_times)


def _with_repeats(events: Float[np.ndarray, " n"], event_times: int | None) -> RepeatedCox:
    """Efron's rule for rows that stand for `events` tied events each."""
    if events.sum() > _MOST_REPEATED_EVENTS:
        raise DataError(
            f"The frequency weights add up to over {_MOST_REPEATED_EVENTS:,} events, and Efron's rule takes them one "
            'at a time. Use ties="breslow".'
        )
    copies = np.maximum(events, 1).astype(int)
    rows = np.repeat(np.arange(len(copies)), copies)
    padding = (0, padded_size(len(rows)) - len(rows))
    return RepeatedCox(rows=np.pad(rows, padding), shares=np.pad(1 / copies[rows], padding), event_times=event_times)
