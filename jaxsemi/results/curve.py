"""Fits whose parameters are points on curves."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.limits import check_together
from jaxsemi.errors import check_choice
from jaxsemi.frames.sample import group_rows
from jaxsemi.results import scales
from jaxsemi.results.fit import Fit, Joined, Side, mapped, zero_se_units
from jaxsemi.results.hypothesis import Tolerance
from jaxsemi.results.joint import joint
from jaxsemi.results.simultaneous import sup_t
from jaxsemi.results.uncertainty import Positions
from jaxsemi.results.whole_curve import largest_influence, largest_jump
from jaxsemi.results.zero_se import binomial_limits

# A Wald test is refused when its predicted rate of false rejections is too high. For a curve the prediction, from
# Hotelling's distribution, is too low, and more so with many times. So these limits are stricter than for other fits.
_FEW_TIMES = 5
_FALSE_REJECTIONS_AT_FEW_TIMES = 0.15
_FALSE_REJECTIONS_AT_MANY_TIMES = 0.075
# For a curve with more points than this, a band saves time by leaving out those at which the curve is flat.
_LONG_CURVE = 500
# A band raises each standard error to at least this many jumps of the curve. Nine events would give √9 = 3 jumps.
_LEAST_JUMPS = 3
# A standard error of the logit. A curve that rests on one event has about 1, so a larger one is not binomial noise.
_WIDEST_ON_LOGIT_SCALE = 1.25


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

    can_leave_bounds = False
    """Whether the raw estimates are linear, so that their noise does not shrink as they near 0 or 1."""

    def _wald_tolerance(self, restrictions: int) -> Tolerance:
        advice = f"Test a few well-spaced times, or use {self.whole_curve_advice} for the whole curve."
        if restrictions <= _FEW_TIMES:
            return Tolerance(_FALSE_REJECTIONS_AT_FEW_TIMES, advice)
        return Tolerance(_FALSE_REJECTIONS_AT_MANY_TIMES, advice)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        """A probability gets limits on the logit scale, or exact binomial ones where a few units give an SE of 0."""
        estimate = self.params.to_numpy()
        se = self.se.to_numpy()
        is_probability = tuple(self.bounds) == (0, 1)
        if not is_probability:
            return self._where_trusted(scales.plain(estimate, se, critical))
        widest = _WIDEST_ON_LOGIT_SCALE if self.can_leave_bounds else np.inf
        wald_limits = np.array(scales.logit(estimate, se, critical, widest))
        exact_limits = binomial_limits(estimate, zero_se_units(self), critical)
        return np.where(self._distrusted, exact_limits, wald_limits)

    def _points_by_curve(self) -> list[Positions]:
        index = self.params.index
        if index.nlevels == 1:
            return [np.arange(len(index))]
        curve_codes, _ = pd.factorize(index.get_level_values(1))
        return group_rows(curve_codes)

    def _sup_t(self, points: Positions, level: float, side: Side) -> tuple[Any, Float[np.ndarray, " t"]]:
        """One curve's simultaneous critical value, and the most that one unit moves the curve at each point."""
        is_step = np.ones(len(points), bool)
        if len(points) > _LONG_CURVE:  # a group's curve is flat at the event times of the others
            changes = np.diff([self.params.to_numpy()[points], self.se.to_numpy()[points]])
            is_step[1:] = changes.any(axis=0)
        check_together(is_step.sum(), "simultaneous band")
        at_steps = self._resolved(points[is_step])
        df = self.df.iloc[points] if isinstance(self.df, pd.Series) else self.df
        critical = sup_t(at_steps.cov, level, side == "both", df)
        peaks = largest_influence(self.problem.sample.units(at_steps.influence))
        latest_step = np.cumsum(is_step) - 1
        return critical, peaks[latest_step]

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """A band for each curve. It is symmetric, since one on the logit scale fails at the first events."""
        times = self.params.index.get_level_values(0).to_numpy()
        margin = np.zeros(len(self.params))
        for points in self._points_by_curve():
            critical, peaks = self._sup_t(points, level, side)
            # Where a step curve rests on a few events, its standard error is too small just when it is most wrong.
            least_se = _LEAST_JUMPS * largest_jump(peaks, times[points])
            margin[points] = critical * np.maximum(self.se.to_numpy()[points], least_se)
        estimate = self.params.to_numpy()
        return np.array([estimate - margin, estimate + margin])

    def _joined(self, fits: Mapping[Label, Fit]) -> Joined | None:
        """Curves of one quantity join into a fit of several curves."""
        for fit in fits.values():
            if not isinstance(fit, CurveFit) or fit.quantity != self.quantity or fit.bounds != self.bounds:
                return None
        points = [_joined_point(label, point) for label, fit in fits.items() for point in fit.params.index]
        index = pd.MultiIndex.from_tuples(points, names=[self.params.index.names[0], "curve"])
        kind = RatioCurve if isinstance(self, RatioCurve) else CurveFit
        ends = _ends_by_curve(index, np.concatenate([follow_up_ends(fit) for fit in fits.values()]))
        return Joined(kind, index, {"quantity": self.quantity, "bounds": self.bounds, "diagnostics": ends})

    def _without_model(self) -> tuple[type[Fit], Options]:
        kind = next(kind for kind in (RatioCurve, RiskCurves, CurveFit) if isinstance(self, kind))
        shown = {"quantity": self.quantity, "bounds": self.bounds, "span": self.span, "stepwise": self.stepwise}
        return kind, shown | {"diagnostics": _ends_by_curve(self.params.index, follow_up_ends(self))}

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

        Give the names of two of this fit's curves; or another `CurveFit` at the same times, to subtract from this one.
        """
        if not isinstance(first, CurveFit) or second is not None:
            return difference_of(self, pairs_of(self, first, second))
        index = self._paired_with(first)
        both = joint({"first": self, "second": first})
        assert isinstance(both, CurveFit)
        plus, minus = np.arange(2 * len(index)).reshape(2, -1)
        return difference_of(both, Pairs(index, plus, minus, "the first minus the second"))

    def _paired_with(self, other: "CurveFit") -> pd.Index:
        """The points that both fits have. Two single curves need only the same times, whatever their names."""
        index = self.params.index
        times = index.get_level_values(0)
        if other.quantity == self.quantity and other.bounds == self.bounds:
            if index.equals(other.params.index):
                return index
            if times.is_unique and times.equals(other.params.index.get_level_values(0)):
                return times
        raise ValueError(
            "The two fits must show one quantity at the same times, on one curve or on curves named alike."
        )

    def wide(self, values: pd.Series) -> pd.DataFrame:
        """Values by time and curve, such as `params` or `se`, as a frame of times by curves in their own order."""
        rows, times = values.index.get_level_values(0).factorize()
        columns, curves = values.index.get_level_values(1).factorize()
        table = np.full((len(times), len(curves)), np.nan)
        table[rows, columns] = values
        return pd.DataFrame(table, times.rename(values.index.names[0]), curves.rename(values.index.names[1]))


def follow_up_ends(fit: Fit) -> Float[np.ndarray, " p"]:
    """When the follow-up behind each point's curve ends, or infinity if the fit does not say.

    A fit records one end for all its curves, or one for each group. A group's curves, one a cause, lie together.
    """
    index = fit.params.index
    curve_of_point = np.zeros(len(index), int) if index.nlevels == 1 else pd.factorize(index.get_level_values(1))[0]
    by_group = np.atleast_1d(fit.diagnostics.get("follow_up_ends", np.inf))
    return np.repeat(by_group, (curve_of_point.max() + 1) // len(by_group))[curve_of_point]


def _ends_by_curve(index: pd.Index, ends: Float[np.ndarray, " p"]) -> Options:
    """The diagnostics of a derived fit, from the end of follow-up behind each of its points."""
    if np.isinf(ends).all():
        return {}
    if index.nlevels == 1:
        return {"follow_up_ends": float(ends.min())}
    return {"follow_up_ends": pd.Series(ends).groupby(index.get_level_values(1), sort=False).min()}


def _joined_point(fit_label: Label, point: Label) -> tuple[float, Label]:
    """The time and the curve of a point in a joint fit. A fit's only curve takes the fit's name."""
    if not isinstance(point, tuple):
        return point, fit_label
    time, curve = point[:2]
    return time, f"{fit_label}.{curve}"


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
    positions = fit.wide(pd.Series(np.arange(len(fit.params)), fit.params.index))
    curves = positions.columns
    check_choice("first", first, curves)
    check_choice("second", second, curves.drop(first))
    at_shared_times = positions.iloc[:, [curves.get_loc(first), curves.get_loc(second)]].dropna().astype(int)
    plus, minus = at_shared_times.to_numpy().T
    return Pairs(at_shared_times.index, plus, minus, f"{first} minus {second}")


def difference_of(fit: CurveFit, pairs: Pairs, se: Float[np.ndarray, " t"] | None = None) -> CurveFit:
    """The curve of differences between pairs of points. Give `se` if a closed form has it."""
    index, plus, minus, title = pairs
    values = fit.params.to_numpy()
    identity = sparse.eye_array(len(values), format="csr")
    ends = follow_up_ends(fit)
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
        diagnostics=_ends_by_curve(index, np.minimum(ends[plus], ends[minus])),
    )


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RatioCurve(CurveFit):
    """A hazard ratio over time, whose intervals are symmetric on the log scale."""

    quantity: str = "Hazard ratio"
    bounds: tuple[float, float] = (0.0, np.inf)

    def _limits(self, critical: Float[np.ndarray, " p"]) -> Float[np.ndarray, "2 p"]:
        return self._where_trusted(scales.log(self.params.to_numpy(), self.se.to_numpy(), critical))

    def _band(self, level: float, side: Side) -> Float[np.ndarray, "2 p"]:
        """A ratio rests on all the events at every time, so its band needs no floor under the standard error."""
        critical = np.zeros(len(self.params))
        for points in self._points_by_curve():
            critical[points], _ = self._sup_t(points, level, side)
        return self._limits(critical)


def _made_monotone(curve: pd.Series) -> pd.Series:
    """The nearest curve that rises within [0, 1]."""
    from scipy.optimize import isotonic_regression  # slow to import

    known = curve.dropna().sort_index()
    rising = isotonic_regression(known.to_numpy()).x.clip(0, 1)
    return pd.Series(rising, index=known.index).reindex(curve.index)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class RiskCurves(CurveFit):
    """Cumulative risks by time and curve. The raw estimates need not rise, nor stay in [0, 1]."""

    quantity: str = "Cumulative risk"

    def monotone(self) -> pd.DataFrame:
        """The curves, made to rise within [0, 1] by isotonic regression. Use the raw ones for tests."""
        return self.wide(self.params).apply(_made_monotone)

    def bands(self, level: float = 0.95, *, simultaneous: bool = False, monotone: bool = False) -> pd.DataFrame:
        """The curves with pointwise limits, or a simultaneous band for each; optionally all made monotone."""
        table = super().bands(level, simultaneous=simultaneous)
        if monotone:
            for column in table:
                table[column] = self.wide(table[column]).apply(_made_monotone).to_numpy().ravel()
        return table
