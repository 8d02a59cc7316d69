"""Critical values for intervals that all hold at once: the sup-t band (Montiel Olea and Plagborg-Møller 2019)."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

# 40,000 draws in all put a 95% quantile within about 0.01. They come in batches to bound the memory of a long curve.
_BATCHES = 20
_DRAWS_PER_BATCH = 2000
_NEGLIGIBLE_VARIANCE = 1e-24  # as a share of the largest: a standard error of 1e-12 of it is rounding error


def sup_t(
    cov: Float[np.ndarray, "k k"], level: float, two_sided: bool, residual_df: float | pd.Series | None
) -> float | Float[np.ndarray, " k"]:
    """The quantile of the largest t statistic under `cov`. The draws are fixed, so one call has one answer.

    Where each parameter has its own degrees of freedom, each gets its own t quantile, at the pointwise level that the
    normal draws call for.
    """
    if not isinstance(residual_df, pd.Series):
        return _quantile_of_largest(cov, level, two_sided, residual_df)
    pointwise_level = special.ndtr(_quantile_of_largest(cov, level, two_sided, None))
    return special.stdtrit(residual_df.to_numpy(), pointwise_level)


def _quantile_of_largest(cov: Float[np.ndarray, "k k"], level: float, two_sided: bool, df: float | None) -> float:
    # A parameter with no variance, or a NaN one, has no t statistic and takes no part.
    variances = np.diag(cov)
    varies = variances > _NEGLIGIBLE_VARIANCE * np.nanmax(variances, initial=0)
    if not varies.any():
        return 0.0
    se = np.sqrt(variances[varies])
    root = _symmetric_root(cov[np.ix_(varies, varies)] / np.outer(se, se))
    rng = np.random.default_rng(0)
    maxima = []
    for _ in range(_BATCHES):
        z = rng.standard_normal((_DRAWS_PER_BATCH, len(se))) @ root
        largest = np.abs(z).max(axis=1) if two_sided else z.max(axis=1)
        if df is not None:
            largest /= np.sqrt(rng.chisquare(df, _DRAWS_PER_BATCH) / df)
        maxima.append(largest)
    return float(np.quantile(maxima, level))


def _symmetric_root(correlation: Float[np.ndarray, "k k"]) -> Float[np.ndarray, "k k"]:
    """This root is unique, unlike the eigenvectors, so rounding error cannot change which draws are extreme."""
    values, vectors = np.linalg.eigh(correlation)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
