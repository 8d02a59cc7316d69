"""Performance measures of an estimator over replicates, each with its Monte Carlo standard error."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jaxsemi.aliases import Frame
from jaxsemi.errors import check_level

MEASURES = ("bias", "emp_sd", "est_se", "rmse", "coverage")
LIMITS_LEVEL = 0.95
"""The level of the limits that an external estimator gives."""
Values = Float[np.ndarray, " r"]
Measure = tuple[float, float]


def _column(fits: pd.DataFrame, name: str, absent: float = np.nan) -> Values:
    return fits[name].to_numpy() if name in fits else np.full(len(fits), absent)


def answered(fits: pd.DataFrame) -> Bool[np.ndarray, " r"]:
    """A replicate has failed if it lacks an estimate, an interval or a test that the estimator gives in others."""
    estimate, se, lower, pvalue = (~np.isnan(_column(fits, name)) for name in ("estimate", "se", "lower", "pvalue"))
    given = np.array([estimate, se | lower, pvalue])
    return np.asarray(given.any(axis=0) & given[given.any(axis=1)].all(axis=0))


def wald_limits(estimate: Values, se: Values, df: Frame, level: float) -> Float[np.ndarray, "2 r"]:
    margin = special.stdtrit(df, (1 + level) / 2) * se
    return np.array([estimate - margin, estimate + margin])


def limits(fits: pd.DataFrame, level: float) -> Float[np.ndarray, "2 r"]:
    """An estimator's own limits where it has them, which are NaN at any other level; and elsewhere Wald's."""
    check_level(level)
    own, df = (
        np.array([_column(fits, "lower"), _column(fits, "upper")]),
        fits["df"].to_numpy() if "df" in fits else np.inf,
    )
    wald = wald_limits(_column(fits, "estimate"), _column(fits, "se"), df, level)
    return np.where(np.isnan(own), wald, own if np.isclose(level, LIMITS_LEVEL) else np.nan)


def _covers(fits: pd.DataFrame, value: float, level: float) -> Values:
    """1, 0, or NaN where there is no interval or no value."""
    lower, upper = limits(fits, level)
    return np.where(np.isnan(lower) | np.isnan(value), np.nan, (lower <= value) & (value <= upper))


def _mean(values: Values) -> Measure:
    count = len(values)
    return values.mean() if count else np.nan, values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan


def _share(flags: Values) -> Measure:
    share = _mean(flags)[0]
    return share, np.sqrt(share * (1 - share) / max(len(flags), 1))


def _with_errors(**measures: Measure) -> dict[str, float]:
    return {name + ending: pair[k] for name, pair in measures.items() for k, ending in enumerate(("", "_mcse"))}


def performance(replicates: pd.DataFrame, truth: float, level: float) -> dict[str, float]:
    """Of one estimator and parameter. `est_se` is the mean standard error. Failed replicates are only counted."""
    fits = replicates[answered(replicates)]
    estimate, count = _column(fits, "estimate"), len(fits)
    sd = _mean(estimate)[1] * np.sqrt(count)
    mse, mse_error = _mean((estimate - truth) ** 2)
    measures = _with_errors(
        bias=_mean(estimate - truth),
        emp_sd=(sd, sd / np.sqrt(2 * max(count - 1, 1))),
        est_se=_mean(_column(fits, "se")),
        rmse=(np.sqrt(mse), mse_error / (2 * np.sqrt(mse)) if mse else 0.0),
        coverage=_share(_covers(fits, truth, level)),
    )
    return {"truth": truth, **measures, "failed": len(replicates) - count}


def rejection(replicates: pd.DataFrame, null: float, alpha: float) -> dict[str, float]:
    """A test of 0 is the estimator's own where it has one. Any other rejects when the interval misses the null."""
    fits = replicates[answered(replicates)]
    pvalue = _column(fits, "pvalue") if null == 0 else np.full(len(fits), np.nan)
    rejected = np.where(np.isnan(pvalue), 1 - _covers(fits, null, 1 - alpha), pvalue <= alpha)
    return {**_with_errors(rejection=_share(rejected)), "failed": len(replicates) - len(fits)}


def relative_efficiency(estimate: Values, reference: Values) -> dict[str, float]:
    """The reference's variance over the estimator's, on the replicates that both fitted.

    Its error is by the delta method within replicates, since estimates from the same data are correlated.
    """
    both = np.isfinite(estimate) & np.isfinite(reference)
    ratio: Measure = np.nan, np.nan
    if both.sum() > 2 and np.ptp(estimate[both]) > 0:
        own, theirs = ((values[both] - values[both].mean()) ** 2 for values in (estimate, reference))
        value = theirs.mean() / own.mean()
        ratio = value, _mean((theirs - value * own) / own.mean())[1]
    return {**_with_errors(relative_efficiency=ratio), "pairs": int(both.sum())}
