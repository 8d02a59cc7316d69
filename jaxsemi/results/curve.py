"""Fits whose parameters are points on curves."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.errors import check_choice
from jaxsemi.frames.sample import Units
from jaxsemi.results import scales
from jaxsemi.results.fit import Fit, Side, mapped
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
        stepwise: whether it stays level between its times, as a plot then draws it.
    """

    quantity: str = "Survival"
    bounds: tuple[float, float] = (0.0, 1.0)
    span: tuple[float, float] | None = None
    whole_curve_advice: str = "bands(simultaneous=True)"
    stepwise: bool = True

    def _wald_limit(self, restrictions: int) -> tuple[float, str]:
        """Tests of a curve reject more often than Hotelling's law says, and have a safer alternative."""
        most_false = 0.15 if restrictions <= _FEW_TIMES else 0.075
        return most_false, f"Test a few well-spaced times, or use {self.whole_curve_advice} for the whole curve."

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        scale = scales.logit if tuple(self.bounds) == (0, 1) else scales.plain
        return np.array(scale(self.params.to_numpy(), self.se.to_numpy(), critical))

    def _critical_by_curve(self, level: float, side: Side) -> Iterator[tuple[Int[np.ndarray, " t"], Any]]:
        """Each curve has a band of its own."""
        index, cov = self.params.index, self._resolved().cov
        curves = pd.factorize(index.get_level_values(1))[0] if index.nlevels > 1 else np.zeros(len(index), int)
        for curve in range(curves.max() + 1):
            points = np.flatnonzero(curves == curve)
            df = self.df.iloc[points] if isinstance(self.df, pd.Series) else self.df
            yield points, sup_t(cov[np.ix_(points, points)], level, side == "both", df)

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """Not on the logit scale, where a band fails at the first events."""
        margin = np.zeros(len(self.params))
        for points, critical in self._critical_by_curve(level, side):
            margin[points] = critical * self._band_scale(points)
        return np.array(scales.plain(self.params.to_numpy(), margin, 1))

    def _band_scale(self, points: Int[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
        """Where a step curve rests on a few events, its standard error is too small just when it is most wrong."""
        times, units = self.params.index.get_level_values(0)[points], self._units(points)
        return np.maximum(self.se.to_numpy()[points], _LEAST_JUMPS * largest_jump(units, times.to_numpy()))

    def _units(self, points: Int[np.ndarray, " t"]) -> Units:
        return self.problem.sample.units(self._resolved().influence[:, points])

    def conf_int(self, level: float = 0.95, *, side: Side = "both", simultaneous: bool = False) -> pd.DataFrame:
        """Limits within `bounds`, on the logit scale for a probability. A simultaneous band covers one whole curve."""
        return super().conf_int(level, side=side, simultaneous=simultaneous).clip(*self.bounds)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and pointwise intervals."""
        return super().to_frame(level).drop(columns=["z", "t", "pvalue"], errors="ignore")

    def bands(self, level: float = 0.95, *, simultaneous: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or with a simultaneous band for each."""
        return pd.concat([self.params, self.conf_int(level, simultaneous=simultaneous)], axis=1)

    def difference(self, first: Any, second: Any = None) -> "CurveFit":
        """One curve minus another, with limits that allow for their correlation.

        Give the names of two of this fit's curves; or another `CurveFit` at the same times, to be taken from this one.
        """
        if isinstance(first, CurveFit) and second is None:
            from jaxsemi.results.joint import joint  # which builds on this class

            index, title = self._paired_with(first), "the first minus the second"
            both = joint({"first": self, "second": first})
            plus, minus = np.arange(2 * len(index)).reshape(2, -1)
        else:
            places = pd.Series(np.arange(len(self.params)), self.params.index)
            if places.index.nlevels == 1:
                raise ValueError("This fit has one curve. Give another CurveFit to take from it.")
            table = self.wide(places)
            check_choice("first", first, table.columns)
            check_choice("second", second, table.columns.drop(first))
            table = table[[first, second]].dropna().astype(int)
            both, index, title, (plus, minus) = self, table.index, f"{first} minus {second}", table.to_numpy().T
        identity, values, width = np.eye(len(both.params)), both.params.to_numpy(), self.bounds[1] - self.bounds[0]
        quantity = f"Difference in {self.quantity.lower()}"
        return mapped(
            both,
            pd.Series(values[plus] - values[minus], index),
            identity[plus] - identity[minus],
            lambda x: x[plus] - x[minus],
            CurveFit,
            method=f"{quantity}: {title}",
            quantity=quantity,
            bounds=(-width, width),
        )

    def _paired_with(self, other: "CurveFit") -> pd.Index:
        """The points that both have. Two single curves need only the same times, whatever their names."""
        ours, theirs = self.params.index, other.params.index
        times = ours.get_level_values(0)
        if other.quantity == self.quantity and ours.equals(theirs):
            return ours
        if other.quantity == self.quantity and times.is_unique and times.equals(theirs.get_level_values(0)):
            return times
        raise ValueError(
            "The two fits must show one quantity at the same times, on one curve or on curves named alike."
        )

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
    bounds: tuple[float, float] = (0.0, np.inf)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        return np.array(scales.log(self.params.to_numpy(), self.se.to_numpy(), critical))

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """A model's ratio rests on all the events at every time."""
        criticals = np.zeros(len(self.params))
        for points, critical in self._critical_by_curve(level, side):
            criticals[points] = critical
        return self._limits(criticals)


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
