"""Fits whose parameters are points on curves."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.aliases import Label
from jaxsemi.engine.limits import check_together
from jaxsemi.errors import check_choice
from jaxsemi.frames.sample import group_rows
from jaxsemi.results import scales
from jaxsemi.results.fit import Fit, Side, mapped, zero_se_units
from jaxsemi.results.hypothesis import sup_t
from jaxsemi.results.uncertainty import Positions
from jaxsemi.results.whole_curve import largest_influence, largest_jump
from jaxsemi.results.zero_se import binomial_limits

_FEW_TIMES = 5
_LONG_CURVE = 500  # points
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
        estimate = self.params.to_numpy()
        if tuple(self.bounds) != (0, 1):
            return self._where_trusted(scales.plain(estimate, self.se.to_numpy(), critical))
        limits = np.array(scales.logit(estimate, self.se.to_numpy(), critical))
        return np.where(self._distrusted, binomial_limits(estimate, zero_se_units(self), critical), limits)

    def _points_by_curve(self) -> list[Positions]:
        """The points of each curve."""
        index = self.params.index
        if index.nlevels == 1:
            return [np.arange(len(index))]
        return group_rows(pd.factorize(index.get_level_values(1))[0])

    def _sup_t(self, points: Positions, level: float, side: Side) -> tuple[Any, Float[np.ndarray, " t"]]:
        """A curve's critical value, and the most that one unit moves it at each point."""
        moves = np.ones(len(points), bool)
        if len(points) > _LONG_CURVE:  # a group's curve is flat at the event times of the others
            moves[1:] = np.diff([self.params.to_numpy()[points], self.se.to_numpy()[points]]).any(axis=0)
        check_together(moves.sum(), "simultaneous band")
        joint = self._resolved(points[moves])
        df = self.df.iloc[points] if isinstance(self.df, pd.Series) else self.df
        peaks = largest_influence(self.problem.sample.units(joint.influence))
        return sup_t(joint.cov, level, side == "both", df), peaks[np.cumsum(moves) - 1]

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """Not on the logit scale, where a band fails at the first events."""
        times = self.params.index.get_level_values(0).to_numpy()
        margin = np.zeros(len(self.params))
        for points in self._points_by_curve():
            critical, peaks = self._sup_t(points, level, side)
            # Where a step curve rests on a few events, its standard error is too small just when it is most wrong.
            least_se = _LEAST_JUMPS * largest_jump(peaks, times[points])
            margin[points] = critical * np.maximum(self.se.to_numpy()[points], least_se)
        return np.array(scales.plain(self.params.to_numpy(), margin, 1))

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

            index = self._paired_with(first)
            plus, minus = np.arange(2 * len(index)).reshape(2, -1)
            both = joint({"first": self, "second": first})
            return difference_of(both, Pairs(index, plus, minus, "the first minus the second"))  # type: ignore[arg-type]
        return difference_of(self, pairs_of(self, first, second))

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


class Pairs(NamedTuple):
    """The times of a difference, the positions of the two points at each, and what it is called."""

    index: pd.Index
    plus: Int[np.ndarray, " t"]
    minus: Int[np.ndarray, " t"]
    title: str


def pairs_of(fit: CurveFit, first: Label, second: Label) -> Pairs:
    """The points of two of a fit's curves."""
    if fit.params.index.nlevels == 1:
        raise ValueError("This fit has one curve. Give another CurveFit to take from it.")
    table = fit.wide(pd.Series(np.arange(len(fit.params)), fit.params.index))
    check_choice("first", first, table.columns)
    check_choice("second", second, table.columns.drop(first))
    places = table.iloc[:, [table.columns.get_loc(first), table.columns.get_loc(second)]].dropna().astype(int)
    plus, minus = places.to_numpy().T
    return Pairs(places.index, plus, minus, f"{first} minus {second}")


def difference_of(fit: CurveFit, pairs: Pairs, se: Float[np.ndarray, " t"] | None = None) -> CurveFit:
    """Give `se` if a closed form has it."""
    index, plus, minus, title = pairs
    values = fit.params.to_numpy()
    identity = sparse.eye_array(len(values), format="csr")
    width = fit.bounds[1] - fit.bounds[0]
    quantity = f"Difference in {fit.quantity.lower()}"
    return mapped(
        fit,
        pd.Series(values[plus] - values[minus], index),
        identity[plus] - identity[minus],
        lambda x: x[plus] - x[minus],
        CurveFit,
        se,
        method=f"{quantity}: {title}",
        quantity=quantity,
        bounds=(-width, width),
    )


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioCurve(CurveFit):
    """A hazard ratio over time, whose intervals are symmetric on the log scale."""

    quantity: str = "Hazard ratio"
    bounds: tuple[float, float] = (0.0, np.inf)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        return self._where_trusted(scales.log(self.params.to_numpy(), self.se.to_numpy(), critical))

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """A model's ratio rests on all the events at every time."""
        criticals = np.zeros(len(self.params))
        for points in self._points_by_curve():
            criticals[points] = self._sup_t(points, level, side)[0]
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
