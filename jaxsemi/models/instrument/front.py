"""Instrumented regression from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jaxsemi.aliases import ColumnOrValues, Frame, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError
from jaxsemi.extend import Problem, Table, Terms, read_terms, variables
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.formulas import refuse_outcomes
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData, Method
from jaxsemi.models.instrument.reading import (
    read_error,
    read_known,
    read_mismeasured,
    read_outcome,
    read_ridge,
    read_variance,
    refuse_misplaced,
    split_terms,
)
from jaxsemi.models.instrument.replicates import read_replicates
from jaxsemi.models.instrument.results import InstrumentFit, check_working_fit
from jaxsemi.models.instrument.strength import Strength, find_instruments
from jaxsemi.models.instrument.working import Link
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_TITLES = {
    "adjusted": "adjusted score (adjusted)",
    "working": "normal working model (working)",
    "two-stage": "two-stage least squares",
    "multiplicative": "multiplicative moment",
}
_NO_ROOT = "The instrument may be weak, or a term may predict the outcome perfectly."
_TOO_WIDE = " The working variance may also be too large."


@eager("jaxsemi.Instrumental")
def instrumental(
    df: Frame,
    formula: str,
    *,
    y: str,
    mismeasured: str | Sequence[str],
    first_stage: str,
    link: Link = "logit",
    method: Method = "auto",
    first_stage_method: Literal["ols", "wls"] = "ols",
    first_stage_coefficients: Any = None,
    working_variance: float | str | None = None,
    error_sd: float | Sequence[float] | Mapping[str, float] | None = None,
    replicates: str | Sequence[str] | None = None,
    ridge: float | None = None,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> InstrumentFit:
    """Regression on mismeasured covariates, with the help of instruments.

    Args:
        formula: the outcome model, which must be linear in the mismeasured columns; it may have interactions
            with error-free ones.
        y: column of the outcome.
        mismeasured: column of the measurement W; or a list, with a column for each mismeasured covariate.
        first_stage: formula for the mean of W, in the instruments and the error-free covariates. It needs at
            least as many instruments as there are mismeasured covariates.
        link: "logit", "probit", "identity" or "log".
        method: "adjusted" (logit only) or "working". "auto" picks the first for logit and the second for probit.
        first_stage_method: "ols", or "wls" with estimated variances.
        first_stage_coefficients: known coefficients, in order or in a dict by term, instead of a fit. For several
            covariates, a list of those, or a dict of them by covariate.
        working_variance: var(X | instruments), as a number or a column. For "working", give at most one of this,
            `error_sd` and `replicates`; with none, the outcome is used to estimate the error SD.
        error_sd: SD of the error in W; or one for each covariate, in order or by name, for independent errors.
        replicates: columns with further measurements like W, or the columns that W is the mean of. They may have gaps.
        ridge: solve the paper's discretised integral equation with this ridge. For comparison only.

    `working_variance`, `replicates` and `ridge` need a single mismeasured covariate. The other arguments are
    those of `m_estimate`.
    """
    estimator = Instrumental(link, method, first_stage_method=first_stage_method, ridge=read_ridge(ridge))
    supplied = [setting is not None for setting in (working_variance, error_sd, replicates)]
    if sum(supplied) > (estimator.chosen == "working"):
        raise ValueError('Give at most one of working_variance, error_sd and replicates, and only to method="working".')
    noisy = read_mismeasured(mismeasured, working_variance=working_variance, replicates=replicates, ridge=ridge)
    in_formula, in_stage = variables(formula, df), variables(first_stage, df)
    columns = [y, *noisy, *in_formula, *in_stage, working_variance if isinstance(working_variance, str) else None]
    table = Table(df, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    refuse_misplaced(noisy, y, in_formula, in_stage)
    refuse_outcomes(formula, table, [y])
    w, outcome = {name: table.one_number(name) for name in noisy}, read_outcome(table, y, link)
    terms, stage = read_terms(table, formula), read_terms(table, first_stage)
    at_zero, per_x = split_terms(terms, w)
    slopes = np.any([each.any(axis=0) for each in per_x], axis=0)
    instruments = find_instruments(at_zero[:, ~slopes], stage, noisy)
    table.sample.require_more_than(len(terms.names) + len(noisy) * len(stage.names))

    repeated, averaged = read_replicates(table, as_names(replicates), noisy[0])
    if averaged and (own := [name for name in as_names(replicates) if name in in_stage]):
        raise DataError(
            f"Column {own[0]!r} is part of the mean {noisy[0]!r} and shares its error: it is no instrument."
        )
    variance = read_variance(table, working_variance)
    data = InstrumentData(outcome, _stack([*w.values()]), at_zero, _stack(per_x), stage.matrix, variance, repeated)
    settings: Options = {"first_stage_coefficients": read_known(first_stage_coefficients, stage.names, noisy)}
    if estimator.chosen == "working":
        settings |= read_error(error_sd, noisy, per_x) | {"averaged": averaged}
    problem = Problem(dataclasses.replace(estimator, **settings), data, table.sample, small_sample)
    fit, solution = _fit(problem, estimator, terms, Strength(stage, instruments, noisy))
    if estimator.chosen == "working":
        check_working_fit(fit, solution, slopes, estimated=not any(supplied))
    return fit


def _fit(problem: Problem, estimator: Instrumental, terms: Terms, strength: Strength) -> tuple[InstrumentFit, Solution]:
    solution = problem.solve()
    advice = None if solution.converged else strength.of_failed(problem)
    advice = advice or _NO_ROOT + _TOO_WIDE * (estimator.chosen == "working")
    problem = dataclasses.replace(problem, advice=dict.fromkeys(set(Status) - {Status.CONVERGED}, advice))
    title = f"Instrumented {estimator.link} regression, {_TITLES[estimator.chosen]}"
    title += "" if estimator.ridge is None else f", ridge {estimator.ridge:g}"
    diagnostics: Options = {"method": estimator.chosen}
    if estimator.link == "log":
        shifted = diagnostics["intercept_shifted"] = bool(solution.diagnostics["intercept_shifted"])
        title += "; the intercept is shifted by the error" if shifted else ", corrected for normal error"
    fit = problem.fit(
        title, terms.names, solution, InstrumentFit, terms=terms, diagnostics=diagnostics, outcome_terms=terms
    )
    if "first_stage" in solution.nuisance:
        fit.nuisance["first_stage"] = strength.first_stage(problem, solution)
        strength.report(fit)
    return fit, solution


def _stack(by_covariate: list[np.ndarray]) -> np.ndarray:
    """`InstrumentData` needs no axis for a single covariate."""
    return by_covariate[0] if len(by_covariate) == 1 else np.stack(by_covariate, axis=1)
