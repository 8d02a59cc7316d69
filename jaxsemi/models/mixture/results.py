"""What users report from a mixture fit."""

import dataclasses
import operator
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label, Numbers
from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import DataError, FitError, suggestion, whole_number
from jaxsemi.extend import CurveFit, Problem, padded_grid
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.units import Units
from jaxsemi.models.mixture.estimators import Mixture
from jaxsemi.models.mixture.follow_up import warn_past_follow_up, well_followed_until
from jaxsemi.models.mixture.functionals import Contrast, SurvivalSums
from jaxsemi.models.mixture.life_tables import years_lived
from jaxsemi.models.mixture.resampling import LARGEST_SEED, RESAMPLED, ResampledMixture
from jaxsemi.results import zero_se
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit, distrust, joint_of, mapped, zero_se_units
from jaxsemi.results.whole_curve import CurveTest, sign_flip_test

Result = TypeVar("Result", bound=Fit)

FEWEST_DRAWS = 19
"""With fewer random draws, a Monte Carlo p-value cannot reach 0.05."""
_MOST_FLIPS = 1_000_000  # bounds the work; these give a p-value near 0.05 to about 0.0002


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MixtureFit(RiskCurves):
    """A `Fit` of F(t) = P(T ≤ t), indexed by time and population. The raw curves need not rise or stay in [0, 1]."""

    whole_curve_advice: str = "test_equal_curves or bands(simultaneous=True)"

    can_leave_bounds = True

    @property
    def cdf(self) -> pd.DataFrame:
        """F, as times by populations."""
        return self.wide(self.params)

    @property
    def cdf_se(self) -> pd.DataFrame:
        """The standard errors of `cdf`."""
        return self.wide(self.se)

    @property
    def past_follow_up(self) -> pd.Series:
        """Marks the times that lie past the follow-up of some group."""
        return self.cdf.index.to_series(name="past_follow_up") > self.diagnostics["follow_up_ends"]

    def life_table(self, level: float = 0.95, *, as_text: bool = False) -> pd.DataFrame:
        """A row for each time of the fit, with each population's cumulative risk, `lower` and `upper` side by side.

        `as_text` gives a column for each population, in percent, as papers print it: "56.2 (40.1–71.0)". Like its
        limits, a risk is kept between 0 and 1. The last column, `past_follow_up`, marks the rows at which some group
        of q is no longer followed. In the table of numbers it is 0 or 1, so that a row stays numeric.
        """
        table = self.to_frame(level)
        risk, lower, upper = (self.wide(table[column].clip(0, 1)) for column in ("estimate", "lower", "upper"))
        if as_text:
            text = _percent(risk) + " (" + _percent(lower) + "–" + _percent(upper) + ")"
            return text.mask(risk.isna(), "").rename_axis(columns=None).assign(past_follow_up=self.past_follow_up)
        columns: dict[str, pd.Series] = {}
        for name in risk:
            columns |= {f"{name}": risk[name], f"{name} lower": lower[name], f"{name} upper": upper[name]}
        return pd.DataFrame(columns).assign(past_follow_up=self.past_follow_up.astype(int))

    def _curves_at(self, times: Float[np.ndarray, " t"]) -> Mixture | ResampledMixture:
        """This fit's estimator, at other times."""
        estimator = cast(Mixture | ResampledMixture, self.problem.estimator)
        return dataclasses.replace(estimator, times=padded_grid(times))

    def difference(self, first: Label, second: Label = None) -> CurveFit:
        """F of one population minus F of another, by time; or these curves minus those of another fit."""
        # The fit's covariance gives the same answer as a refit, unless it comes from a resampling method's bootstrap.
        by_covariance = not self.problem.can_refit and self.diagnostics["method"] not in RESAMPLED
        if second is None or by_covariance:
            return super().difference(first, second)
        times = self.cdf.index
        coefficients = indicator(self, first) - indicator(self, second)
        contrast = Contrast(self._curves_at(times.to_numpy()), coefficients)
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
        distrust(gap, self._zero_se_behind(coefficients))
        return gap

    def _zero_se_behind(self, contrast: Float[np.ndarray, " p"]) -> Float[np.ndarray, " t"]:
        """At each time, the fewest units behind a standard error of 0 in the populations compared."""
        return zero_se_units(self).reshape(-1, len(contrast))[:, contrast != 0].min(axis=1, initial=np.inf)

    def test_equal_curves(self, first: Label, second: Label, *, flips: int = 1999, seed: int = 0) -> CurveTest:
        """Test that two populations have the same curve, over the times of this fit.

        The statistic is the mean squared standardised difference, and its p-value comes from `flips` random changes of
        the signs of the families' influence values. Times at which a group of q is hardly followed are left out.
        """
        if first == second:
            raise ValueError(f"Name two different populations, not {first!r} twice.")
        flips = whole_number("flips", flips, FEWEST_DRAWS, _MOST_FLIPS)
        seed = whole_number("seed", seed, 0, LARGEST_SEED)
        contrast = indicator(self, first) - indicator(self, second)
        times = self.cdf.index.to_numpy()
        gap = self.cdf.to_numpy() @ contrast

        end = well_followed_until(self.problem.data, self.problem.sample)
        followed = (times <= end) & np.isfinite(gap)
        if not followed.any():
            raise FitError(
                f"No time of this fit has estimates and lies by {end:g}, while every group of q is followed."
            )
        used = followed & np.isinf(self._zero_se_behind(contrast))
        if not used.any():
            raise FitError(f"There is no test, since at every time a curve has {zero_se.REASON}.")
        return sign_flip_test(gap[used], self._units(contrast, np.flatnonzero(used)), times[used], flips, seed)

    def _units(self, contrast: Float[np.ndarray, " p"], places: Int[np.ndarray, " t"]) -> Units:
        """Each family's influence on a contrast of the curves, at the times in those `places`."""
        sample = self.problem.sample
        check_joint_size(min(sample.independent_units, self.n), len(places))
        populations = len(contrast)
        times_at_once = max(1, estimates_at_once(self.n) // populations)
        pieces = []
        for some in np.split(places, range(times_at_once, len(places), times_at_once)):
            points = (populations * some[:, None] + np.arange(populations)).ravel()
            influence = joint_of(self, points).influence.reshape(self.n, len(some), -1)
            pieces.append(sample.units(influence @ contrast))
        return Units(np.hstack([piece.influence for piece in pieces]), pieces[0].copies)

    def _survival_sums(
        self,
        kind: type[Result],
        title: str,
        names: pd.Index,
        *,
        times: Float[np.ndarray, " t"],
        by_time: Float[np.ndarray, "k t"],
        by_population: Float[np.ndarray, "p r"],
        given_alive: bool,
        constant: float = 0.0,
    ) -> Result:
        """The fit of `SurvivalSums` of the curves at `times`."""
        warn_past_follow_up(times.max(), self.diagnostics["follow_up_ends"], "this rests on extrapolation")
        curves = self._curves_at(times)
        padded_by_time = np.pad(by_time, ((0, 0), (0, np.size(curves.times) - len(times))))
        sums = SurvivalSums(curves, padded_by_time, by_population, np.asarray(constant), given_alive)
        problem = dataclasses.replace(self.problem, estimator=sums, outputs=None)
        return problem.fit(title, names, problem.solve(), kind, parameters=len(by_population))

    def _flat_pieces(self, start: float, stop: float) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, "1 t"]]:
        """A time in each piece of [start, stop] on which the curves are flat, and the pieces' widths.

        `start` itself comes first, with a width of 0, for conditioning on.
        """
        observed = np.unique(self.problem.data.time)
        edges = np.concatenate([[start], observed[(observed > start) & (observed < stop)], [stop]])
        middles = (edges[:-1] + edges[1:]) / 2
        return np.append(start, middles), np.append(0, np.diff(edges))[None]

    def expected_years(self, start: float, stop: float, *, given_alive: bool = False) -> Fit:
        """Time lived between two ages, in each population: the area under its survival curve.

        It uses the whole curve, not only the times of this fit. `given_alive` conditions on surviving `start`.
        """
        start, stop = _read_span(start, stop)
        times, widths = self._flat_pieces(start, stop)
        return self._survival_sums(
            Fit,
            f"Expected time free of the event, from {start:g} to {stop:g}",
            self.cdf.columns,
            times=times,
            by_time=widths,
            by_population=np.eye(len(self.cdf.columns)),
            given_alive=given_alive,
        )

    def years_lost(
        self, population: Label, start: float, stop: float, *, against: Label, given_alive: bool = False
    ) -> Fit:
        """`expected_years` of `against`, minus that of `population`.

        Args:
            against: another population, or a life table: a Series of survival probabilities (or survivors) by
                age, which is joined by straight lines and taken as known.
        """
        start, stop = _read_span(start, stop)
        contrast = -indicator(self, population)
        if isinstance(against, pd.Series | dict):
            reference = "the life table"
            known_years = years_lived(pd.Series(against), start, stop, given_alive)
        else:
            reference = against
            known_years = 0.0
            contrast = contrast + indicator(self, against)
        title = f"Time lost by {population} against {reference}, from {start:g} to {stop:g}"
        # Each population's own years are fitted too. They show if its standard error is a 0 not to be believed.
        by_population = np.column_stack([contrast, np.eye(len(contrast))[:, contrast != 0]])
        times, widths = self._flat_pieces(start, stop)
        sums = self._survival_sums(
            Fit,
            title,
            pd.RangeIndex(by_population.shape[1]),
            times=times,
            by_time=widths,
            by_population=by_population,
            given_alive=given_alive,
            constant=known_years,
        )
        estimate = pd.Series(sums.params.to_numpy()[:1], ["years_lost"])
        lost = mapped(sums, estimate, np.eye(1, len(sums.params)), operator.itemgetter(slice(1)), Fit, method=title)
        distrust(lost, zero_se_units(sums).min(keepdims=True))
        return lost

    def conditional_survival(self, age: float, years: Numbers) -> CurveFit:
        """P(T > age + k | T > age) in each population, for each k in `years`."""
        age = _read_age(age, "age")
        more_years = read_grid(years, "years")
        times = np.append(age, age + more_years)
        return self._survival_sums(
            CurveFit,
            f"Survival for more years, from age {age:g}",
            pd.MultiIndex.from_product([more_years, self.cdf.columns], names=["years", "population"]),
            times=times,
            by_time=np.eye(len(times))[1:],
            by_population=np.eye(len(self.cdf.columns)),
            given_alive=True,
        )


def _percent(chances: pd.DataFrame) -> pd.DataFrame:
    return (100 * chances).map("{:.1f}".format)


def indicator(fit: MixtureFit, population: Label) -> Float[np.ndarray, " p"]:
    """1 for that population, and 0 for the others."""
    names = fit.params.index.unique(1)
    if population not in names:
        raise ValueError(f"There is no population {population!r}. {suggestion(population, names)}")
    return np.asarray(names == population, float)


def _read_age(age: Numbers, argument: str) -> float:
    if np.size(age) != 1:
        raise DataError(f"{argument} must be one number, not {age!r}.")
    return read_grid(age, argument).item()


def _read_span(start: Numbers, stop: Numbers) -> tuple[float, float]:
    first = _read_age(start, "start")
    last = _read_age(stop, "stop")
    if not first < last:
        raise ValueError(f"start must be below stop, but they are {start!r} and {stop!r}.")
    return first, last
