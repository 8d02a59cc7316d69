"""The baseline cumulative hazard and cumulative incidence that follow from a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import CurveFit, Table, Terms, padded_grid
from jaxsemi.frames.follow_up import as_names, curve_times
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.models.missing_cause.hazards import Hazards, HazardsData
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status

_ADVICE = dict.fromkeys(
    [Status.RUNAWAY, Status.NO_ROOT, Status.SINGULAR],
    "Incidence needs a Cox model of the other causes too, and they are too few at some level of a term. Merge it.",
)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MissingCauseFit(Fit):
    """A `Fit` of log cause-specific hazard ratios, with the curves that follow from it."""

    design: Terms
    strata: pd.DataFrame | None
    """The labels of each stratum code."""
    rivals: Int[np.ndarray, " rows"] | None

    def _stratum(self, stratum: Any) -> int:
        if self.strata is None:
            if stratum is not None:
                raise ValueError("This fit has no strata.")
            return 0
        labels = [row[0] if len(row) == 1 else row for row in self.strata.itertuples(index=False, name=None)]
        if isinstance(stratum, pd.Series | Mapping):
            named = tuple(stratum.get(name) for name in self.strata)
            stratum = named if len(named) > 1 else named[0]
        if stratum not in labels:
            raise ValueError(f"Each stratum has its own baseline hazard. Pass stratum as one of {listing(labels)}.")
        return labels.index(stratum)

    def _curves(
        self, times: Any, profiles: tuple[np.ndarray, np.ndarray], labels: Any, stratum: Any, **fields: Any
    ) -> Any:
        data, code = self.problem.data, self._stratum(stratum)
        rows = np.ones(len(data.time), bool) if data.strata is None else data.strata == code
        grid, end = curve_times(times, data.time[rows & data.of_interest]), data.time[rows].max()
        if grid.max() > end:
            warn(f"Follow-up ends at {end:g}, so the curve is held flat after that.")
        incidence, index = labels is not None, pd.Index(grid, name="time")
        rivals = self.rivals[self.problem.sample.used] if incidence and self.rivals is not None else None
        hazards = Hazards(
            self.problem.estimator,
            padded_grid(grid),
            *profiles,
            np.asarray(code),
            incidence,
            self.diagnostics["competing"] > 0,
            0 if rivals is None else int(rivals.max()) + 1,
        )
        problem = dataclasses.replace(
            self.problem,
            estimator=hazards,
            data=HazardsData(data, rivals),
            advice=_ADVICE,
            outputs=len(grid) * len(profiles[0]),
        )
        title, kind = ("Cumulative incidence", RiskCurves) if incidence else ("Baseline cumulative hazard", CurveFit)
        if incidence:
            index = pd.MultiIndex.from_product([index, labels], names=["time", "profile"])
        solution = problem.solve(joint=False)
        if solution.converged and (infinite := np.asarray(solution.diagnostics["infinite"])).any():
            warn(
                f"The other causes have no finite coefficient for {listing(self.params.index[infinite])}, as when a "
                "level has no such failure. Their hazard there is taken as 0, with no uncertainty."
            )
        return problem.fit(title, index, solution, kind, len(self.params), **fields)

    def baseline_hazard(self, times: Any = None, *, stratum: Any = None) -> CurveFit:
        """The cumulative hazard of the cause of interest with every term at 0. Its jumps can be negative."""
        origin = np.zeros((1, len(self.params))), np.zeros(1)
        return self._curves(times, origin, None, stratum, bounds=(0, np.inf), quantity="Cumulative hazard")

    def cumulative_incidence(self, covariates: Any, times: Any = None, *, stratum: Any = None) -> RiskCurves:
        """The chance of failing from the cause of interest by each time, indexed by time and profile.

        The other causes, taken together, get a Cox model in the same terms.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, a Series by name, or a frame with a
                row per profile.
        """
        table = read_profiles(covariates, self.design.frame)
        profiles = self.design.with_offset_at({name: table.column(name) for name in self.design.frame})
        if not all(np.isfinite(part).all() for part in profiles):
            raise DataError("A term is not finite for some profile.")
        return self._curves(times, profiles, table.index, stratum)


def stratum_labels(table: Table, names: Any, codes: np.ndarray | None) -> pd.DataFrame | None:
    if codes is None:
        return None
    first = np.unique(codes, return_index=True)[1]
    return pd.DataFrame({name: np.asarray(table.column(name))[first] for name in as_names(names)})
