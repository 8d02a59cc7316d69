"""Missing-cause regression from a data frame."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, warn, whole_number
from jaxsemi.extend import Problem, Table, Terms, variables
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.formulas import as_formula, quoted
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import read_entry, read_strata, read_time
from jaxsemi.hazards.hazard_fit import hazard_fields, most_event_times
from jaxsemi.hazards.risk_model import RiskModel, read_risk_model
from jaxsemi.hazards.varying import varying_columns
from jaxsemi.models.missing_cause.causes import Causes, describe_competing, read_causes
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import NUISANCE_MODELS, Method, MissingCause
from jaxsemi.models.missing_cause.failure_terms import complete_on_failures, read_models, read_ratio
from jaxsemi.models.missing_cause.results import MissingCauseFit
from jaxsemi.results.fit import Fit
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_SMALL_PI = 0.05
_NUISANCE_AT_ONCE = 50_000  # with more rows their influence values cost more than the fit, so they wait to be read
_TITLES = {
    "cc": "complete cases (cc)",
    "ipwcc": "inverse probability weighted complete cases (ipwcc)",
    "ipwdr": "doubly robust (ipwdr)",
    "ipwle": "doubly robust and locally efficient (ipwle)",
    "mi": "multiple imputation (mi)",
    "epl": "efficient partial likelihood (epl)",
    "gr": "Goetghebeur-Ryan (gr)",
}
_MODEL_TITLES = {
    "missing_model": "Logistic model for a known cause, among failures",
    "cause_model": "Logistic model for the cause of interest, among known causes",
    "competing": "Log hazard ratios of the other causes",
    "baseline_ratio": "Log ratio of the other causes' baseline hazard to that of interest",
}
_SIMPLIFY = "Too few failures have the cause of interest at some level of a term. Remove or merge it."
_ADVICE = dict.fromkeys([Status.RUNAWAY, Status.NO_ROOT, Status.SINGULAR], _SIMPLIFY)


@eager("jaxsemi.MissingCause")
def missing_cause(
    df: Frame,
    formula: str,
    *,
    time: str,
    cause: str,
    of_interest: Label,
    censored: Label = 0,
    method: Method = "ipwdr",
    missing_model: str | None = None,
    cause_model: str | None = None,
    auxiliary: str | Sequence[str] | None = None,
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    imputations: float = math.inf,
    seed: int = 0,
    baseline_ratio: str | None = None,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    unknown: Label = None,
    varying: Mapping[str, str] | None = None,
    competing: str | None = None,
) -> MissingCauseFit:
    """Cox regression for one cause of failure, when some causes are unknown.

    Args:
        cause: column of numbers or labels. An empty cell is a failure of unknown cause.
        of_interest: the cause whose hazard is modelled.
        censored: the label of censored rows, or a list of labels; None if there are none.
        method: "ipwdr" (doubly robust), "ipwle" (and locally efficient), "ipwcc" (weighted complete cases), "mi"
            (multiple imputation), "epl" (efficient partial likelihood), "gr" (Goetghebeur-Ryan) or "cc".
        missing_model: formula for the chance that a failure's cause is known.
        cause_model: formula for the chance that a failure has the cause of interest.
        auxiliary: columns, or a formula, that join time and the covariates in the default of both models.
            They may be empty on censored rows. Strata and entry times join those models only if named here.
        imputations: how many, for "mi". The default is their limit, which needs no random draws.
        seed: for those draws.
        baseline_ratio: for "epl" and "gr", a formula in time for the log ratio of the baseline hazards.
        unknown: a label, or a list of labels, that means a failure of unknown cause, as an empty cell does.
        competing: formula for the hazard of the other causes, in "epl", "gr" and the cumulative incidence. By default
            they have the same terms as the cause of interest, with `varying`.

    The other arguments are those of `cox`.
    """
    key = np.asarray(whole_number("seed", seed, 0, 2**63 - 1))
    estimator, both_causes = MissingCause(method, imputations=imputations, seed=key), method in ("epl", "gr")
    if baseline_ratio is not None and not (both_causes and set(variables(baseline_ratio, df)) <= {time}):
        raise ValueError(f'baseline_ratio is a formula in {time!r} alone, for the methods "epl" and "gr".')
    covariates = [*variables(formula, df), *varying_columns(varying, df), *variables(competing, df)]
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    table = Table(df, [time, entry, *as_names(strata), *covariates], **sampling)
    default = _all_of(quoted(time), formula, competing, as_formula(auxiliary, table))
    formulas = _nuisance_formulas(table, method, default, missing_model=missing_model, cause_model=cause_model)
    table, causes = _with_usable_failures(table, formulas, cause, of_interest, censored, unknown)
    notes = [_describe_causes(causes, table, of_interest), describe_competing(causes, table, cause)]

    times, codes = read_time(table, time), read_strata(table, strata)
    entries = read_entry(table, entry, times)
    read_hazard = functools.partial(
        read_risk_model, table, time=time, outcome=cause, entries=entries, failed=causes.failed, strata=codes
    )
    hazard = read_hazard(formula, varying)
    others = None if competing is None else read_hazard(competing, None, empty=True)
    models = {} if causes.known.all() else read_models(table, causes, formulas, default, [hazard, others])
    ratio = read_ratio(table, causes, cause, baseline_ratio, hazard) if both_causes else None
    data = _arrays(times, causes, hazard, others, models, ratio)._replace(entry=entries, strata=codes)

    fitted = estimator if models or both_causes else MissingCause("cc")
    fitted = dataclasses.replace(fitted, event_times=most_event_times(data, causes.failed))
    problem = Problem(fitted, data, table.sample, small_sample, _ADVICE).in_order_of(times)
    solution = problem.solve(nuisance=len(table) <= _NUISANCE_AT_ONCE)
    _raise_on_nuisance_failure(solution, models)
    fit = problem.fit(
        f"Cause-specific Cox regression with missing causes, {_TITLES[method]}",
        hazard.names,
        solution,
        MissingCauseFit,
        terms=hazard.grouped,
        rivals=_rivals(causes, estimator, table) if others is None else None,
        competing_design=(others or hazard).without_rows(),
        diagnostics=_counts(causes, table) | {"steps": int(solution.diagnostics["steps"])},
        notes=notes + [f"Imputations: {imputations:g}"] * (method == "mi"),
        **hazard_fields(table, hazard, strata, codes),
    )
    if ratio is not None:
        _report_other_causes(fit, solution, others or hazard, ratio)
    _report_models(fit, problem, solution, models)
    if "missing_model" in formulas:
        _report_least_pi(fit, float(solution.diagnostics.get("least_pi", 1.0)))
    return fit


def _with_usable_failures(table: Table, formulas: dict[str, str], cause: str, *labels: Any) -> tuple[Table, Causes]:
    """If some cause is unknown, failures need the columns of the nuisance `formulas` too."""
    causes = read_causes(table, cause, *labels)
    if causes.known.all():
        return table, causes
    table = complete_on_failures(table, causes, formulas)
    return table, read_causes(table, cause, *labels)


def _all_of(*formulas: str | None) -> str:
    return " + ".join(formula for formula in (*formulas, "1") if formula and formula.strip())


def _nuisance_formulas(table: Table, method: Method, default: str, **given: str | None) -> dict[str, str]:
    """Those of the models that the method fits. A misspelt column is refused even in one that it does not."""
    for formula in (default, *given.values()):
        for name in variables(formula, table):
            table.source.column(name)
    return {name: given[name] or default for name in NUISANCE_MODELS[method]}


def _arrays(
    times: np.ndarray,
    causes: Causes,
    hazard: RiskModel,
    others: RiskModel | None,
    models: dict[str, Terms],
    ratio: Terms | None,
) -> MissingCauseData:
    missing_terms, cause_terms = (models[name].matrix if name in models else None for name in NUISANCE_MODELS["ipwdr"])
    return MissingCauseData(
        times,
        causes.failed,
        causes.known,
        causes.of_interest,
        hazard.x,
        missing_terms,
        None if cause_terms is missing_terms else cause_terms,
        ratio_terms=None if ratio is None else ratio.matrix,
        offset=hazard.terms.offset,
        time_factors=hazard.time_factors(causes.failed),
        competing_x=None if others is None else others.x,
        competing_offset=None if others is None else others.terms.offset,
    )


def _counts(causes: Causes, table: Table) -> Options:
    return {
        "events": table.sample.count(causes.of_interest),
        "competing": table.sample.count(causes.failed & causes.known & ~causes.of_interest),
        "unknown": table.sample.count(~causes.known),
        "censored": table.sample.count(~causes.failed),
    }


def _describe_causes(causes: Causes, table: Table, of_interest: Label) -> str:
    note = "Cause {!r}: {events}; other causes: {competing}; unknown: {unknown}; censored: {censored}"
    return note.format(of_interest, **_counts(causes, table))


def _report_other_causes(fit: Fit, solution: Solution, competing: RiskModel, ratio: Terms) -> None:
    parts = {"competing": (competing.names, competing.grouped), "baseline_ratio": (ratio.names, ratio)}
    for part, (names, terms) in parts.items():
        if names:
            fit.nuisance[part] = fit.problem.nuisance_fit(part, _MODEL_TITLES[part], names, solution, terms=terms)


def _report_models(fit: Fit, problem: Problem, solution: Solution, models: dict[str, Terms]) -> None:
    for name, model in models.items():
        fit.diagnostics[f"{name}_separated"] = separated = bool(solution.diagnostics[f"{name}_separated"])
        if separated:
            warn(
                f"Separation in {name}: some fitted probabilities go to 0 or 1, so its coefficients are infinite and "
                "are not reported. The hazard ratios stay valid unless the chance of a known cause goes to 0."
            )
        else:
            fit.nuisance[name] = problem.nuisance_fit(name, _MODEL_TITLES[name], model.names, solution, terms=model)


def _rivals(causes: Causes, estimator: MissingCause, table: Table) -> np.ndarray | None:
    """Each input row's competing cause, counted from 0, or -1; None if two causes' fits mirror each other."""
    mirrored = estimator.method in ("cc", "ipwcc", "ipwdr", "mi") and estimator.imputations == math.inf
    if len(causes.competing) <= int(mirrored):
        return None
    codes = np.full(len(table.sample.index), -1)
    for code, rows in enumerate(causes.competing.values()):
        codes[table.sample.used[rows]] = code
    return codes


def _raise_on_nuisance_failure(solution: Solution, models: dict[str, Terms]) -> None:
    for name in models:
        if status := Status(int(solution.diagnostics[f"{name}_status"])):
            raise FitError(f"The logistic fit of {name} failed ({status.name.lower()}). Give it a simpler formula.")


def _report_least_pi(fit: Fit, least: float) -> None:
    fit.diagnostics["least_pi"] = least
    fit.notes.append(f"Least fitted chance of a known cause: {least:.3g}")
    if least < 1e-6:
        warn(
            f"For some failures the fitted probability of a known cause is almost 0 ({least:.1e}), which breaks "
            "positivity: ipwcc is invalid, and ipwdr rests on extrapolating cause_model to them."
        )
    elif least < _SMALL_PI:
        warn(
            f"The least fitted probability of a known cause is {least:.2g}, below {_SMALL_PI}. Such small "
            "probabilities give large weights and intervals that may be too short. Consider a simpler missing_model."
        )
