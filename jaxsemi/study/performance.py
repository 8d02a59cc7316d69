"""Performance measures of an estimator over replicates, each with its Monte Carlo standard error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxsemi.errors import check_level
from jaxsemi.study.fits import Fits

MEASURES = ("bias", "emp_sd", "est_se", "rmse", "coverage")
OWN_LIMITS_LEVEL = 0.95
"""The level of the limits that an external estimator gives."""
Values = Float[np.ndarray, " r"]


class _Measure(NamedTuple):
    """A figure over replicates, and its Monte Carlo standard error."""

    value: float
    mcse: float


def _count(fits: Fits) -> int:
    return len(fits["estimate"])


def _column(fits: Fits, name: str) -> Values:
    """NaN if no estimator gives it."""
    return np.asarray(fits[name]) if name in fits else np.full(_count(fits), np.nan)


def _some(fits: Fits, chosen: Bool[np.ndarray, " r"]) -> Fits:
    return fits if chosen.all() else {name: values[chosen] for name, values in fits.items()}


def answered(fits: Fits) -> Bool[np.ndarray, " r"]:
    """A replicate has failed if it lacks an estimate, an interval or a test that the estimator gives in others."""

    def has(name: str) -> Bool[np.ndarray, " r"]:
        return ~np.isnan(_column(fits, name)) if name in fits else np.zeros(_count(fits), bool)

    answers = np.array([has("estimate"), has("se") | has("lower"), has("pvalue")])
    ever_given = answers.any(axis=1)
    return np.asarray(answers.any(axis=0) & answers[ever_given].all(axis=0))


def wald_limits(estimate: Values, se: Values, df: Values | float, level: float) -> Float[np.ndarray, "2 r"]:
    margin = special.stdtrit(df, (1 + level) / 2) * se
    return np.array([estimate - margin, estimate + margin])


def limits(fits: Fits, level: float) -> Float[np.ndarray, "2 r"]:
    """An estimator's own limits where it has them, which are NaN at any other level; and elsewhere Wald's."""
    check_level(level)
    df = _column(fits, "df") if "df" in fits else np.inf
    lower, upper = wald_limits(_column(fits, "estimate"), _column(fits, "se"), df, level)
    return np.array(_own_limits_first(fits, (lower, upper), level))


def _own_limits_first(fits: Fits, wald: tuple[Values, Values], level: float) -> tuple[Values, Values]:
    if "lower" not in fits and "upper" not in fits:
        return wald
    own = np.array([_column(fits, "lower"), _column(fits, "upper")])
    own_at_level = own if np.isclose(level, OWN_LIMITS_LEVEL) else np.nan
    lower, upper = np.where(np.isnan(own), wald, own_at_level)
    return lower, upper


def _deciding_margins(fits: Fits, value: float, level: float) -> Values:
    """Half-widths of intervals that hold `value` just when Wald's do.

    A quantile of t is slow to find. Those of the least and the most degrees of freedom decide most replicates.
    """
    probability = (1 + level) / 2
    se = _column(fits, "se")
    if "df" not in fits or not len(se):
        return special.stdtrit(np.inf, probability) * se
    df = fits["df"]
    narrowest = special.stdtrit(df.max(), probability) * se
    if df.min() == df.max():
        return narrowest
    widest = special.stdtrit(df.min(), probability) * se
    distance = np.abs(fits["estimate"] - value)
    decided = (distance < narrowest) | (distance > widest)
    undecided = ~decided | np.isnan(widest)
    margins = narrowest
    margins[undecided] = special.stdtrit(df[undecided], probability) * se[undecided]
    return margins


def _covers(fits: Fits, value: float, level: float) -> Values:
    """1, 0, or NaN where there is no interval or no value."""
    check_level(level)
    margins = _deciding_margins(fits, value, level)
    lower, upper = _own_limits_first(fits, (fits["estimate"] - margins, fits["estimate"] + margins), level)
    covers = ((lower <= value) & (value <= upper)).astype(float)
    covers[np.isnan(lower) | np.isnan(value)] = np.nan
    return covers


def _average(values: Values) -> float:
    return values.mean() if len(values) else np.nan


def _mean(values: Values) -> _Measure:
    count = len(values)
    mean = _average(values)
    if count < 2:
        return _Measure(mean, np.nan)
    squares = values - mean
    squares *= squares
    return _Measure(mean, np.sqrt(squares.sum() / (count - 1)) / np.sqrt(count))


def _share(flags: Values) -> _Measure:
    share = _average(flags)
    return _Measure(share, np.sqrt(share * (1 - share) / max(len(flags), 1)))


def _standard_deviation(values: Values) -> _Measure:
    """The standard deviation, with the Monte Carlo error that it has in a normal sample."""
    count = len(values)
    sd = _mean(values).mcse * np.sqrt(count)
    return _Measure(sd, sd / np.sqrt(2 * max(count - 1, 1)))


def _root_mean_square(errors: Values) -> _Measure:
    """The root mean square, with its Monte Carlo error by the delta method."""
    mean_square = _mean(errors**2)
    root = np.sqrt(mean_square.value)
    return _Measure(root, mean_square.mcse / (2 * root) if root else 0.0)


def _as_columns(**measures: _Measure) -> dict[str, float]:
    columns = {}
    for name, measure in measures.items():
        columns[name] = measure.value
        columns[f"{name}_mcse"] = measure.mcse
    return columns


def performance(replicates: Fits, truth: float, level: float) -> dict[str, float]:
    """The performance measures of one estimator for one parameter.

    `est_se` is the mean standard error. Failed replicates are only counted.
    """
    fits = _some(replicates, answered(replicates))
    estimate = fits["estimate"]
    errors = estimate - truth
    measures = _as_columns(
        bias=_mean(errors),
        emp_sd=_standard_deviation(estimate),
        est_se=_mean(_column(fits, "se")),
        rmse=_root_mean_square(errors),
        coverage=_share(_covers(fits, truth, level)),
    )
    return {"truth": truth, **measures, "failed": _count(replicates) - _count(fits)}


def rejection(replicates: Fits, null: float, alpha: float) -> dict[str, float]:
    """A test of 0 is the estimator's own where it has one. Any other rejects when the interval misses the null."""
    fits = _some(replicates, answered(replicates))
    rejected = 1 - _covers(fits, null, 1 - alpha)
    if null == 0 and "pvalue" in fits:
        rejected = np.where(np.isnan(fits["pvalue"]), rejected, fits["pvalue"] <= alpha)
    return {**_as_columns(rejection=_share(rejected)), "failed": _count(replicates) - _count(fits)}


def _variance_ratio(estimate: Values, reference: Values) -> _Measure:
    """The variance of `reference` over that of `estimate`.

    Its Monte Carlo error is by the delta method within replicates, since estimates from the same data are correlated.
    """
    if len(estimate) <= 2 or np.ptp(estimate) == 0:
        return _Measure(np.nan, np.nan)
    own_squares = (estimate - estimate.mean()) ** 2
    reference_squares = (reference - reference.mean()) ** 2
    own_variance = own_squares.mean()
    ratio = reference_squares.mean() / own_variance
    influence = (reference_squares - ratio * own_squares) / own_variance
    return _Measure(ratio, _mean(influence).mcse)


def relative_efficiency(estimate: Values, reference: Values) -> dict[str, float]:
    """The reference's variance over the estimator's, on the replicates that both fitted."""
    both = np.isfinite(estimate) & np.isfinite(reference)
    ratio = _variance_ratio(estimate[both], reference[both])
    return {**_as_columns(relative_efficiency=ratio), "pairs": int(both.sum())}
