"""Checks that q separates the populations, that the knots suffice, and that little risk comes before follow-up."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import warn
from jaxsemi.extend import Sample
from jaxsemi.models.mixture.follow_up import NEGLIGIBLE_RISK
from jaxsemi.models.mixture.hazard_regression.estimator import MixtureRegressionData
from jaxsemi.models.mixture.hazard_regression.risks import Points, risks_at
from jaxsemi.models.mixture.hazard_regression.spline import quantile_knots
from jaxsemi.results.fit import Fit, joint_of

FEWEST_EVENTS = 10
"""Of known membership, in effect. With fewer, the shape of the splines does more than q to tell populations apart."""
MORE_KNOTS = 2
"""How many knots the second fit adds."""
_LARGE_MOVE = 1  # standard errors; a bias of that size lowers the coverage of a 95% interval to 83%
_BEYOND_CHANCE = 3  # standard errors of the move itself, since more knots also add noise
_CHECKED_TIMES = 5  # quantiles of the event times, of which the middle three are used


def effective_events(
    data: MixtureRegressionData, populations: Sequence[int], sample: Sample
) -> Float[np.ndarray, " p"]:
    """How many events of known membership would tell as much about each population's level as those observed.

    It is the information on that level in a least-squares fit to the events' rows, with a level and the terms for each
    population. So it is 0 if q is constant, or is determined by the terms.
    """
    failed = np.asarray(data.event) == 1
    q = np.asarray(data.q)[failed]
    x = np.asarray(data.x)[failed]
    events = sample.take(failed)
    weights = events.case_weights * events.effective_size / events.case_weights.sum()
    of_terms = q[:, list(populations)]
    mass = weights @ of_terms**2
    centred = of_terms * (x - weights @ (of_terms**2 * x) / np.where(mass > 0, mass, 1))
    size = np.abs(centred).max(axis=0)
    design = np.sqrt(weights)[:, None] * np.hstack([q, centred / np.where(size > 0, size, 1)])

    def unexplained(k: int) -> float:
        others = np.delete(design, k, axis=1)
        slopes, *_ = np.linalg.lstsq(others, design[:, k])
        return float(np.sum((design[:, k] - others @ slopes) ** 2))

    return np.array([unexplained(k) for k in range(q.shape[1])])


def weak_separation(events: pd.Series) -> str:
    """What to say if the `effective_events` of some population are few; otherwise ""."""
    if events.min() >= FEWEST_EVENTS:
        return ""
    return (
        f"The data hardly separate the populations: they say as much about {events.idxmin()!r} as only "
        f"{events.min():.1f} events would if each row's population were known. q varies too little given the terms, "
        "or there are too few events. "
    )


def _typical_risks(model: Fit, times: Float[np.ndarray, " t"], populations: Sequence[str]) -> Fit:
    """Each population's risk at the mean terms of its members."""
    data = model.problem.data
    weights = model.problem.sample.case_weights
    shares = weights[:, None] * data.q / (weights @ data.q)
    mean_x = (shares[:, list(model.problem.estimator.populations)] * data.x).sum(axis=0)
    mean_offset = (shares * data.offset).sum(axis=0)
    points = Points(times, np.arange(len(populations)), mean_x[None], mean_offset[None])
    labels = [f"the risk of {population} by {time:.4g}" for time in times for population in populations]
    return risks_at(model, points, pd.Index(labels), "Risks")


def warn_of_unseen_risk(model: Fit, populations: Sequence[str], shown: Sequence[str]) -> None:
    """Under late entry, warn if one of the `shown` populations has much of its risk before anyone is followed."""
    data = model.problem.data
    if data.entry is None:
        return
    starts = np.array([data.entry[chances > 0].min() for chances in data.q.T])
    by_start = _typical_risks(model, starts, populations).params.to_numpy().reshape(len(starts), -1)
    for population, start, risk in zip(populations, starts, np.diag(by_start), strict=True):
        if population in shown and risk > NEGLIGIBLE_RISK:
            warn(
                f"Follow-up of {population!r} begins only at {start:.4g}, and its fitted risk by then is {risk:.0%}. "
                "That part of every later risk is extrapolated from the shape of the hazard."
            )


def _numbers(model: Fit, terms: int, populations: Sequence[str]) -> tuple[pd.Series, Float[np.ndarray, "n k"]]:
    """The log hazard ratios, and the risks at each population's mean terms at three times; and their influence."""
    data = model.problem.data
    weights = model.problem.sample.case_weights
    times = np.unique(quantile_knots(data.time, weights * data.event, _CHECKED_TIMES, np)[1:-1])
    risks = _typical_risks(model, times, populations)
    first_ratio = len(model.params) - terms
    influence = np.hstack([joint_of(model).influence[:, first_ratio:], joint_of(risks).influence])
    return pd.concat([model.params.iloc[first_ratio:], risks.params]), influence


def moves_with_knots(model: Fit, finer: Fit, terms: int, populations: Sequence[str]) -> pd.Series:
    """How far the answers move with more knots, in standard errors. It warns of a large move that is no accident."""
    sample = model.problem.sample
    estimates, influence = _numbers(model, terms, populations)
    finer_estimates, finer_influence = _numbers(finer, terms, populations)
    change = finer_estimates - estimates
    moves = change / np.sqrt(np.diag(sample.covariance(influence)))
    se_of_change = np.sqrt(np.diag(sample.covariance(finer_influence - influence)))
    real = moves[(moves.abs() > _LARGE_MOVE) & (change.abs() > _BEYOND_CHANCE * se_of_change)].abs()
    if len(real):
        knots = len(finer.problem.estimator.knots)
        warn(
            f"The answer moves with the number of knots: with {knots}, {real.idxmax()} changes by {real.max():.1f} "
            f"standard errors. The baseline hazards are too stiff for these data. Pass knots={knots}."
        )
    return moves.rename("moves_with_knots")
