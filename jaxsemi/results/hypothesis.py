"""Wald tests, and whether the data are enough to support one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import FitError
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.units import Units
from jaxsemi.results.uncertainty import Joint

_DROP_IMPLIED = "Drop those that the others imply."
_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix; a smaller one is rounding error, and the matrix is singular
_NOMINAL_LEVEL = 0.05  # at which a test's true rate of rejection is judged


class HypothesisTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        return f"HypothesisTest(statistic={self.statistic:.4f}, df={self.df}, pvalue={self.pvalue:.4g})"

    @classmethod
    def chi_square(cls, statistic: float, df: int) -> "HypothesisTest":
        pvalue = special.chdtrc(df, statistic) if df else np.nan
        return cls(float(statistic), df, float(pvalue))


class Tolerance(NamedTuple):
    """The most that a 5% Wald test may reject of true hypotheses, and what to tell a user whose test rejects more."""

    false_rejections: float
    advice: str


def wald(
    gap: Float[np.ndarray, " k"],
    cov: Float[np.ndarray, "k k"],
    residual_df: float | None,
    advice: str = _DROP_IMPLIED,
    hotelling: bool = False,
) -> HypothesisTest:
    """The χ² test that `gap` is 0. With residual degrees of freedom its p-value is from F, or from Hotelling's T²."""
    restrictions = len(gap)
    se = np.sqrt(np.maximum(np.diag(cov), 0))
    singular = FitError(f"The restrictions have a singular covariance. {advice}")
    if not (se > 0).all():
        raise singular
    correlation = cov / np.outer(se, se)
    if np.linalg.eigvalsh(correlation)[0] < _LEAST_EIGENVALUE:
        raise singular
    z = gap / se
    statistic = float(z @ np.linalg.solve(correlation, z))
    if residual_df is None:
        return HypothesisTest.chi_square(statistic, restrictions)
    denominator_df, factor = _f_law(restrictions, residual_df, hotelling)
    if not denominator_df > 0:
        raise FitError(f"{residual_df:.1f} degrees of freedom cannot support {restrictions} restrictions. {advice}")
    pvalue = special.fdtrc(restrictions, denominator_df, statistic / factor)
    return HypothesisTest(statistic, restrictions, float(pvalue))


def supported_wald_test(
    gap: Float[np.ndarray, " k"],
    contrasts: Float[np.ndarray, "k p"],
    joint: Joint,
    sample: Sample,
    residual_df: float | None,
    tolerance: Tolerance,
) -> HypothesisTest:
    """The Wald test that some contrasts' `gap` is 0, refused if their sandwich covariance is too noisy to invert."""
    cov = contrasts @ joint.cov @ contrasts.T
    by_leverage = joint.freedom is not None
    if joint.freedom is not None and (np.diag(cov) > 0).all():
        residual_df = joint.freedom.df_together(contrasts, cov)
    test = wald(gap, cov, residual_df, tolerance.advice, hotelling=by_leverage)

    units = sample.units(joint.influence @ contrasts.T)
    # The noise is judged on the covariance that the influence values themselves give, before any leverage rule.
    uncorrected = (units.influence.T * units.copies) @ units.influence if by_leverage else cov
    effective = effective_units(units, uncorrected)
    rate = false_rejections(test.df, effective, residual_df, hotelling=by_leverage)
    if rate > tolerance.false_rejections:
        raise FitError(
            f"The covariance of these {test.df} restrictions rests in effect on {effective:.0f} independent rows, "
            f"events or clusters. With so few, a 5% Wald test rejects roughly {rate:.0%} of true hypotheses. "
            + tolerance.advice
        )
    return test


def _f_law(restrictions: int, residual_df: float, hotelling: bool) -> tuple[float, float]:
    """The Wald statistic is a multiple of an F variable. Return that F's denominator df, and the multiple."""
    denominator_df = residual_df - restrictions + 1 if hotelling else residual_df
    if not denominator_df > 0:
        return denominator_df, np.inf
    return denominator_df, restrictions * residual_df / denominator_df


def effective_units(units: Units, cov: Float[np.ndarray, "k k"]) -> float:
    """The degrees of freedom of the Wishart matrix that is as noisy as this sandwich covariance.

    Scaled to be the identity, a Wishart's entries have the total variance k(k + 1)/df, and the sandwich's Σ h² − k/G,
    where h is the leverage of each of G units. For a curve the answer is about the number of events.
    """
    k = len(cov)
    G = units.copies.sum()
    se = np.sqrt(np.diag(cov))
    scaled = units.influence / se
    h = np.sum(scaled * np.linalg.solve(cov / np.outer(se, se), scaled.T).T, axis=1)
    noise = units.copies @ h**2 - k / G
    least_noise = k * (k + 1) / G  # since there cannot be more effective units than units
    return k * (k + 1) / max(noise, least_noise)


def false_rejections(restrictions: int, effective: float, residual_df: float | None, hotelling: bool = False) -> float:
    """How often a 5% Wald test of true restrictions rejects, if its statistic is Hotelling's T² on `effective` df."""
    if residual_df is None:
        critical = special.chdtri(restrictions, _NOMINAL_LEVEL)
    else:
        denominator_df, factor = _f_law(restrictions, residual_df, hotelling)
        critical = factor * special.fdtri(restrictions, denominator_df, 1 - _NOMINAL_LEVEL)
    true_df, true_factor = _f_law(restrictions, effective, hotelling=True)
    if not true_df > 0:
        return 1.0
    return float(special.fdtrc(restrictions, true_df, critical / true_factor))
