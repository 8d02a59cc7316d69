"""Wald tests of linear hypotheses, and critical values for many at once."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import Label
from jaxsemi.engine.limits import check_joint_size, check_together
from jaxsemi.errors import FitError, suggestion
from jaxsemi.frames.sample import Units

_SUP_T_BATCHES = 20
_DROP_IMPLIED = "Drop those that the others imply."


class HypothesisTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"HypothesisTest(statistic={self.statistic:.4f}, df={self.df}, pvalue={self.pvalue:.4g})"

    @classmethod
    def chi_square(cls, statistic: float, df: int) -> "HypothesisTest":
        return cls(float(statistic), df, float(special.chdtrc(df, statistic)) if df else float("nan"))


def is_labelled(values: Any, labels: Iterable[Label] = ()) -> bool:
    """Whether this is a Series whose index says more than its order. 0, 1, 2 does, if those are the `labels`."""
    if not isinstance(values, pd.Series):
        return False
    return not values.index.equals(pd.RangeIndex(len(values))) or set(values.index) == set(labels)


def contrasts(terms: Any, names: pd.Index) -> Float[np.ndarray, "k p"]:
    """A row per restriction, from names, a dict of coefficients by name, or a matrix."""
    labels = list(names)

    def row(item: Any) -> np.ndarray:
        if isinstance(item, Mapping | pd.Series):
            return np.sum([weight * row(name) for name, weight in item.items()], axis=0)
        if isinstance(item, list | np.ndarray):
            if len(item) != len(names):
                raise ValueError(f"A contrast needs {len(names)} numbers, one per parameter, not {len(item)}.")
            return np.asarray(item, float)
        if item not in labels:
            raise ValueError(f"There is no parameter {item!r}. {suggestion(item, names)}")
        return (np.arange(len(names)) == labels.index(item)).astype(float)

    if terms is None:
        check_together(len(names), "test")
        return np.eye(len(names))
    if isinstance(terms, pd.DataFrame):
        terms = [coefficients for _, coefficients in terms.iterrows()]
    elif is_labelled(terms, labels) and terms.dtype.kind in "iuf":
        terms = [terms]
    if isinstance(terms, str | Mapping) or np.isscalar(terms) or (isinstance(terms, tuple) and terms in labels):
        return row(terms)[None]
    items = list(terms)
    if not items:
        raise ValueError("There is nothing to test: the list of terms is empty.")
    is_one_contrast = all(isinstance(item, int | float | np.number) for item in items)
    # Numbers are labels if they can be, but no test names a label twice.
    if is_one_contrast and not (set(items) <= set(labels) and len(set(items)) == len(items)):
        return row(items)[None]
    check_together(len(items), "test")
    check_joint_size(len(names), len(items))
    return np.stack(list(map(row, items)))


def null_values(value: Any, matrix: Float[np.ndarray, "k p"], names: pd.Index) -> Float[np.ndarray, "#k"]:
    """What each restriction is held to. A Series is paired with the parameters by name."""
    if np.ndim(value) and np.shape(value) != (len(matrix),):
        raise ValueError(f"value needs one number, or one for each of {len(matrix)} restrictions.")
    tested = names[np.abs(matrix).argmax(axis=1)]
    are_contrasts = (np.count_nonzero(matrix, axis=1) != 1).any()
    if is_labelled(value, () if are_contrasts else tested):
        if are_contrasts or set(tested) != set(value.index):
            raise ValueError("A Series of values needs the names of the parameters tested. For contrasts, give a list.")
        value = value.loc[tested]
    if not np.isfinite(numbers := np.asarray(value, float)).all():
        raise ValueError(f"value must be finite, not {value!r}.")
    return numbers


def wald(
    gap: Float[np.ndarray, " k"],
    cov: Float[np.ndarray, "k k"],
    residual_df: float | None,
    advice: str = _DROP_IMPLIED,
    hotelling: bool = False,
) -> HypothesisTest:
    """The χ² test that `gap` is 0. With residual degrees of freedom its p-value is from F, or from Hotelling's T²."""
    se = np.sqrt(np.maximum(np.diag(cov), 0))
    if not (se > 0).all() or np.linalg.eigvalsh(correlation := cov / np.outer(se, se))[0] < 1e-12:
        raise FitError(f"The restrictions have a singular covariance. {advice}")
    statistic = float((gap / se) @ np.linalg.solve(correlation, gap / se))
    if residual_df is None:
        return HypothesisTest.chi_square(statistic, len(gap))
    df, factor = _as_f(len(gap), residual_df, hotelling)
    if not df > 0:
        raise FitError(f"{residual_df:.1f} degrees of freedom cannot support {len(gap)} restrictions. {advice}")
    return HypothesisTest(statistic, len(gap), float(special.fdtrc(len(gap), df, statistic / factor)))


def _as_f(k: int, residual_df: float, hotelling: bool) -> tuple[float, float]:
    """The statistic is an F with this denominator df, times this factor."""
    df = residual_df - k + 1 if hotelling else residual_df
    return df, k * residual_df / max(df, 1e-300)


def effective_units(units: Units, cov: Float[np.ndarray, "k k"]) -> float:
    """The degrees of freedom of the Wishart matrix that is as noisy as this sandwich covariance.

    Scaled to be the identity, a Wishart's entries have the total variance k(k + 1)/df, and the sandwich's Σ h² − k/G,
    where h is the leverage of each of G units. For a curve it is about the number of events.
    """
    k, count, se = len(cov), units.copies.sum(), np.sqrt(np.diag(cov))
    scaled = units.influence / se
    leverage = np.sum(scaled * np.linalg.solve(cov / np.outer(se, se), scaled.T).T, axis=1)
    return k * (k + 1) / max(units.copies @ leverage**2 - k / count, k * (k + 1) / count)


def false_rejections(k: int, effective: float, residual_df: float | None, hotelling: bool = False) -> float:
    """How often a 5% Wald test of k true restrictions rejects, if its statistic is Hotelling's T²."""
    critical = special.chdtri(k, 0.05)
    if residual_df is not None:
        df, factor = _as_f(k, residual_df, hotelling)
        critical = factor * special.fdtri(k, df, 0.95)
    left = effective - k + 1
    return float(special.fdtrc(k, left, critical * left / (effective * k))) if left > 0 else 1.0


def sup_t(cov: Float[np.ndarray, "k k"], level: float, two_sided: bool, residual_df: Any) -> Any:
    """The quantile of the largest t statistic under the covariance of the influence values, by fixed draws.

    Parameters with no variance, or a NaN one, have no t statistic and take no part. Where each has its own
    degrees of freedom, each gets its own t quantile at the level that the normal draws call for.
    """
    if np.ndim(residual_df):
        return special.stdtrit(np.asarray(residual_df), special.ndtr(sup_t(cov, level, two_sided, None)))
    varies = np.diag(cov) > 1e-24 * np.nanmax(np.diag(cov), initial=0)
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
