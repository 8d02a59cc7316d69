"""The result of a mixture regression, with its risk curves."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Label, Numbers, Profiles
from jaxsemi.engine.limits import check_points
from jaxsemi.errors import check_choice, warn
from jaxsemi.extend import left_out_when_saved, padded_grid
from jaxsemi.frames.arguments import read_grid
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.frames.scenarios import Scenarios
from jaxsemi.hazards.spells import refuse_several_spells
from jaxsemi.models.mixture.hazard_regression.checks import warn_of_unseen_risk
from jaxsemi.models.mixture.hazard_regression.risks import Points, StandardisedMixtureData, StandardisedRisks, risks_at
from jaxsemi.models.mixture.hazard_regression.terms import PopulationTerms
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit

_DEFAULT_TIMES = 64  # enough for a smooth curve to look smooth when drawn


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MixtureRegressionFit(Fit):
    """A `Fit` of log hazard ratios within each population, from `mixture_regression`.

    `nuisance["model"]` has each population's log baseline hazard at the knots, and then these ratios.

    Attributes:
        populations: their names, which are the columns of q.
    """

    populations: list[str]
    design: PopulationTerms = left_out_when_saved()

    def risk(self, profiles: Profiles | None = None, times: Numbers = None, *, population: Label = None) -> RiskCurves:
        """The chance of the event by each time in each population, for some values of the covariates.

        It is indexed by time and population. With several profiles the curves are named like "carrier.0", by
        population and profile.

        Args:
            profiles: a dict of values, such as `{"male": 1, "repeats": [40, 45]}`, a Series by name, or a frame with a
                row per profile. Leave it out if the formulas read no column.
            times: the default is 64 even steps from the first event to the last.
            population: one population alone. Only its own columns are then needed, and the profiles name the curves.
        """
        shown = self._shown(population)
        if profiles is None or (isinstance(profiles, dict) and not profiles):
            profiles = {"profile": 0}  # one profile, with no covariate
        table = read_profiles(profiles, self.design.columns(shown))
        x, offset = self.design.at(table, shown)
        grid = self._times(times, shown)
        if len(table) == 1 and population is None:
            curves = pd.Index(shown, name="population")
        else:
            curves = _curve_names(shown, table.index.rename("profile"))
        check_points(len(grid), len(curves))
        index = pd.MultiIndex.from_product([pd.Index(grid, name="time"), curves])
        points = Points(grid, self._numbers(shown), x, offset)
        return risks_at(self.nuisance["model"], points, index, _title("Cumulative risk", population))

    def standardise(
        self, column: str, values: Iterable[Label], times: Numbers = None, *, population: Label = None
    ) -> RiskCurves:
        """Each population's risk averaged over all the fitted rows, with `column` set to each of `values` in them all.

        It is indexed by time and curve, and the curves are named like "carrier.1", by population and value. The
        standard errors include the sampling of the other covariates.

        Args:
            times: as for `risk`.
            population: one population alone. The values then name the curves.
        """
        shown = self._shown(population)
        observed = self.problem.data
        refuse_several_spells(observed.spells, self.problem.sample)
        scenarios = Scenarios(self.design.fitted_columns(shown, self.n), column, values)
        data = StandardisedMixtureData(observed, *scenarios.terms(partial(self.design.at, populations=shown)))
        grid = self._times(times, shown)
        curves = _curve_names(shown, scenarios.labels)
        check_points(len(grid), len(curves))

        of_population, of_scenario = np.divmod(np.arange(len(curves)), len(scenarios))
        populations = self._numbers(shown)[of_population]
        estimator = StandardisedRisks(self.problem.estimator, padded_grid(grid), of_scenario, populations)
        index = pd.MultiIndex.from_product([pd.Index(grid, name="time"), curves])
        problem = dataclasses.replace(self.problem, estimator=estimator, data=data, outputs=len(index))
        title = _title("Standardised cumulative risk", population)
        return problem.fit(title, index, problem.solve(joint=False), RiskCurves, len(self.params), stepwise=False)

    def _shown(self, population: Label) -> list[str]:
        if population is None:
            return self.populations
        check_choice("population", population, self.populations)
        return [population]

    def _numbers(self, populations: Sequence[str]) -> Int[np.ndarray, " c"]:
        return np.array([self.populations.index(name) for name in populations])

    def _times(self, times: Numbers, populations: Sequence[str]) -> Float[np.ndarray, " t"]:
        """The times of some populations' curves, with a warning if those rest on ages at which no one was followed."""
        data = self.problem.data
        warn_of_unseen_risk(self.nuisance["model"], self.populations, populations)
        members = dict(zip(populations, data.q.T[self._numbers(populations)] > 0, strict=True))
        ends = pd.Series({name: data.time[rows].max() for name, rows in members.items()})
        if times is None:
            event_times = data.time[(data.event == 1) & (data.time <= ends.min())]
            return np.linspace(event_times.min(), event_times.max(), _DEFAULT_TIMES)
        grid = read_grid(times)
        if grid.max() > ends.min():
            where = f" for {ends.idxmin()!r}" if ends.min() < data.time.max() else ""
            warn(f"Follow-up ends at {ends.min():g}{where}, so the curve is extrapolated after that.")
        return grid


def _curve_names(populations: Sequence[str], labels: pd.Index) -> pd.Index:
    """A name for each population with each profile or value."""
    if len(populations) == 1:
        return labels
    return pd.Index([f"{population}.{label}" for population in populations for label in labels], name="curve")


def _title(quantity: str, population: Label) -> str:
    return f"{quantity} by mixture regression" + ("" if population is None else f", in {population}")
