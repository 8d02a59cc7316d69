"""Instrumented regression from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.extend import Problem, Table, Terms, read_terms, variables
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import refuse_offsets, refuse_outcomes
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.instrument.checks import check_working_fit
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData, Method
from jaxsemi.models.instrument.reading import (
    KnownFirstStage,
    read_error,
    read_known,
    read_mismeasured,
    read_outcome,
    read_ridge,
    read_variance,
    refuse_misplaced,
    split_terms,
)
from jaxsemi.models.instrument.replicates import read_replicates, refuse_as_instruments
from jaxsemi.models.instrument.results import InstrumentFit
from jaxsemi.models.instrument.strength import Strength, find_instruments
from jaxsemi.models.instrument.working import Link
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_TITLES = {
    "adjusted": "adjusted score (adjusted)",
    "working": "normal working model (working)",
    "two-stage": "two-stage least squares",
    "multiplicative": "multiplicative moment",
}
_NO_ROOT = "The instrument may be weak, or a term may predict the outcome perfectly."
_TOO_WIDE = "The working variance may also be too large."


@eager("jaxsemi.Instrumental")
@former_names(df="data", mismeasured="w")
def instrumental(
    data: Frame,
    formula: str,
    *,
    y: str,
    w: str | Sequence[str],
    first_stage: str,
    link: Link = "logit",
    method: Method = "auto",
    first_stage_method: Literal["ols", "wls"] = "ols",
    first_stage_coefficients: KnownFirstStage | None = None,
    working_variance: float | str | None = None,
    error_sd: float | Sequence[float] | Mapping[str, float] | None = None,
    replicates: str | Sequence[str] | None = None,
    ridge: float | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> InstrumentFit:
    """Regression on mismeasured covariates, with the help of instruments.

    Args:
        formula: the outcome model, which must be linear in the mismeasured columns; it may have interactions
            with error-free ones, and an `offset` in those.
        y: column of the outcome.
        w: column of the measurement W; or a list, with a column for each mismeasured covariate.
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
    requested = Instrumental(link, method, first_stage_method=first_stage_method, ridge=read_ridge(ridge))
    is_working = requested.chosen == "working"
    variance_sources = sum(source is not None for source in (working_variance, error_sd, replicates))
    if variance_sources > 1 or (variance_sources and not is_working):
        raise ValueError('Give at most one of working_variance, error_sd and replicates, and only to method="working".')
    mismeasured = read_mismeasured(w, working_variance=working_variance, replicates=replicates, ridge=ridge)

    # The rows.
    in_formula = variables(formula, data)
    in_stage = variables(first_stage, data)
    variance_column = working_variance if isinstance(working_variance, str) else None
    columns = [y, *mismeasured, *in_formula, *in_stage, variance_column]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    refuse_misplaced(mismeasured, y, in_formula, in_stage)
    refuse_outcomes(formula, table, [y])
    measured = {name: table.one_number(name) for name in mismeasured}
    outcome = read_outcome(table, y, link)

    # The terms of the two models.
    terms = read_terms(table, formula, offset=True)
    refuse_offsets(first_stage, "first_stage", "Make it a term, or give first_stage_coefficients.")
    stage = read_terms(table, first_stage)
    at_zero, per_x = split_terms(terms, measured)
    involves_x = np.any([slopes.any(axis=0) for slopes in per_x], axis=0)
    instruments = find_instruments(at_zero[:, ~involves_x], stage, mismeasured)
    table.sample.require_more_than(len(terms.names) + len(mismeasured) * len(stage.names))

    # What is known of the variances and of the first stage.
    repeated, averaged = read_replicates(table, as_names(replicates), mismeasured[0])
    if averaged:
        refuse_as_instruments(as_names(replicates), mismeasured[0], in_stage)
    supplied_v = read_variance(table, working_variance)
    settings: Options = {"first_stage_coefficients": read_known(first_stage_coefficients, stage.names, mismeasured)}
    if is_working:
        settings |= read_error(error_sd, mismeasured, per_x)
        settings["averaged"] = averaged

    # The fit.
    arrays = InstrumentData(
        y=outcome,
        w=_stack(list(measured.values())),
        at_zero=at_zero,
        per_x=_stack(per_x),
        first_stage=stage.matrix,
        working_variance=supplied_v,
        replicates=repeated,
        offset=terms.offset,
    )
    estimator = dataclasses.replace(requested, **settings)
    problem = Problem(estimator, arrays, table.sample, small_sample)
    solution = problem.solve()
    strength = Strength(stage, instruments, mismeasured, first_stage_method)
    advice = _advice(problem, solution, strength, is_working)
    fit = _result(dataclasses.replace(problem, advice=advice), solution, estimator, terms, strength)
    if is_working:
        check_working_fit(fit, solution, involves_x, from_outcome=variance_sources == 0)
    return fit


def _advice(problem: Problem, solution: Solution, strength: Strength, is_working: bool) -> dict[Status, str]:
    """What a failure of this fit, or of a later refit, tells the user. It names a weak instrument if there is one."""
    general = f"{_NO_ROOT} {_TOO_WIDE}" if is_working else _NO_ROOT
    weakness = None if solution.converged else strength.weakness_behind_failure(problem)
    return dict.fromkeys(set(Status) - {Status.CONVERGED}, weakness or general)


def _result(
    problem: Problem, solution: Solution, estimator: Instrumental, terms: Terms, strength: Strength
) -> InstrumentFit:
    title = f"Instrumented {estimator.link} regression, {_TITLES[estimator.chosen]}"
    if estimator.ridge is not None:
        title += f", ridge {estimator.ridge:g}"
    diagnostics: Options = {"method": estimator.chosen}
    if estimator.link == "log":
        shifted = bool(solution.diagnostics["intercept_shifted"])
        diagnostics["intercept_shifted"] = shifted
        title += "; the intercept is shifted by the error" if shifted else ", corrected for normal error"
    fit = problem.fit(
        title, terms.names, solution, InstrumentFit, terms=terms, diagnostics=diagnostics, outcome_terms=terms
    )
    if "first_stage" in solution.nuisance:
        fit.nuisance["first_stage"] = strength.first_stage(problem, solution)
        strength.report(fit)
    return fit


def _stack(by_covariate: list[Float[np.ndarray, "n ..."]]) -> Float[np.ndarray, "n ..."]:
    """`InstrumentData` needs no axis for a single covariate."""
    return by_covariate[0] if len(by_covariate) == 1 else np.stack(by_covariate, axis=1)
