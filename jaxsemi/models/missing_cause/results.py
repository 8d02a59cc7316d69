"""The result of a missing-cause fit, with its cumulative incidence and its sensitivity analysis."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsemi.aliases import Label, Numbers, Profiles
from jaxsemi.errors import listing, warn
from jaxsemi.extend import Problem
from jaxsemi.frames.arguments import read_numbers
from jaxsemi.hazards.hazard_fit import HazardFit
from jaxsemi.hazards.no_terms import needs_terms
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.hazards.spells import warn_of_later_spells
from jaxsemi.hazards.standardising import in_order_of_time, terms_in_scenarios
from jaxsemi.models.missing_cause.incidence import Incidence, IncidenceData
from jaxsemi.models.missing_cause.standardised import StandardisedIncidence, blocks_for
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit
from jaxsemi.results.saved.left_out import left_out_when_saved
from jaxsemi_kernels import Status

# A log odds ratio this large already gives every unknown failure one cause. A larger one is likely an odds ratio.
_LARGEST_SHIFT = 20
_ADVICE = dict.fromkeys(
    [Status.RUNAWAY, Status.NO_ROOT, Status.SINGULAR],
    "Incidence needs a Cox model of the other causes too, and they are too few at some level of a term. Merge it.",
)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class MissingCauseFit(HazardFit):
    """A `HazardFit` of log cause-specific hazard ratios, with the incidence that follows from it."""

    rivals: Int[np.ndarray, " rows"] | None = left_out_when_saved()
    """For each row of the frame, the code of its known competing cause, or −1. None if the incidence needs no codes."""
    competing_design: RiskModel
    """The terms of the other causes' hazard."""

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        data = self.problem.data
        # With every cause known this is the Cox fit. Otherwise any failure may have an event weight.
        is_cox = data.known.all() and self.problem.estimator.method != "epl"
        may_count = data.of_interest if is_cox else data.failed
        return data.of_interest, may_count

    @needs_terms
    def sensitivity(self, shifts: Numbers = (-1, -0.5, 0, 0.5, 1), level: float = 0.95) -> pd.DataFrame:
        """The fit if causes are missing not at random: a row for each shift and term, with limits.

        A shift is the log odds ratio of the cause of interest, unknown against known causes, given the terms of
        `cause_model`. At 0 it is this fit. The method must be "ipwdr", "ipwle" or "mi".
        """
        values = read_numbers(shifts, "shifts").ravel()
        if not len(values) or not (np.abs(values) <= _LARGEST_SHIFT).all():
            raise ValueError(
                f"shifts are log odds ratios between -{_LARGEST_SHIFT} and {_LARGEST_SHIFT}, not {shifts!r}."
            )
        tables = {}
        for shift in values.tolist():
            table = self._refit_with_shift(shift).to_frame(level)[["estimate", "se", "lower", "upper"]]
            # A term whose standard error this fit withholds has none under a shift either.
            table.loc[self.se.isna(), ["se", "lower", "upper"]] = np.nan
            tables[shift] = table
        return pd.concat(tables, names=["shift", "term"])

    def _refit_with_shift(self, shift: float) -> Fit:
        if self.problem.data.known.all():
            return self
        estimator = dataclasses.replace(self.problem.estimator, shift=np.asarray(shift))
        problem = dataclasses.replace(self.problem, estimator=estimator)
        return problem.fit(self.method, self.params.index, problem.solve(nuisance=False))

    def cumulative_incidence(
        self, covariates: Profiles | None = None, times: Numbers = None, *, stratum: Label = None
    ) -> RiskCurves:
        """The chance of failing from the cause of interest by each time, indexed by time and profile.

        The other causes, taken together, get a Cox model in the same terms, or in those of `competing`.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, a Series by name, or a frame with a
                row per profile. With the columns of the strata, each profile takes its own stratum's baselines. A
                model with no terms needs none.
        """
        warn_of_later_spells(self.problem.data.spells, self.problem.sample)
        return self._incidence_fit("Cumulative incidence", *self._incidence_problem(covariates, times, stratum))

    def standardise(self, column: str, values: Iterable[Label], times: Numbers = None) -> RiskCurves:
        """The cumulative incidence averaged over the fitted rows, with `column` set to each of `values` in all of them.

        It is indexed by time and value. The standard errors include the sampling of the other covariates.

        Args:
            column: one that the formula, `competing` or the strata use. No other may be in `varying`.
            times: as for `baseline_hazard`.
        """
        scenarios = self._scenarios(column, values, self.competing_design)
        observed = self.problem.data
        competing = self.diagnostics["competing"] > 0
        blocks = blocks_for(self.n, len(np.unique(observed.time[observed.failed])))
        problem, index = self._standardised(StandardisedIncidence, scenarios, times, competing=competing, blocks=blocks)
        data = problem.data
        if observed.competing_x is not None:
            x, offset = terms_in_scenarios(self.competing_design, scenarios)
            data = data._replace(competing_x=x, competing_offset=offset)
        problem = dataclasses.replace(problem, data=data, advice=_ADVICE)
        return in_order_of_time(self._incidence_fit("Standardised cumulative incidence", problem, index), scenarios)

    def _incidence_fit(self, title: str, problem: Problem, index: pd.Index) -> RiskCurves:
        solution = problem.solve(joint=False)
        if solution.converged:
            self._warn_of_infinite_coefficients(np.asarray(solution.diagnostics["infinite"]))
        return self._curve_fit(title, problem, index, solution, RiskCurves)

    def _incidence_problem(
        self, covariates: Profiles | None, times: Numbers, stratum: Label
    ) -> tuple[Problem, pd.Index]:
        """The problem whose solution is the curves, and their index by time and profile."""
        rival_codes = None if self.rivals is None else self.rivals[self.problem.sample.used]
        profiles, strata = self._profiles(covariates, stratum, self.competing_design.columns)
        competing_x, competing_offsets = self.competing_design.at(profiles)
        x, offsets = self.design.at(profiles)
        curves, index = self._curves(
            Incidence,
            (x, offsets, profiles.index),
            times,
            strata,
            competing_profiles=competing_x,
            competing_offsets=competing_offsets,
            competing=self.diagnostics["competing"] > 0,
            rivals=0 if rival_codes is None else int(rival_codes.max()) + 1,
        )
        return dataclasses.replace(curves, data=IncidenceData(curves.data, rival_codes), advice=_ADVICE), index

    def _warn_of_infinite_coefficients(self, infinite: Bool[np.ndarray, " r"]) -> None:
        if infinite.any():
            names = pd.Index(self.competing_design.names)[infinite]
            warn(
                f"The other causes have no finite coefficient for {listing(names)}, as when a "
                "level has no such failure. Their hazard there is taken as 0, with no uncertainty."
            )
