"""Generalised linear models from a data frame."""

import dataclasses

from jaxsemi.aliases import ColumnOrValues, Frame
from jaxsemi.errors import warn
from jaxsemi.extend import Problem, Table, read_terms, variables
from jaxsemi.fitting.failures import with_advice_to_centre
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import refuse_outcomes
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.glm.estimators import GLM, GLMData
from jaxsemi.models.glm.families import FamilyName, Likelihood, chosen_link, outside_range
from jaxsemi.models.glm.links import LinkName
from jaxsemi.models.glm.outcomes import read_outcome
from jaxsemi.models.glm.results import GLMFit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_SEPARATION = (
    "The likelihood only rises as it grows, so there is no finite root. This is usually separation, where a term "
    "predicts the outcome perfectly, as when a level has no events. Remove or merge it."
)
_SAFER_MODELS: dict[tuple[FamilyName, LinkName], str] = {
    ("binomial", "log"): 'family="poisson" estimates the same risk ratios',
    ("binomial", "identity"): 'family="gaussian" estimates the same risk differences',
    ("poisson", "identity"): 'family="gaussian" estimates the same differences',
    ("gamma", "identity"): 'family="gaussian" estimates the same differences',
    ("gamma", "inverse"): 'link="log" estimates ratios of means',
}
"""For each model whose link does not keep the mean in its range, one that has no such trouble."""


@eager("jaxsemi.GLM")
@former_names(df="data")
def glm(
    data: Frame,
    formula: str,
    *,
    y: str,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> GLMFit:
    """A generalised linear model with robust standard errors, which need only the mean to be right.

    Args:
        data: a pandas or polars frame, or a dict of arrays.
        formula: the right-hand side, such as `"age + C(stage) + offset(log(years))"`. It has an intercept unless it
            says `- 1`.
        y: column of outcomes. For "binomial" it holds 0/1, booleans, proportions, or two labels of which the second
            counts as 1.
        family: "gaussian", "binomial", "poisson" or "gamma".
        link: by default the first of the family's. "gaussian" has "identity", "log" and "inverse"; "binomial" has
            "logit", "probit", "cloglog", "log" and "identity"; "poisson" has "log" and "identity"; and "gamma" has
            "inverse", "log" and "identity".

    The other arguments are those of `m_estimate`.
    """
    estimator = GLM(family, chosen_link(family, link))
    likelihood = estimator.likelihood
    columns = [y, *variables(formula, data)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    refuse_outcomes(formula, table, [y])
    outcome = read_outcome(table, y, likelihood)
    terms = read_terms(table, formula, offset=True)
    table.sample.require_more_than(len(terms.names))

    rows = GLMData(outcome.values, terms.matrix, terms.offset)
    problem = Problem(estimator, rows, table.sample, small_sample, _advice(likelihood))
    solution = problem.solve()
    if not solution.converged:
        problem = dataclasses.replace(problem, advice=with_advice_to_centre(problem.advice, {"formula": terms}))

    note = f"Outcome: {y}"
    if outcome.levels is not None:
        note += f" is {outcome.levels[1]!r}, against {outcome.levels[0]!r}"
    fit = problem.fit(
        f"Generalised linear model, {family} family, {likelihood.link_name} link",
        terms.names,
        solution,
        GLMFit,
        terms=terms,
        notes=[note],
        diagnostics={"steps": int(solution.diagnostics["steps"])},
        family=family,
        link=likelihood.link_name,
        outcome=y,
        outcome_levels=outcome.levels,
        design=dataclasses.replace(terms, matrix=terms.matrix[:0].copy()),  # the problem holds the matrix
    )
    if likelihood in _SAFER_MODELS:
        _warn_of_impossible_means(fit, likelihood)
    return fit


def _advice(likelihood: Likelihood) -> dict[Status, str]:
    """The next step after each kind of failure."""
    if likelihood not in _SAFER_MODELS:
        otherwise = "Some terms may be nearly collinear, or predict the outcome almost perfectly. Remove or merge one."
        return {Status.RUNAWAY: _SEPARATION, Status.NO_ROOT: otherwise, Status.SINGULAR: otherwise}
    at_the_edge = (
        f"The {likelihood.link_name} link does not keep the mean within the range of the {likelihood.family_name} "
        f"family, and the best fit may lie at its edge. {_SAFER_MODELS[likelihood]} without that limit."
    )
    advice = dict.fromkeys([Status.NO_ROOT, Status.SINGULAR, Status.NOT_FINITE], at_the_edge)
    return advice | {Status.RUNAWAY: f"{_SEPARATION} {at_the_edge}"}


def _warn_of_impossible_means(fit: GLMFit, likelihood: Likelihood) -> None:
    """A mean may pass 1 where the outcome is 1, or 0 where it is 0, and the score still have a root."""
    outside = outside_range(likelihood.family_name, fit.predict()["estimate"].to_numpy())
    if outside.any():
        warn(
            f"The fitted mean of {outside.sum()} row(s) is outside the range of the {likelihood.family_name} family, "
            f"so the {likelihood.link_name} link fits poorly there. The estimate solves the score equation, and is "
            "not the likeliest one that stays in range."
        )
