"""What users report from a mixture fit."""

import dataclasses
import operator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label
from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import DataError, FitError, suggestion, whole_number
from jaxsemi.extend import CurveFit, Problem, padded_grid
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.sample import Units
from jaxsemi.models.mixture.follow_up import warn_past_follow_up, well_followed_until
from jaxsemi.models.mixture.functionals import Contrast, SurvivalSums
from jaxsemi.results import zero_se
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit, distrust, joint_of, mapped, zero_se_units
from jaxsemi.results.whole_curve import CurveTest, sign_flip_test


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MixtureFit(RiskCurves):
    """A `Fit` of F(t) = P(T ≤ t), indexed by time and population. The raw curves need not rise or stay in [0, 1]."""

    whole_curve_advice: str = "test_equal_curves or bands(simultaneous=True)"

    @property
    def cdf(self) -> pd.DataFrame:
        """F, as times by populations."""
        return self.wide(self.params)

    @property
    def cdf_se(self) -> pd.DataFrame:
        """Its standard errors."""
        return self.wide(self.se)

    @property
    def past_follow_up(self) -> pd.Series:
        """Marks the times that lie past the follow-up of some group."""
        return self.cdf.index.to_series(name="past_follow_up") > self.diagnostics["follow_up_ends"]

    def life_table(self, level: float = 0.95, *, as_text: bool = False) -> pd.DataFrame:
        """A row for each time of the fit, with each population's cumulative risk, `lower` and `upper` side by side.

        `as_text` gives a column for each population, in percent, as papers print it: "56.2 (40.1–71.0)". Like its
        limits, a risk is kept between 0 and 1.
        """
        table = self.to_frame(level)
        risk, lower, upper = (self.wide(table[column].clip(0, 1)) for column in ("estimate", "lower", "upper"))
        if as_text:
            risk, lower, upper = ((100 * each).map("{:.1f}".format) for each in (risk, lower, upper))
            return (risk + " (" + lower + "–" + upper + ")").mask(risk == "nan", "").rename_axis(columns=None)
        parts = {"": risk, " lower": lower, " upper": upper}
        return pd.DataFrame({f"{name}{end}": part[name] for name in risk for end, part in parts.items()})

    def _curves_at(self, times: np.ndarray) -> Any:
        curves: Any = self.problem.estimator
        return dataclasses.replace(curves, times=padded_grid(times))

    def difference(self, first: Label, second: Label = None) -> CurveFit:
        """F of one population minus F of another, by time; or these curves minus those of another fit."""
        if second is None or not self.problem.can_refit:
            return super().difference(first, second)
        times = self.cdf.index
        contrast = Contrast(self._curves_at(times.to_numpy()), indicator(self, first) - indicator(self, second))
        problem: Problem = dataclasses.replace(self.problem, estimator=contrast, outputs=len(times))
        title = f"Difference in cumulative risk: {first} minus {second}"
        gap: CurveFit = problem.fit(
            title,
            times,
            problem.solve(joint=False),
            CurveFit,
            len(self.cdf.columns),
            bounds=(-1, 1),
            quantity="Difference in cumulative risk",
            whole_curve_advice=f"test_equal_curves({first!r}, {second!r}) of the mixture fit",
        )
        distrust(gap, self._zero_se_behind(contrast.coefficients))
        return gap

    def _zero_se_behind(self, contrast: Any) -> Float[np.ndarray, " t"]:
        """At each time, the fewest units behind a standard error of 0 in the populations compared."""
        return zero_se_units(self).reshape(-1, len(contrast))[:, contrast != 0].min(axis=1, initial=np.inf)

    def test_equal_curves(self, first: Label, second: Label, *, flips: int = 1999, seed: int = 0) -> CurveTest:
        """Test that two populations have the same curve, over the times of this fit.

        The statistic is the mean squared standardised difference, and its p-value comes from `flips` random changes of
        the signs of the families' influence values. Times at which a group of q is hardly followed are left out.
        """
        if first == second:
            raise ValueError(f"Name two different populations, not {first!r} twice.")
        flips, seed = whole_number("flips", flips, 19, 1_000_000), whole_number("seed", seed, 0, 2**63 - 1)
        contrast, times = indicator(self, first) - indicator(self, second), self.cdf.index.to_numpy()
        gap, end = self.cdf.to_numpy() @ contrast, well_followed_until(self.problem.data, self.problem.sample)
        if not (used := (times <= end) & np.isfinite(gap)).any():
            raise FitError(
                f"No time of this fit has estimates and lies by {end:g}, while every group of q is followed."
            )
        if not (used := used & np.isinf(self._zero_se_behind(contrast))).any():
            raise FitError(f"There is no test, since at every time a curve has {zero_se.REASON}.")
        return sign_flip_test(gap[used], self._units(contrast, np.flatnonzero(used)), times[used], flips, seed)

    def _units(self, contrast: Float[np.ndarray, " p"], times: Int[np.ndarray, " t"]) -> Units:
        """Each family's influence on a contrast of the curves, at the times in those places."""
        sample = self.problem.sample
        check_joint_size(min(sample.independent_units, self.n), len(times))
        size = max(1, estimates_at_once(self.n) // len(contrast))
        pieces = []
        for some in np.split(times, range(size, len(times), size)):
            points = (len(contrast) * some[:, None] + np.arange(len(contrast))).ravel()
            influence = joint_of(self, points).influence.reshape(self.n, len(some), -1)
            pieces.append(sample.units(influence @ contrast))
        return Units(np.hstack([piece.influence for piece in pieces]), pieces[0].copies)

    def _sums(
        self, title: str, names: Any, times: np.ndarray, by_time: np.ndarray, by_population: np.ndarray,
        given_alive: bool, constant: float = 0.0, **fields: Any,
    ) -> Fit:  # fmt: skip
        warn_past_follow_up(times.max(), self.diagnostics["follow_up_ends"], "this rests on extrapolation")
        curves = self._curves_at(times)
        by_time = np.pad(by_time, ((0, 0), (0, len(curves.times) - len(times))))
        sums = SurvivalSums(curves, by_time, by_population, np.asarray(constant), given_alive)
        problem: Problem = dataclasses.replace(self.problem, estimator=sums, outputs=None)
        return problem.fit(title, names, problem.solve(), parameters=len(by_population), **fields)

    def _steps(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The pieces of [start, stop] on which the curves are flat: a time in each, and its width."""
        observed = np.unique(self.problem.data.time)
        edges = np.concatenate([[start], observed[(observed > start) & (observed < stop)], [stop]])
        return np.append(start, (edges[:-1] + edges[1:]) / 2), np.append(0, np.diff(edges))[None]

    def expected_years(self, start: float, stop: float, *, given_alive: bool = False) -> Fit:
        """Time lived between two ages, in each population: the area under its survival curve.

        It uses the whole curve, not only the times of this fit. `given_alive` conditions on surviving `start`.
        """
        start, stop = _read_span(start, stop)
        names, title = self.cdf.columns, f"Expected time free of the event, from {start:g} to {stop:g}"
        return self._sums(title, names, *self._steps(start, stop), np.eye(len(names)), given_alive)

    def years_lost(
        self, population: Label, start: float, stop: float, *, against: Any, given_alive: bool = False
    ) -> Fit:
        """`expected_years` of `against`, minus that of `population`.

        Args:
            against: another population, or a life table: a Series of survival probabilities (or survivors) by
                age, which is joined by straight lines and taken as known.
        """
        start, stop = _read_span(start, stop)
        steps, mix, constant = self._steps(start, stop), -indicator(self, population), 0.0
        if isinstance(against, pd.Series | dict):
            constant, against = _life_table_years(pd.Series(against), start, stop, given_alive), "the life table"
        else:
            mix = mix + indicator(self, against)
        title = f"Time lost by {population} against {against}, from {start:g} to {stop:g}"
        # Each population's own years show whether its standard error is a 0 that cannot be believed.
        columns = np.column_stack([mix, np.eye(len(mix))[:, mix != 0]])
        sums = self._sums(title, pd.RangeIndex(columns.shape[1]), *steps, columns, given_alive, constant)
        estimate = pd.Series(sums.params.to_numpy()[:1], ["years_lost"])
        lost = mapped(sums, estimate, np.eye(1, len(sums.params)), operator.itemgetter(slice(1)), Fit, method=title)
        distrust(lost, zero_se_units(sums).min(keepdims=True))
        return lost

    def conditional_survival(self, age: float, years: Any) -> CurveFit:
        """P(T > age + k | T > age) in each population, for each k in `years`."""
        age, more = _read_age(age, "age"), read_grid(years, "years")
        names = pd.MultiIndex.from_product([more, self.cdf.columns], names=["years", "population"])
        times, title = np.append(age, age + more), f"Survival for more years, from age {age:g}"
        fit: Any = self._sums(
            title, names, times, np.eye(len(times))[1:], np.eye(len(self.cdf.columns)), True, kind=CurveFit
        )
        return fit


def indicator(fit: MixtureFit, population: Label) -> Float[np.ndarray, " p"]:
    """1 for that population, and 0 for the others."""
    names = fit.params.index.unique(1)
    if population not in names:
        raise ValueError(f"There is no population {population!r}. {suggestion(population, names)}")
    return np.asarray(names == population, float)


def _read_age(age: Any, argument: str) -> float:
    if np.size(age) != 1:
        raise DataError(f"{argument} must be one number, not {age!r}.")
    return read_grid(age, argument).item()


def _read_span(start: Any, stop: Any) -> tuple[float, float]:
    first, last = _read_age(start, "start"), _read_age(stop, "stop")
    if not first < last:
        raise ValueError(f"start must be below stop, but they are {start!r} and {stop!r}.")
    return first, last


def _life_table_years(table: pd.Series, start: float, stop: float, given_alive: bool) -> float:
    ages = read_grid(table.index, "The life table's ages")
    if len(ages) < len(table):
        raise DataError("A life table needs one survival probability per age, but some age is repeated.")
    ages, alive = np.sort(ages), table.to_numpy(float)[np.argsort(ages)]
    if not (alive >= 0).all() or (np.diff(alive) > 0).any():
        raise DataError("A life table needs one survival probability per age, and they must not rise or be empty.")
    if start < ages[0] or stop > ages[-1]:
        raise DataError(f"The life table covers the ages {ages[0]:g} to {ages[-1]:g}, not {start:g} to {stop:g}.")
    if alive[0] > 1 and ages[0] > 0 and not given_alive:
        raise DataError("A life table of survivors must begin at age 0. Otherwise give survival probabilities.")
    grid = np.concatenate([[start], ages[(ages > start) & (ages < stop)], [stop]])
    survival = np.interp(grid, ages, alive / max(alive[0], 1))
    if given_alive and survival[0] == 0:
        raise DataError(f"The life table has no one alive at age {start:g}.")
    return float(np.trapezoid(survival, grid) / (survival[0] if given_alive else 1))
