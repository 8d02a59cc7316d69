"""What follows from a Cox fit: survival for a profile, concordance and residuals."""

import dataclasses
from collections.abc import Iterable
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxsemi.aliases import Label, Numbers, Profiles
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, check_choice
from jaxsemi.extend import CurveFit, Problem, padded_grid
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.sample import group_rows
from jaxsemi.hazards.fitted_hazard import CumulativeHazard
from jaxsemi.hazards.hazard_fit import HazardFit
from jaxsemi.hazards.linear_predictors import linear_predictor
from jaxsemi.hazards.no_terms import needs_terms, solvable
from jaxsemi.hazards.standardised import StandardisedSurvival
from jaxsemi.hazards.standardising import in_order_of_time
from jaxsemi.models.survival.concordance import concordance
from jaxsemi.models.survival.cox_curves import CoxCurves
from jaxsemi.models.survival.residuals import Residuals, SmoothedResiduals
from jaxsemi.results.fit import Fit, mapped
from jaxsemi_kernels import Status

_SPLINE_KNOTS = 4  # four degrees of freedom, as in R's plot of `cox.zph`
_SMOOTH_POINTS = 64  # enough for it to look smooth when drawn


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CoxFit(HazardFit):
    """A `HazardFit` from `cox`, with survival curves and residuals."""

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        events = self.problem.data.event == 1
        return events, events

    @property
    def _hazard_estimator(self) -> type[CumulativeHazard]:
        return CumulativeHazard if self.design.effects else CoxCurves

    def _solution(self, curves: Problem) -> Solution:
        """Use the closed form of `CoxCurves` where it serves, and otherwise a reverse pass for each point."""
        estimator = curves.estimator
        if not isinstance(estimator, CoxCurves):
            return curves.solve(joint=False)
        if curves.small_sample != "leverage":
            if np.ndim(estimator.stratum):
                return self._by_stratum(curves, estimator)
            solution = curves.solve(joint=False)
            if solution.status != Status.UNRESOLVED:
                return solution
        return dataclasses.replace(curves, estimator=estimator.by_reverse_passes()).solve(joint=False)

    def _by_stratum(self, curves: Problem, estimator: CoxCurves) -> Solution:
        """Solve for the profiles of one stratum at a time, as the closed form needs, and join the results."""
        strata = np.asarray(estimator.stratum)
        times = (curves.outputs or 0) // len(strata)
        estimates_and_errors = np.empty((2, times, len(strata)))
        for profiles in group_rows(pd.factorize(strata)[0]):
            padded = padded_grid(profiles)
            in_stratum = dataclasses.replace(estimator.of_profiles(padded), stratum=np.asarray(strata[profiles[0]]))
            part = self._solution(dataclasses.replace(curves, estimator=in_stratum, outputs=times * len(padded)))
            if not part.converged:
                return part
            found = np.reshape([part.estimate, part.standard_error], (2, times, len(padded)))
            estimates_and_errors[:, :, profiles] = found[:, :, : len(profiles)]
        estimates = estimates_and_errors[0].ravel()
        errors = estimates_and_errors[1].ravel()
        return dataclasses.replace(part, estimate=estimates, standard_error=errors)

    def survival(self, covariates: Profiles | None = None, times: Numbers = None, *, stratum: Label = None) -> CurveFit:
        """The chance exp{−Λ(t | x)} of no event by each time, indexed by time and profile.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, a Series by name, or a frame with a
                row per profile. With the columns of the strata, each profile takes its own stratum's baseline. A
                model with no terms needs none.

        The other arguments are those of `baseline_hazard`.
        """
        table, strata = self._profiles(covariates, stratum)
        x, offsets = self.design.at(table)
        curves = self._curves(self._hazard_estimator, (x, offsets, table.index), times, strata, survival=True)
        return self._solved("Survival by the Cox model", *curves)

    def standardise(self, column: str, values: Iterable[Label], times: Numbers = None) -> CurveFit:
        """Survival averaged over the fitted rows, with `column` set to each of `values` in all of them.

        It is indexed by time and value. The standard errors include the sampling of the other covariates.

        Args:
            column: one that the formula or the strata use. No other may be in `varying`.
            times: as for `baseline_hazard`.
        """
        scenarios = self._scenarios(column, values)
        curves = self._standardised(StandardisedSurvival, scenarios, times)
        return in_order_of_time(self._solved("Standardised survival by the Cox model", *curves), scenarios)

    def concordance(self) -> float:
        """Harrell's C: of the pairs in which one row is seen to fail first, the share in which it has the higher risk.

        Rows are compared within their stratum, and a pair has the product of their weights. Equal linear predictors
        count as half, and two failures at one time are not compared. So 0.5 is no better than chance.
        """
        self._require_fixed_effects("concordance")
        data = self.problem.data
        score = linear_predictor(data.x, self.params.to_numpy(), data.offset)
        return concordance(data, self.problem.sample.case_weights, score)

    def _residuals(self, kind: str) -> np.ndarray:
        problem = dataclasses.replace(self.problem, estimator=Residuals(self._model), small_sample=False)
        return np.asarray(solvable(problem).solve(joint=False).diagnostics[kind][: self.n])

    def _refuse_if_varying(self) -> None:
        if self.design.effects:
            raise ValueError(
                "Scaled Schoenfeld residuals assume that the terms have one variance at all times, which those of "
                "varying do not. Use hazard_ratio(term), or the residuals of a fit without varying."
            )

    def martingale_residuals(self) -> pd.Series:
        """Each input row's events, observed less expected, and not multiplied by its weight. NaN if it was not used."""
        values = np.full(len(self.problem.sample.index), np.nan)
        values[self.problem.sample.used] = self._residuals("martingale")
        return pd.Series(values, self.problem.sample.index, name="martingale")

    @needs_terms
    def schoenfeld_residuals(self, *, scaled: bool = False) -> pd.DataFrame:
        """Each event's terms less their mean in its risk set, with the labels and in the order of the input's rows.

        Args:
            scaled: put them on the scale of the coefficients and add those, so that their mean at time t is about the
                log hazard ratio at t.
        """
        if scaled:
            self._refuse_if_varying()
        sample = self.problem.sample
        events, _ = self._events()
        values = self._residuals("scaled" if scaled else "schoenfeld")
        return pd.DataFrame(values[events], sample.index[sample.used[events]], self.params.index)

    @needs_terms
    def smoothed_residuals(self, term: str, times: Numbers = None) -> CurveFit:
        """A first look at how a log hazard ratio changes: a natural spline through its scaled Schoenfeld residuals.

        The spline has four knots, at quantiles of the event times. `diagnostics["residuals"]` holds those, by time.
        """
        from scipy.interpolate import CubicSpline  # slow to import

        self._refuse_if_varying()
        check_choice("term", term, self.params.index)
        time = self.problem.data.time
        events, _ = self._events()
        knots = _spline_knots(time[events], self.problem.sample.case_weights[events])
        grid = _times_within(knots, times)
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        column = np.asarray(self.params.index.get_loc(term))
        problem = dataclasses.replace(
            self.problem,
            estimator=SmoothedResiduals(self._model, column, np.eye(len(knots))),
            data=(self.problem.data, spline(time.clip(knots[0], knots[-1]))),
            outputs=len(knots),
        )
        # The spline is linear in its values at the knots, so only those need a reverse pass.
        at_knots = problem.fit("Smoothed residuals", pd.Index(knots), problem.solve(), parameters=len(self.params))
        basis = spline(grid)
        points = self.schoenfeld_residuals(scaled=True)[term].set_axis(pd.Index(time[events], name="time"))
        return mapped(
            at_knots,
            pd.Series(basis @ at_knots.params, pd.Index(grid, name="time")),
            basis,
            lambda values: basis @ values,
            CurveFit,
            method=f"Smoothed Schoenfeld residuals of {term}",
            quantity="Log hazard ratio",
            bounds=(-np.inf, np.inf),
            diagnostics={"residuals": points},
        )


def _spline_knots(event_times: Float[np.ndarray, " d"], weights: Float[np.ndarray, " d"]) -> Float[np.ndarray, " k"]:
    """Evenly spaced weighted quantiles of the event times, from the first event to the last."""
    order = np.argsort(event_times)
    weight_so_far = np.cumsum(weights[order])
    places = np.searchsorted(weight_so_far, np.linspace(0, 1, _SPLINE_KNOTS) * weight_so_far[-1])
    knots = np.unique(event_times[order][places])
    if len(knots) < 2:
        raise DataError("All the events have one time, so there is no trend in time to show.")
    return knots


def _times_within(knots: Float[np.ndarray, " k"], times: Numbers) -> Float[np.ndarray, " t"]:
    """The times asked for; by default, about as many between each pair of knots."""
    if times is None:
        return np.interp(np.linspace(0, 1, _SMOOTH_POINTS), np.linspace(0, 1, len(knots)), knots)
    grid = read_grid(times)
    if grid.min() < knots[0] or grid.max() > knots[-1]:
        raise DataError(f"times must lie between the first and last events, at {knots[0]:g} and {knots[-1]:g}.")
    return grid


class AugmentedCoxFit(Fit):
    """A `Fit` from `cox` with `augment`. For curves, residuals and the test, use `nuisance["unadjusted"]`."""

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise ValueError(
            "An augmented fit has no curves, predictions, residuals or test of proportional hazards, since its "
            "estimate does not solve the Cox score equation. Use the plain fit of the same rows, "
            'fit.nuisance["unadjusted"].'
        )

    baseline_hazard = hazard_ratio = survival = standardise = test_proportional_hazards = _refuse
    martingale_residuals = schoenfeld_residuals = smoothed_residuals = predict = concordance = _refuse
