"""Performance measures of an estimator over replicates, each with its Monte Carlo standard error."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import check_level

MEASURES = ("bias", "emp_sd", "est_se", "rmse", "coverage")


def performance(
    estimate: Float[np.ndarray, " r"], se: Float[np.ndarray, " r"], truth: float, level: float, df: Any = np.inf
) -> dict[str, float]:
    """`est_se` is the mean standard error. Failed replicates, which are NaN, are only counted."""
    check_level(level)
    fitted = np.isfinite(estimate)
    critical = special.stdtrit(np.broadcast_to(df, fitted.shape)[fitted], (1 + level) / 2)
    estimate, se, count = estimate[fitted], se[fitted], int(fitted.sum())

    def mean(values: np.ndarray) -> tuple[float, float]:
        return values.mean() if count else np.nan, values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan

    error = estimate - truth
    sd = mean(estimate)[1] * np.sqrt(count)
    mse, mse_error = mean(error**2)
    coverage = mean(np.abs(error) <= critical * se)[0] if np.isfinite(truth) else np.nan
    pairs = [
        mean(error),
        (sd, sd / np.sqrt(2 * max(count - 1, 1))),
        mean(se),
        (np.sqrt(mse), mse_error / (2 * np.sqrt(mse)) if mse else 0.0),
        (coverage, np.sqrt(coverage * (1 - coverage) / max(count, 1))),
    ]
    row = {"truth": truth}
    for measure, (value, mcse) in zip(MEASURES, pairs, strict=True):
        row |= {measure: value, f"{measure}_mcse": mcse}
    return row | {"failed": len(fitted) - count}
