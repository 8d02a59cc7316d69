"""Missing-cause regression from a data frame."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsemi.eager.problem import Problem
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, warn, whole_number
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.follow_up import as_names, read_entry, read_strata, read_time
from jaxsemi.frames.formulas import Terms, as_formula, quoted, read_terms, variables
from jaxsemi.frames.table import Missing, Table
from jaxsemi.models.missing_cause.causes import Causes, read_causes, warn_of_unknown_labels
from jaxsemi.models.missing_cause.curves import MissingCauseFit, stratum_labels
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import NUISANCE_MODELS, Method, MissingCause
from jaxsemi.results.fit import Fit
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


def missing_cause(
    df: Any,
    formula: str,
    *,
    time: str,
    cause: str,
    of_interest: Any,
    censored: Any = 0,
    method: Method = "ipwdr",
    missing_model: str | None = None,
    cause_model: str | None = None,
    auxiliary: str | Sequence[str] | None = None,
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    imputations: float = math.inf,
    seed: int = 0,
    baseline_ratio: str | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: bool = False,
) -> MissingCauseFit:
    """Cox regression for one cause of failure, when some causes are unknown.

    Args:
        cause: column of numbers or labels. An empty cell is a failure of unknown cause.
        of_interest: the cause whose hazard is modelled.
        censored: the label of censored rows, or None if there are none.
        method: "ipwdr" (doubly robust), "ipwle" (and locally efficient), "ipwcc" (weighted complete cases), "mi"
            (multiple imputation), "epl" (efficient partial likelihood), "gr" (Goetghebeur-Ryan) or "cc".
        missing_model: formula for the chance that a failure's cause is known.
        cause_model: formula for the chance that a failure has the cause of interest.
        auxiliary: columns, or a formula, that join time and the covariates in the default of both models.
            They may be empty on censored rows. Strata and entry times join those models only if named here.
        imputations: how many, for "mi". The default is their limit, which needs no random draws.
        seed: for those draws.
        baseline_ratio: for "epl" and "gr", a formula in time for the log ratio of the baseline hazards.

    The other arguments are those of `cox`.
    """
    key = np.asarray(whole_number("seed", seed, 0, 2**63 - 1))
    estimator, both_causes = MissingCause(method, imputations=imputations, seed=key), method in ("epl", "gr")
    if baseline_ratio is not None and not (both_causes and set(variables(baseline_ratio)) <= {time}):
        raise ValueError(f'baseline_ratio is a formula in {time!r} alone, for the methods "epl" and "gr".')
    columns = [time, entry, *as_names(strata), *variables(formula)]
    table = Table(df, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    default = " + ".join(filter(str.strip, [quoted(time), formula, as_formula(auxiliary, table) or "1", "1"]))
    given = {"missing_model": missing_model, "cause_model": cause_model}
    for name in variables(default) + variables(missing_model) + variables(cause_model):
        table.source.column(name)
    formulas = {name: given[name] or default for name in NUISANCE_MODELS[method]}

    causes = read_causes(table, cause, of_interest, censored)
    if not causes.known.all():
        table = _complete_on_failures(table, causes, formulas)
        causes = read_causes(table, cause, of_interest, censored)
    warn_of_unknown_labels(table, cause, of_interest, censored)
    times, codes = read_time(table, time), read_strata(table, strata)
    terms = read_terms(table, formula, baseline=True, strata=codes)
    table.sample.require_more_than(len(terms.names))
    models = {} if causes.known.all() else _read_models(table, causes, formulas)
    missing_terms, cause_terms = (models[name].matrix if name in models else None for name in given)
    if cause_terms is missing_terms:
        cause_terms = None
    ratio = _read_ratio(table, causes, cause, baseline_ratio) if both_causes else None
    entries = read_entry(table, entry, times)
    data = MissingCauseData(
        times,
        *causes,
        terms.matrix,
        missing_terms,
        cause_terms,
        entries,
        codes,
        None if ratio is None else ratio.matrix,
    )

    problem = Problem(
        estimator if models or both_causes else MissingCause("cc"), data, table.sample, small_sample, _ADVICE
    )
    problem = problem.in_order_of(times)
    solution = problem.solve(nuisance=len(table) <= _NUISANCE_AT_ONCE)
    _raise_on_nuisance_failure(solution, models)
    counts = {
        "events": table.sample.count(causes.of_interest),
        "competing": table.sample.count(causes.failed & causes.known & ~causes.of_interest),
        "unknown": table.sample.count(~causes.known),
        "censored": table.sample.count(~causes.failed),
    }
    note = "Cause {!r}: {events}; other causes: {competing}; unknown: {unknown}; censored: {censored}"
    fit = problem.fit(
        f"Cause-specific Cox regression with missing causes, {_TITLES[method]}",
        terms.names,
        solution,
        MissingCauseFit,
        _terms=terms._replace(matrix=terms.matrix[:0], frame=terms.frame[:0]),
        _strata=stratum_labels(table, strata, codes),
        diagnostics=counts | {"steps": int(solution.diagnostics["steps"])},
        _notes=[note.format(of_interest, **counts)],
    )
    if method == "mi":
        fit._notes.append(f"Imputations: {imputations:g}")
    if ratio is not None:
        for name, labels in {"competing": terms.names, "baseline_ratio": ratio.names}.items():
            fit.nuisance[name] = problem.nuisance_fit(name, _MODEL_TITLES[name], labels, solution)
    for name, model in models.items():
        fit.diagnostics[f"{name}_separated"] = separated = bool(solution.diagnostics[f"{name}_separated"])
        if separated:
            warn(
                f"Separation in {name}: some fitted probabilities go to 0 or 1, so its coefficients are infinite and "
                "are not reported. The hazard ratios stay valid unless the chance of a known cause goes to 0."
            )
        else:
            fit.nuisance[name] = problem.nuisance_fit(name, _MODEL_TITLES[name], model.names, solution)
    if "missing_model" in formulas:
        _report_least_pi(fit, float(solution.diagnostics.get("least_pi", 1.0)))
    return fit


def _complete_on_failures(table: Table, causes: Causes, formulas: dict[str, str]) -> Table:
    """Only failures need the nuisance models' columns, so dropping rows for gaps there selects on the outcome."""
    kept = table.complete_in([name for each in formulas.values() for name in variables(each)], causes.failed)
    if dropped := len(table) - len(kept):
        warn(
            f"{dropped} failure(s) were dropped for an empty cell in a column that only missing_model or cause_model "
            "uses. Censored rows are all kept, which can bias the hazard ratios. Fill the cells, or omit the column."
        )
    return kept


def _read_models(table: Table, causes: Causes, formulas: dict[str, str]) -> dict[str, Terms]:
    built, models = dict[str, Terms](), {}
    for name, formula in formulas.items():
        try:
            if formula not in built:
                built[formula] = _on_failures(table, causes, formula)
            models[name] = built[formula]
            if name == "cause_model":
                refuse_collinear(models[name].matrix[causes.failed & causes.known], models[name].names)
        except DataError as error:
            rows = "the failures of known cause" if name == "cause_model" else "the failures"
            raise DataError(f"In {name}, which is fitted to {rows}: {error}") from None
    return models


def _read_ratio(table: Table, causes: Causes, cause: str, formula: str | None) -> Terms:
    if not (causes.failed & causes.known & ~causes.of_interest).any():
        raise DataError(f"Column {cause!r} has no known failure of another cause, which this method must model too.")
    return _on_failures(table, causes, f"{formula or 1} + 1")


def _on_failures(table: Table, causes: Causes, formula: str) -> Terms:
    """A design matrix that is built on the failures, and is 0 on censored rows, which never use it."""
    terms = read_terms(table.where(causes.failed), formula)
    matrix, rows = np.zeros((len(table), len(terms.names)), order="F"), np.flatnonzero(causes.failed)
    for column, values in zip(matrix.T, terms.matrix.T, strict=True):
        column[rows] = values
    return terms._replace(matrix=matrix)


def _raise_on_nuisance_failure(solution: Solution, models: dict[str, Terms]) -> None:
    for name in models:
        if status := Status(int(solution.diagnostics[f"{name}_status"])):
            raise FitError(f"The logistic fit of {name} failed ({status.name.lower()}). Give it a simpler formula.")


def _report_least_pi(fit: Fit, least: float) -> None:
    fit.diagnostics["least_pi"] = least
    fit._notes.append(f"Least fitted chance of a known cause: {least:.3g}")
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
