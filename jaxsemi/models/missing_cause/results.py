"""What follows from a fit: the cumulative incidence, and its sensitivity to causes missing not at random."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsemi.aliases import Label, Numbers, Profiles
from jaxsemi.errors import listing, warn
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.hazards.hazard_fit import HazardFit
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.hazards.spells import warn_of_later_spells
from jaxsemi.models.missing_cause.incidence import Incidence, IncidenceData
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status

_LARGEST_SHIFT = 20
_ADVICE = dict.fromkeys(
    [Status.RUNAWAY, Status.NO_ROOT, Status.SINGULAR],
    "Incidence needs a Cox model of the other causes too, and they are too few at some level of a term. Merge it.",
)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MissingCauseFit(HazardFit):
    """A `HazardFit` of log cause-specific hazard ratios, with the incidence that follows from it."""

    rivals: Int[np.ndarray, " rows"] | None
    competing_design: RiskModel

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        data = self.problem.data
        # With every cause known this is the Cox fit. Otherwise any failure may have an event weight.
        is_cox = data.known.all() and self.problem.estimator.method != "epl"
        return data.of_interest, data.of_interest if is_cox else data.failed

    def sensitivity(self, shifts: Numbers = (-1, -0.5, 0, 0.5, 1), level: float = 0.95) -> pd.DataFrame:
        """The fit if causes are missing not at random: a row for each shift and term, with limits.

        A shift is the log odds ratio of the cause of interest, unknown against known causes, given the terms of
        `cause_model`. At 0 it is this fit. The method must be "ipwdr", "ipwle" or "mi".
        """
        values = read_numbers(shifts, "shifts").ravel()
        if not len(values) or not np.abs(values).max() <= _LARGEST_SHIFT:
            raise ValueError(
                f"shifts are log odds ratios between -{_LARGEST_SHIFT} and {_LARGEST_SHIFT}, not {shifts!r}."
            )

        def at(shift: float) -> pd.DataFrame:
            fit: Fit = self
            if not self.problem.data.known.all():
                estimator = dataclasses.replace(self.problem.estimator, shift=np.asarray(shift))
                problem = dataclasses.replace(self.problem, estimator=estimator)
                fit = problem.fit(self.method, self.params.index, problem.solve(nuisance=False))
            table = fit.to_frame(level)[["estimate", "se", "lower", "upper"]]
            table.loc[self.se.isna(), ["se", "lower", "upper"]] = np.nan
            return table

        return pd.concat({shift: at(shift) for shift in values.tolist()}, names=["shift", "term"])

    def cumulative_incidence(self, covariates: Profiles, times: Numbers = None, *, stratum: Label = None) -> RiskCurves:
        """The chance of failing from the cause of interest by each time, indexed by time and profile.

        The other causes, taken together, get a Cox model in the same terms, or in those of `competing`.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, a Series by name, or a frame with a
                row per profile. With the columns of the strata, each profile takes its own stratum's baselines.
        """
        warn_of_later_spells(self.problem.data.spells, self.problem.sample)
        rivals = None if self.rivals is None else self.rivals[self.problem.sample.used]
        table, strata = self._profiles(covariates, stratum, self.competing_design.columns)
        x, offsets = self.competing_design.at(table)
        others = {
            "competing_profiles": x,
            "competing_offsets": offsets,
            "competing": self.diagnostics["competing"] > 0,
            "rivals": 0 if rivals is None else int(rivals.max()) + 1,
        }
        problem, index = self._curves(Incidence, (*self.design.at(table), table.index), times, strata, **others)
        problem = dataclasses.replace(problem, data=IncidenceData(problem.data, rivals), advice=_ADVICE)
        solution = problem.solve(joint=False)
        if solution.converged and (infinite := np.asarray(solution.diagnostics["infinite"])).any():
            names = pd.Index(self.competing_design.names)[infinite]
            warn(
                f"The other causes have no finite coefficient for {listing(names)}, as when a "
                "level has no such failure. Their hazard there is taken as 0, with no uncertainty."
            )
        return self._curve_fit("Cumulative incidence", problem, index, solution, RiskCurves)
