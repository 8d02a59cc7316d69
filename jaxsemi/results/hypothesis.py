"""Wald tests of linear hypotheses, and critical values for many at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import FitError, suggestion

_SUP_T_BATCHES = 20


class HypothesisTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def chi_square(cls, statistic: float, df: int) -> "HypothesisTest":
        return cls(float(statistic), df, float(special.chdtrc(df, statistic)) if df else float("nan"))


def contrasts(terms: Any, names: pd.Index) -> Float[np.ndarray, "k p"]:
    """A row per restriction, from names, a dict of coefficients by name, or a matrix."""

    def row(item: Any) -> np.ndarray:
        if isinstance(item, Mapping):
            return np.sum([weight * row(name) for name, weight in item.items()], axis=0)
        if isinstance(item, list | np.ndarray):
            if len(item) != len(names):
                raise ValueError(f"A contrast needs {len(names)} numbers, one per parameter, not {len(item)}.")
            return np.asarray(item, float)
        if item not in list(names):
            raise ValueError(f"There is no parameter {item!r}. {suggestion(item, names)}")
        return (np.arange(len(names)) == list(names).index(item)).astype(float)

    if terms is None:
        return np.eye(len(names))
    if isinstance(terms, str | Mapping) or np.isscalar(terms) or (isinstance(terms, tuple) and terms in list(names)):
        return row(terms)[None]
    items = list(terms)
    if not items:
        raise ValueError("There is nothing to test: the list of terms is empty.")
    is_one_contrast = all(isinstance(item, int | float | np.number) for item in items)
    return row(items)[None] if is_one_contrast and not set(items) <= set(names) else np.stack(list(map(row, items)))


def wald(gap: Float[np.ndarray, " k"], cov: Float[np.ndarray, "k k"], residual_df: int | None) -> HypothesisTest:
    """The χ² test that `gap` is 0; an F test for its p-value if there are residual degrees of freedom."""
    se = np.sqrt(np.diag(cov))
    if not (se > 0).all() or np.linalg.eigvalsh(correlation := cov / np.outer(se, se))[0] < 1e-12:
        raise FitError("The restrictions have a singular covariance. Drop those that the others imply.")
    statistic = float((gap / se) @ np.linalg.solve(correlation, gap / se))
    if residual_df is None:
        return HypothesisTest.chi_square(statistic, len(gap))
    return HypothesisTest(statistic, len(gap), float(special.fdtrc(len(gap), residual_df, statistic / len(gap))))


def sup_t(cov: Float[np.ndarray, "k k"], level: float, two_sided: bool, residual_df: int | None) -> float:
    """The quantile of the largest t statistic under the covariance of the influence values, by fixed draws."""
    varies = np.diag(cov) > 1e-24 * np.nanmax(np.diag(cov))
    if not varies.any():
        return 0.0
    se = np.sqrt(np.diag(cov)[varies])
    values, vectors = np.linalg.eigh(cov[np.ix_(varies, varies)] / np.outer(se, se))
    # The symmetric root is unique, so rounding error in `cov` cannot change which draws are extreme.
    root, rng, largest = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T, np.random.default_rng(0), []
    for _ in range(_SUP_T_BATCHES):
        draws = rng.standard_normal((2000, len(se))) @ root
        scale = 1 if residual_df is None else np.sqrt(rng.chisquare(residual_df, len(draws)) / residual_df)
        largest.append((np.abs(draws) if two_sided else draws).max(axis=1) / scale)
    return float(np.quantile(largest, level))
