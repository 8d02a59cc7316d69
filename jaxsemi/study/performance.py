"""Performance measures of an estimator over replicates, each with its Monte Carlo standard error."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxsemi.errors import check_level

MEASURES = ("bias", "emp_sd", "est_se", "rmse", "coverage")
OWN_LIMITS_LEVEL = 0.95
"""The level of the limits that an external estimator gives."""
Values = Float[np.ndarray, " r"]


class _Measure(NamedTuple):
    """A figure over replicates, and its Monte Carlo standard error."""

    value: float
    mcse: float


def _column(fits: pd.DataFrame, name: str) -> Values:
    """NaN if no estimator gives it."""
    return fits[name].to_numpy() if name in fits else np.full(len(fits), np.nan)


def answered(fits: pd.DataFrame) -> Bool[np.ndarray, " r"]:
    """A replicate has failed if it lacks an estimate, an interval or a test that the estimator gives in others."""

    def has(name: str) -> Bool[np.ndarray, " r"]:
        return ~np.isnan(_column(fits, name))

    answers = np.array([has("estimate"), has("se") | has("lower"), has("pvalue")])
    ever_given = answers.any(axis=1)
    return np.asarray(answers.any(axis=0) & answers[ever_given].all(axis=0))


def wald_limits(estimate: Values, se: Values, df: Values | float, level: float) -> Float[np.ndarray, "2 r"]:
    margin = special.stdtrit(df, (1 + level) / 2) * se
    return np.array([estimate - margin, estimate + margin])


def limits(fits: pd.DataFrame, level: float) -> Float[np.ndarray, "2 r"]:
    """An estimator's own limits where it has them, which are NaN at any other level; and elsewhere Wald's."""
    check_level(level)
    df = fits["df"].to_numpy() if "df" in fits else np.inf
    wald = wald_limits(_column(fits, "estimate"), _column(fits, "se"), df, level)
    own = np.array([_column(fits, "lower"), _column(fits, "upper")])
    own_at_level = own if np.isclose(level, OWN_LIMITS_LEVEL) else np.nan
    return np.where(np.isnan(own), wald, own_at_level)


def _covers(fits: pd.DataFrame, value: float, level: float) -> Values:
    """1, 0, or NaN where there is no interval or no value."""
    lower, upper = limits(fits, level)
    return np.where(np.isnan(lower) | np.isnan(value), np.nan, (lower <= value) & (value <= upper))


def _mean(values: Values) -> _Measure:
    count = len(values)
    mean = values.mean() if count > 0 else np.nan
    mcse = values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return _Measure(mean, mcse)


def _share(flags: Values) -> _Measure:
    share = _mean(flags).value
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


def performance(replicates: pd.DataFrame, truth: float, level: float) -> dict[str, float]:
    """The performance measures of one estimator for one parameter.

    `est_se` is the mean standard error. Failed replicates are only counted.
    """
    fits = replicates[answered(replicates)]
    estimate = _column(fits, "estimate")
    measures = _as_columns(
        bias=_mean(estimate - truth),
        emp_sd=_standard_deviation(estimate),
        est_se=_mean(_column(fits, "se")),
        rmse=_root_mean_square(estimate - truth),
        coverage=_share(_covers(fits, truth, level)),
    )
    return {"truth": truth, **measures, "failed": len(replicates) - len(fits)}


def rejection(replicates: pd.DataFrame, null: float, alpha: float) -> dict[str, float]:
    """A test of 0 is the estimator's own where it has one. Any other rejects when the interval misses the null."""
    fits = replicates[answered(replicates)]
    pvalue = _column(fits, "pvalue") if null == 0 else np.full(len(fits), np.nan)
    interval_misses = 1 - _covers(fits, null, 1 - alpha)
    rejected = np.where(np.isnan(pvalue), interval_misses, pvalue <= alpha)
    return {**_as_columns(rejection=_share(rejected)), "failed": len(replicates) - len(fits)}


def _variance_ratio(estimate: Values, reference: Values) -> _Measure:
    """The variance of `reference` over that of `estimate`.

    Its Monte Carlo error is by the delta method within replicates, since estimates from the same data are correlated.
    """
    if len(estimate) <= 2 or np.ptp(estimate) == 0:
        return _Measure(np.nan, np.nan)
    own_squares = (estimate - estimate.mean()) ** 2
    reference_squares = (reference - reference.mean()) ** 2
    ratio = reference_squares.mean() / own_squares.mean()
    influence = (reference_squares - ratio * own_squares) / own_squares.mean()
    return _Measure(ratio, _mean(influence).mcse)


def relative_efficiency(estimate: Values, reference: Values) -> dict[str, float]:
    """The reference's variance over the estimator's, on the replicates that both fitted."""
    both = np.isfinite(estimate) & np.isfinite(reference)
    ratio = _variance_ratio(estimate[both], reference[both])
    return {**_as_columns(relative_efficiency=ratio), "pairs": int(both.sum())}
