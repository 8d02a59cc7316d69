"""Mixture regression from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, listing, warn, whole_number
from jaxsemi.extend import Problem, Sample, Table, Terms
from jaxsemi.fitting.failures import with_preface
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import read_entry, read_event, read_time
from jaxsemi.models.mixture.hazard_regression.checks import (
    MORE_KNOTS,
    effective_events,
    moves_with_knots,
    weak_separation,
)
from jaxsemi.models.mixture.hazard_regression.estimator import MixtureRegression, MixtureRegressionData
from jaxsemi.models.mixture.hazard_regression.results import MixtureRegressionFit
from jaxsemi.models.mixture.hazard_regression.spline import DEFAULT_KNOTS, quantile_knots
from jaxsemi.models.mixture.hazard_regression.terms import (
    Formulas,
    PopulationTerms,
    complete_where_needed,
    formula_of_each,
    read_population_terms,
)
from jaxsemi.models.mixture.mixing import population_names, read_q, require_full_rank
from jaxsemi.results.fit import Fit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_FEWEST_KNOTS = 2
_MOST_KNOTS = 20  # memory grows with rows times knots, and far fewer follow any hazard that a mixture can reveal
_FEWER_KNOTS = (
    "A population may have almost no events at some ages, or at some level of a term. Pass fewer knots, such as "
    "knots=3, or knots=2 for Weibull baselines; or use fewer terms."
)
_ADVICE = dict.fromkeys([Status.NO_ROOT, Status.SINGULAR, Status.RUNAWAY, Status.NOT_FINITE], _FEWER_KNOTS) | {
    Status.UNRESOLVED: f"A fitted baseline hazard has a spike between two knots. {_FEWER_KNOTS}"
}


@eager("jaxsemi.MixtureRegression")
@former_names(df="data")
def mixture_regression(
    data: Frame,
    formula: Formulas,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    q: Sequence[str],
    entry: str | None = None,
    knots: int | Numbers = DEFAULT_KNOTS,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> MixtureRegressionFit:
    """Hazard ratios within each of several populations, when membership is known only in probability.

    Each population has proportional hazards, with coefficients of its own and a smooth baseline of its own. It warns if
    the data hardly separate the populations, and if the answer moves when two knots are added.

    Args:
        formula: the terms of every population; or a dict of formulas by population, such as
            `{"carrier": "male + repeats", "other": "male"}`. "1" has no terms. A population's columns may be empty in
            rows that cannot belong to it.
        q: columns with each row's chance of belonging to each population at time 0, given its covariates. They name
            the populations.
        entry: column of times at which rows enter the study. A row is at risk on (entry, time].
        knots: how many knots each baseline's spline has, at quantiles of the event times; or a list of their times.
            The default is 5. With 2 the baselines are Weibull.
        cluster: the family of each row.

    The other arguments are those of `cox`.

    Returns:
        A fit of log hazard ratios, named like "carrier.male". If no population has a term, its parameters are the log
        baseline hazards at the knots.
    """
    populations = population_names(q)
    formulas = formula_of_each(formula, populations)
    columns = [time, event, entry, *populations]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    table = complete_where_needed(table, formulas)
    exits = read_time(table, time)
    events = read_event(table, event, event_label)
    if_at_zero = "A smooth hazard gives that no chance. If times are completed years, add a half to each."
    table.check(time, (exits == 0) & (events == 1), "has an event at time 0", if_at_zero)
    mixing = read_q(table, populations)
    require_full_rank(mixing, populations)
    terms = read_population_terms(table, formulas, mixing, [time, event])
    rows = MixtureRegressionData(exits, events, mixing, *terms.of_rows(table), read_entry(table, entry, exits))
    _require_events(rows, populations)

    places = _read_knots(knots, rows, table.sample)
    table.sample.require_more_than(len(terms.names) + len(places) * len(populations))
    separating = pd.Series(effective_events(rows, terms.populations, table.sample), populations)
    weakness = weak_separation(separating)
    advice = with_preface(_ADVICE, weakness, _ADVICE)
    problem = Problem(MixtureRegression(terms.populations, places), rows, table.sample, small_sample, advice)
    fit = _fit(problem, terms)
    fit.diagnostics["effective_events"] = separating
    if weakness:
        warn(f"{weakness}The estimates may be biased, and their limits too short.")
    _check_knots(fit, terms)
    return fit


def _require_events(rows: MixtureRegressionData, populations: Sequence[str]) -> None:
    without = [
        name for name, chances in zip(populations, np.asarray(rows.q).T, strict=True) if chances @ rows.event == 0
    ]
    if without:
        raise DataError(f"No row that may belong to {listing(without)} has an event, so it has no hazard to estimate.")


def _at_quantiles(count: int, rows: MixtureRegressionData, sample: Sample) -> Float[np.ndarray, " k"]:
    """Knots at quantiles of the event times. Where ties make some coincide, there are fewer."""
    return np.unique(quantile_knots(rows.time, sample.case_weights * rows.event, count, np))


def _read_knots(knots: int | Numbers, rows: MixtureRegressionData, sample: Sample) -> Float[np.ndarray, " k"]:
    if np.ndim(knots) == 0:
        places = _at_quantiles(whole_number("knots", knots, _FEWEST_KNOTS, _MOST_KNOTS), rows, sample)
        if len(places) < _FEWEST_KNOTS:
            raise DataError("Nearly all the events are at one time, so no smooth hazard fits them. Use mixture.")
        return places
    places = np.unique(read_grid(knots, "knots"))
    last = np.max(rows.time)
    if not _FEWEST_KNOTS <= len(places) <= _MOST_KNOTS or places[0] <= 0 or places[-1] > last:
        raise DataError(
            f"knots must be {_FEWEST_KNOTS} to {_MOST_KNOTS} distinct times, above 0 and no later than the end of "
            f"follow-up at {last:g}, not {listing(places)}."
        )
    return places


def _baseline_names(problem: Problem, terms: PopulationTerms) -> list[str]:
    knots = np.asarray(cast(MixtureRegression, problem.estimator).knots)
    return [f"{name}.log_hazard[{j}]" for j in range(len(knots)) for name in terms.by_population]


def _model_fit(problem: Problem, terms: PopulationTerms, solution: Solution) -> Fit:
    names = [*_baseline_names(problem, terms), *terms.names]
    return problem.fit("Log baseline hazards at the knots, and log hazard ratios", names, solution.nuisance["model"])


def _fit(problem: Problem, terms: PopulationTerms) -> MixtureRegressionFit:
    solution = problem.solve()
    baseline_names = _baseline_names(problem, terms)
    knots = np.asarray(solution.diagnostics["knots"])
    events = problem.sample.count(problem.data.event)
    fit = problem.fit(
        "Censored mixture, proportional hazards within each population",
        terms.names or baseline_names,
        solution,
        MixtureRegressionFit,
        len(baseline_names) + len(terms.names),
        terms=cast(Terms, terms),
        notes=[f"Events: {events}", f"Spline baselines with knots at {', '.join(f'{knot:.4g}' for knot in knots)}"],
        diagnostics={"events": events, "knots": knots, "steps": int(solution.diagnostics["steps"])},
        populations=list(terms.by_population),
        design=terms.without_rows(),
    )
    fit.nuisance["model"] = _model_fit(problem, terms, solution)
    return fit


def _check_knots(fit: MixtureRegressionFit, terms: PopulationTerms) -> None:
    """Fit again with more knots. If the data cannot support that fit, it is no evidence against this one."""
    count = len(fit.diagnostics["knots"])
    more = _at_quantiles(count + MORE_KNOTS, fit.problem.data, fit.problem.sample)
    if len(more) > count:
        finer = dataclasses.replace(
            fit.problem, estimator=MixtureRegression(terms.populations, more), small_sample=False
        )
        solution = finer.solve()
        if solution.converged:
            fits = fit.nuisance["model"], _model_fit(finer, terms, solution)
            fit.diagnostics["moves_with_knots"] = moves_with_knots(*fits, len(terms.names), fit.populations)
            return
    fit.notes.append("The data allow no fit with more knots, so their number was not checked")
