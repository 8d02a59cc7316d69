"""Fits whose parameters are points on curves."""

import dataclasses

import numpy as np
import pandas as pd

from jaxsemi.results.fit import Fit, Side
from jaxsemi.results.hypothesis import sup_t


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CurveFit(Fit):
    """A `Fit` indexed by time, or by time and curve. `cov` and `influence` are computed when first read."""

    _range: tuple[float, float] = (0.0, 1.0)
    _quantity: str = "Survival"
    _span: tuple[float, float] | None = None
    """Where follow-up begins and ends, if the index holds every step of a survival curve."""

    def _simultaneous_value(self, level: float, side: Side) -> np.ndarray:
        """Each curve has a band of its own."""
        index, cov = self.params.index, self._resolved().cov
        curves = pd.factorize(index.get_level_values(1))[0] if index.nlevels > 1 else np.zeros(len(index), int)
        members = (np.flatnonzero(curves == curve) for curve in range(curves.max() + 1))
        return np.array([sup_t(cov[np.ix_(each, each)], level, side == "both", self.df) for each in members])[curves]

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        """Wald intervals, cut to the values that the curve can take. A simultaneous band covers one whole curve."""
        return super().conf_int(level, side=side, simultaneous=simultaneous).clip(*self._range)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and pointwise intervals."""
        return super().to_frame(level)[["estimate", "se", "lower", "upper"]]

    def bands(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or with a simultaneous band for each."""
        return pd.concat([self.params, self.conf_int(level, simultaneous=simultaneous)], axis=1)

    def _wide(self, values: pd.Series) -> pd.DataFrame:
        """Times by curves, both in their original order."""
        times, curves = (values.index.unique(level) for level in (0, 1))
        return pd.DataFrame(values.to_numpy().reshape(len(times), -1), index=times, columns=curves)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioCurve(CurveFit):
    """A hazard ratio over time, whose intervals are symmetric on the log scale."""

    _quantity: str = "Hazard ratio"

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        limits = Fit.conf_int(self, level, side=side, simultaneous=simultaneous)
        return np.exp(limits.div(self.params, axis=0) - 1).mul(self.params, axis=0)


def _projected(curve: pd.Series) -> pd.Series:
    """The nearest curve that rises within [0, 1]."""
    from scipy.optimize import isotonic_regression  # slow to import

    known = curve.dropna().sort_index()
    return pd.Series(isotonic_regression(known.to_numpy()).x.clip(0, 1), index=known.index).reindex(curve.index)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RiskCurves(CurveFit):
    """Cumulative risks by time and curve. The raw estimates need not rise, nor stay in [0, 1]."""

    _quantity: str = "Cumulative risk"

    def monotone(self) -> pd.DataFrame:
        """The curves, made to rise within [0, 1] by isotonic regression. Use the raw ones for tests."""
        return self._wide(self.params).apply(_projected)

    def bands(self, level: float = 0.95, *, simultaneous: bool = False, monotone: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or a simultaneous band for each; optionally all made monotone."""
        table = super().bands(level, simultaneous=simultaneous)
        return (
            table.apply(lambda column: self._wide(column).apply(_projected).to_numpy().ravel()) if monotone else table
        )
