"""Instrumented regression from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.extend import Problem, Table, Terms, read_terms, variables
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.frames.follow_up import as_names
from jaxsemi.frames.formulas import refuse_outcomes
from jaxsemi.frames.settings import read_non_negative
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData, Method
from jaxsemi.models.instrument.replicates import read_replicates
from jaxsemi.models.instrument.results import InstrumentFit, check_working_fit
from jaxsemi.models.instrument.working import Link
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import wald
from jaxsemi_kernels import Status

_WEAK_F = 10
_TITLES = {
    "adjusted": "adjusted score (adjusted)",
    "working": "normal working model (working)",
    "two-stage": "two-stage least squares",
    "multiplicative": "multiplicative moment",
}
_NO_ROOT = (
    "The instrument may be weak, a term may predict the outcome perfectly, or the working variance may be too large."
)
_ADVICE = dict.fromkeys(set(Status) - {Status.CONVERGED}, _NO_ROOT)


def instrumental(
    df: Any,
    formula: str,
    *,
    y: str,
    mismeasured: str,
    first_stage: str,
    link: Link = "logit",
    method: Method = "auto",
    first_stage_method: Literal["ols", "wls"] = "ols",
    first_stage_coefficients: Any = None,
    working_variance: float | str | None = None,
    error_sd: float | None = None,
    replicates: str | Sequence[str] | None = None,
    ridge: float | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> InstrumentFit:
    """Regression on a mismeasured covariate, with the help of instruments.

    Args:
        formula: the outcome model, which must be linear in the mismeasured column; it may have interactions.
        y: column of the outcome.
        mismeasured: column of the measurement W.
        first_stage: formula for the mean of W, in the instruments and the error-free covariates.
        link: "logit", "probit", "identity" or "log".
        method: "adjusted" (logit only) or "working". "auto" picks the first for logit and the second for probit.
        first_stage_method: "ols", or "wls" with estimated variances.
        first_stage_coefficients: known coefficients, in order or in a dict by term, instead of a fit.
        working_variance: var(X | instruments), as a number or a column. For "working", give at most one of this,
            `error_sd` and `replicates`; with none, the outcome is used to estimate the error SD.
        error_sd: SD of the error in W.
        replicates: columns with further measurements like W, or the columns that W is the mean of. They may have gaps.
        ridge: solve the paper's discretised integral equation with this ridge. For comparison only.

    The other arguments are those of `m_estimate`.
    """
    estimator = Instrumental(link, method, first_stage_method=first_stage_method, ridge=_read_ridge(ridge))
    supplied = [setting is not None for setting in (working_variance, error_sd, replicates)]
    if sum(supplied) > (estimator.chosen == "working"):
        raise ValueError('Give at most one of working_variance, error_sd and replicates, and only to method="working".')
    columns = [y, mismeasured, *variables(formula, df), *variables(first_stage, df)]
    columns += [working_variance] if isinstance(working_variance, str) else []
    table = Table(df, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    if mismeasured not in variables(formula, df) or {mismeasured, y} & set(variables(first_stage, df)):
        raise DataError(f"Column {mismeasured!r} must be in the formula, and neither it nor {y!r} in first_stage.")
    refuse_outcomes(formula, table, [y])
    w, outcome = table.numbers(mismeasured), _read_outcome(table, y, link)
    terms, stage = read_terms(table, formula), read_terms(table, first_stage)
    at_zero, per_x = _split(terms, mismeasured, w)
    slopes = np.asarray(per_x.any(axis=0))
    instruments = _instruments(at_zero[:, ~slopes], stage)
    table.sample.require_more_than(len(terms.names) + len(stage.names))

    repeated, averaged = read_replicates(table, as_names(replicates), mismeasured)
    if averaged and (own := [name for name in as_names(replicates) if name in variables(first_stage, df)]):
        raise DataError(
            f"Column {own[0]!r} is part of the mean {mismeasured!r} and shares its error: it is no instrument."
        )
    data = InstrumentData(outcome, w, at_zero, per_x, stage.matrix, _read_variance(table, working_variance), repeated)
    settings: dict[str, Any] = {"first_stage_coefficients": _read_coefficients(first_stage_coefficients, stage.names)}
    if estimator.chosen == "working":
        sd = read_non_negative(error_sd, "error_sd", 1)
        settings |= {"error_sd": np.asarray(np.nan if sd is None else sd[0]), "averaged": averaged}
    problem = Problem(dataclasses.replace(estimator, **settings), data, table.sample, small_sample, _ADVICE)
    solution = problem.solve()
    title = f"Instrumented {link} regression, {_TITLES[estimator.chosen]}"
    title += "" if ridge is None else f", ridge {ridge:g}"
    diagnostics: dict[str, Any] = {"method": estimator.chosen}
    if link == "log":
        shifted = diagnostics["intercept_shifted"] = bool(solution.diagnostics["intercept_shifted"])
        title += "; the intercept is shifted by the error" if shifted else ", corrected for normal error"
    fit = problem.fit(
        title, terms.names, solution, InstrumentFit, terms=terms, diagnostics=diagnostics, outcome_terms=terms
    )
    if "first_stage" in solution.nuisance:
        title = f"First stage for {mismeasured} ({first_stage_method})"
        fit.nuisance["first_stage"] = problem.fit(title, stage.names, solution.nuisance["first_stage"])
        _check_strength(fit, instruments)
    if estimator.chosen == "working":
        check_working_fit(fit, solution, slopes, estimated=not any(supplied))
    return fit


def _read_ridge(ridge: float | None) -> np.ndarray | None:
    if ridge is not None and not 0 < ridge < np.inf:
        raise ValueError(f"ridge must be positive, not {ridge!r}: without one, the equation's only solution is 0.")
    return None if ridge is None else np.asarray(float(ridge))


def _read_outcome(table: Table, name: str, link: Link) -> Float[np.ndarray, " n"]:
    values = table.binary(name) if link in ("logit", "probit") else table.numbers(name)
    table.check(name, (values < 0) & (link == "log"), "is negative", "The log link needs counts or amounts.")
    if np.ptp(values) == 0:
        raise DataError(f"Column {name!r} is {values[0]:g} in every row used.")
    return values


def _split(terms: Terms, name: str, w: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """The terms at X = 0, and their change per unit of X."""
    message = f"The formula must be linear in {name!r}: interactions are allowed, but no powers, logs or levels of it."
    size = np.abs(w).max()
    try:
        at_zero, at_size = (terms.at(terms.frame.assign(**{name: value})) for value in (0.0, size))
    except ValueError:
        raise DataError(message) from None
    with np.errstate(all="ignore"):
        per_x = (at_size - at_zero) / size
        if not (np.abs(at_zero + w[:, None] * per_x - terms.matrix) <= 1e-8 * np.abs(terms.matrix).max(axis=0)).all():
            raise DataError(message)
    return at_zero, per_x


def _instruments(error_free: Float[np.ndarray, "n k"], stage: Terms) -> list[str]:
    """The first-stage terms that the outcome model's error-free terms do not already span."""
    kept, found = error_free, list[str]()
    for name, column in zip(stage.names, stage.matrix.T, strict=True):
        both = np.column_stack([kept, column])
        if first_dependence(both.T @ both) is None:
            kept, found = both, [*found, name]
    if not (found := [name for name in found if name != "Intercept"]):
        raise DataError(f"first_stage has no instrument: its terms {listing(stage.names)} are all in the formula.")
    return found


def _read_coefficients(given: Any, names: list[str]) -> Float[np.ndarray, " a"] | None:
    if given is None:
        return None
    by_name = hasattr(given, "keys")
    values = np.array([given.get(name, np.nan) for name in names] if by_name else given, float)
    if values.shape != (len(names),) or len(given) != len(names) or not np.isfinite(values).all():
        raise DataError(f"first_stage_coefficients needs a finite number for each of {listing(names)}.")
    return values


def _read_variance(table: Table, given: float | str | None) -> Float[np.ndarray, " n"] | None:
    if isinstance(given, str):
        table.check(given, table.numbers(given) < 0, "has a negative variance")
        return table.numbers(given)
    value = read_non_negative(given, "working_variance", 1)
    return None if value is None else np.full(len(table), value[0])


def _check_strength(fit: Fit, instruments: list[str]) -> None:
    first = fit.nuisance["first_stage"]
    try:  # not `wald_test`, which refuses many instruments in a small sample
        slopes, cov = first.params[instruments].to_numpy(), first.cov.loc[instruments, instruments].to_numpy()
        strength = wald(slopes, cov, None).statistic / len(instruments)
    except FitError:  # the instruments determine W exactly
        strength = np.inf
    fit.diagnostics["first_stage_f"] = strength
    fit.notes.append(f"Instruments: {', '.join(instruments)}; robust first-stage F = {strength:.4g}")
    if strength < _WEAK_F:
        warn(
            f"Weak instrument: the first-stage F for {listing(instruments)} is {strength:.2g}, below {_WEAK_F}. The "
            "estimate may be biased and its interval far too short."
        )
