"""Set up the method that was asked for; or, by default, `semipar` unless only the conditional score can serve."""

import dataclasses
from typing import Literal, NamedTuple, cast

import numpy as np

from jaxsemi.aliases import Options
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError
from jaxsemi.extend import Problem
from jaxsemi.fitting.waiting import waiting
from jaxsemi.frames.table import SmallSample
from jaxsemi.models.measurement_error import cost, failures, planning, refinement
from jaxsemi.models.measurement_error.conditional_score import FAMILIES, CanonicalLink, ConditionalScore
from jaxsemi.models.measurement_error.estimators import MeasurementError, Method
from jaxsemi.models.measurement_error.formula import LinearModel
from jaxsemi.models.measurement_error.mean_argument import MeanModel
from jaxsemi.models.measurement_error.planning import BeyondGrid, Planned
from jaxsemi.models.measurement_error.reading import Observed
from jaxsemi.noise.linear_terms import LinearTerms, NotLinear
from jaxsemi.noise.spread import refuse_error_above_spread

AnyMethod = Method | Literal["conditional-score"]

_PATIENCE = {1: 120.0, 2: 30.0}
"""The seconds for which the default waits for `semipar`, by the number of mismeasured covariates. With one, only very
many rows make a fit long, and a wait is then no surprise."""
_TITLES = {
    "semipar": "semiparametric (semipar)",
    "basis": "the paper's tensor basis (basis)",
    "tm-hom": "Tsiatis-Ma with constant normal noise (tm-hom)",
    "tm-het": "Tsiatis-Ma with normal noise in proportion to x (tm-het)",
}
_CONDITIONAL_TITLES = {
    "logit": "conditional score (conditional-score)",
    "identity": "conditional score (conditional-score)",
    "log": "corrected score (conditional-score)",
}


class Request(NamedTuple):
    """The arguments of `measurement_error` that bear on its method. `bounds` is None or an array."""

    method: AnyMethod | None
    bounds: np.ndarray | None
    nodes: int | None
    estimate_error_sd: bool
    small_sample: SmallSample


class Solved(NamedTuple):
    """A solution, the words for its method, and whether that `corrects` for an error."""

    problem: Problem
    solution: Solution
    title: str
    corrects: bool = True
    notes: tuple[str, ...] = ()


def solve(observed: Observed, model: MeanModel, request: Request) -> Solved:
    if observed.size.by_row is not None and request.method != "naive":
        if observed.sd_se is not None:
            raise ValueError("An error SD for each row cannot be combined with error_sd_se.")
        if len(observed.groups) > 1:
            raise ValueError("An error SD for each row cannot be combined with two mismeasured covariates.")
    if request.method == "conditional-score":
        terms = _linear_terms(observed, model.formula, request)
        if isinstance(terms, str):
            raise ValueError(f'method="conditional-score" {terms}.')
        return _by_conditional_score(observed, model, terms, request)

    of_mean = MeasurementError(
        **model.fields, method=request.method or "semipar", error=observed.error, bounds=request.bounds
    )
    if request.method == "naive":
        return _uncorrected(observed, model, of_mean, request)
    try:
        planned = _plan(observed, model, of_mean, request)
    except BeyondGrid as refusal:
        return _instead_of_refused(refusal, observed, model, request)
    if planned is None:
        return _uncorrected(observed, model, of_mean, request)

    seconds = planned.predicted.total
    if request.method is None and seconds > _PATIENCE[len(observed.groups)]:
        terms = _linear_terms(observed, model.formula, request)
        if not isinstance(terms, str):
            return _by_conditional_score(observed, model, terms, request, f"would take about {seconds:,.0f} s")
    problem, solution = _on_grid(observed, planned, request)
    return Solved(problem, solution, _TITLES[of_mean.method])


def _instead_of_refused(refusal: BeyondGrid, observed: Observed, model: MeanModel, request: Request) -> Solved:
    terms = _linear_terms(observed, model.formula, request)
    if isinstance(terms, str):
        raise DataError(f'{refusal} method="conditional-score" has no such limit, but it {terms}.') from None
    if request.method is not None:
        raise DataError(f'{refusal} method="conditional-score" has no such limit.') from None
    return _by_conditional_score(observed, model, terms, request, refusal.briefly)


# The conditional score.


def _linear_terms(observed: Observed, formula: LinearModel | None, request: Request) -> LinearTerms | str:
    """The terms for the conditional score; or else what it needs, as the end of a sentence about it."""
    if formula is None:
        return "needs a formula, and not a mean function"
    unusable = {
        f'link="{formula.link}"': formula.link not in FAMILIES,
        f'error="{observed.error}"': observed.error != "normal",
        "bounds": request.bounds is not None,
        "nodes": request.nodes is not None,
        "estimate_error_sd": request.estimate_error_sd,
    }
    for argument, is_given in unusable.items():
        if is_given:
            return f"cannot take {argument}"
    if formula.link == "logit" and not np.isin(observed.y, (0, 1)).all():
        return "needs a response of 0 or 1 with the logit link, and not a proportion"
    try:
        return LinearTerms.of(formula.terms, formula.names)
    except NotLinear as term:
        return f"needs terms that are linear in the mismeasured covariates, which {term} is not"


def _by_conditional_score(
    observed: Observed, model: MeanModel, terms: LinearTerms, request: Request, why_not_semipar: str | None = None
) -> Solved:
    formula = model.formula
    assert formula is not None
    estimator = ConditionalScore(
        cast(CanonicalLink, formula.link),
        **_of_error(observed),
        terms=terms.covariates,
        centres=terms.centres,
        offset=formula.terms.offset is not None,
    )
    refuse_error_above_spread(observed.table, observed.groups, observed.measurements, observed.size, observed.validated)
    advice = failures.advice_without_grid(formula.link)
    problem = Problem(estimator, observed.arrays(terms.z), observed.table.sample, request.small_sample, advice)
    with waiting(cost.without_grid(len(observed.y), len(model.names)).announced, "Use fewer terms or fewer rows."):
        solution = problem.solve()
    notes = () if why_not_semipar is None else (f"Method: conditional-score, since semipar {why_not_semipar}",)
    return Solved(problem, solution, _CONDITIONAL_TITLES[formula.link], notes=notes)


def _of_error(observed: Observed) -> Options:
    """The fields that both estimators have."""
    return {"error_sd": observed.size.sd, "error_cov": observed.size.cov, "error_sd_se": observed.sd_se}


# The methods on a grid, and the fit without correction.


def _plan(observed: Observed, model: MeanModel, estimator: MeasurementError, request: Request) -> Planned | None:
    if estimator.method != "semipar":  # the others take the noise to be normal
        estimator = dataclasses.replace(estimator, binary=False, counts=False)
    with_error = dataclasses.replace(estimator, **_of_error(observed), estimate_error_sd=request.estimate_error_sd)
    if observed.size.by_row is not None:
        with_error.refuse_with_row_sd(len(observed.groups))
    if observed.validated is not None:
        with_error.refuse_with_validation()
    return planning.plan(observed.table, observed.arrays(model.z), observed.groups, with_error, request.nodes)


def _on_grid(observed: Observed, planned: Planned, request: Request) -> tuple[Problem, Solution]:
    advice = failures.advice(planned.estimator)
    first_try = Problem(planned.estimator, planned.data, observed.table.sample, request.small_sample, advice)
    problem, solution = refinement.solve_resolved(first_try, planned)
    failures.refuse_unusable_grid(planned.estimator, solution, observed.groups[0][0])
    return problem, solution


def _uncorrected(observed: Observed, model: MeanModel, estimator: MeasurementError, request: Request) -> Solved:
    """The fit that takes W for X."""
    z = model.z
    if model.formula is not None:
        mean, z = model.formula.at_measured()
        estimator = dataclasses.replace(estimator, mean=mean)
    if estimator.variance is None:
        estimator = dataclasses.replace(estimator, method="naive")
    else:  # only "semipar" takes a variance function
        estimator = dataclasses.replace(estimator, error_sd=0)
    data = observed.arrays(z)._replace(error_sd=None)
    problem, solution = _on_grid(observed, Planned(estimator, data), request)

    if estimator.counts:
        fitted = "Poisson quasi-likelihood"
    elif solution.diagnostics["likelihood"]:
        fitted = "Bernoulli likelihood"
    elif estimator.variance is None:
        fitted = "least squares"
    else:
        fitted = "weighted least squares"
    why = " that ignores the error (naive)" if request.method == "naive" else ", as the error is 0 or negligible"
    return Solved(problem, solution, fitted + why, corrects=False)
