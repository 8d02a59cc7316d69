"""Fits whose parameters are points on curves."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.frames.sample import Units
from jaxsemi.results.fit import Fit, Side
from jaxsemi.results.hypothesis import sup_t
from jaxsemi.results.whole_curve import largest_jump

_FEW_TIMES = 5
_LEAST_JUMPS = 3  # the standard error of nine events


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CurveFit(Fit):
    """A `Fit` indexed by time, or by time and curve. `cov` and `influence` are computed when first read.

    Attributes:
        quantity: what the curve shows, as a plot's axis names it.
        bounds: the least and greatest values that it can take.
        span: where follow-up begins and ends, if the index holds every step of a survival curve.
        whole_curve_advice: what a refused Wald test of many times tells the user to call instead.
    """

    quantity: str = "Survival"
    bounds: tuple[float, float] = (0.0, 1.0)
    span: tuple[float, float] | None = None
    whole_curve_advice: str = "bands(simultaneous=True)"

    def _wald_limit(self, restrictions: int) -> tuple[float, str]:
        """Tests of a curve reject more often than Hotelling's law says, and have a safer alternative."""
        most_false = 0.15 if restrictions <= _FEW_TIMES else 0.075
        return most_false, f"Test a few well-spaced times, or use {self.whole_curve_advice} for the whole curve."

    def _simultaneous_margin(self, level: float, side: Side) -> pd.Series:
        """Each curve has a band of its own."""
        index, cov, margin = self.params.index, self._resolved().cov, self.se.copy()
        curves = pd.factorize(index.get_level_values(1))[0] if index.nlevels > 1 else np.zeros(len(index), int)
        for curve in range(curves.max() + 1):
            points = np.flatnonzero(curves == curve)
            critical = sup_t(cov[np.ix_(points, points)], level, side == "both", self.df)
            margin.iloc[points] = critical * self._band_scale(points)
        return margin

    def _band_scale(self, points: Int[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
        """Where a step curve rests on a few events, its standard error is too small just when it is most wrong."""
        times, units = self.params.index.get_level_values(0)[points], self._units(points)
        return np.maximum(self.se.to_numpy()[points], _LEAST_JUMPS * largest_jump(units, times.to_numpy()))

    def _units(self, points: Int[np.ndarray, " t"]) -> Units:
        return self.problem.sample.units(self._resolved().influence[:, points])

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        """Wald intervals, cut to the values that the curve can take. A simultaneous band covers one whole curve."""
        return super().conf_int(level, side=side, simultaneous=simultaneous).clip(*self.bounds)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and pointwise intervals."""
        return super().to_frame(level)[["estimate", "se", "lower", "upper"]]

    def bands(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or with a simultaneous band for each."""
        return pd.concat([self.params, self.conf_int(level, simultaneous=simultaneous)], axis=1)

    def wide(self, values: pd.Series) -> pd.DataFrame:
        """Values by time and curve, such as `params` or `se`, as a frame of times by curves in their own order."""
        (rows, times), (columns, curves) = (values.index.get_level_values(level).factorize() for level in (0, 1))
        table = np.full((len(times), len(curves)), np.nan)
        table[rows, columns] = values
        return pd.DataFrame(table, times.rename(values.index.names[0]), curves.rename(values.index.names[1]))


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioCurve(CurveFit):
    """A hazard ratio over time, whose intervals are symmetric on the log scale."""

    quantity: str = "Hazard ratio"

    def _band_scale(self, points: Int[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
        """A model's ratio rests on all the events at every time."""
        return self.se.to_numpy()[points]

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

    quantity: str = "Cumulative risk"

    def monotone(self) -> pd.DataFrame:
        """The curves, made to rise within [0, 1] by isotonic regression. Use the raw ones for tests."""
        return self.wide(self.params).apply(_projected)

    def bands(self, level: float = 0.95, *, simultaneous: bool = False, monotone: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or a simultaneous band for each; optionally all made monotone."""
        table = super().bands(level, simultaneous=simultaneous)
        return table.apply(lambda column: self.wide(column).apply(_projected).to_numpy().ravel()) if monotone else table
