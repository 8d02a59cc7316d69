"""Fine and Gray's regression from a data frame."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers, Profiles
from jaxsemi.errors import DataError
from jaxsemi.extend import Problem, Table, Terms, variables
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.failure_models import default_model, model_formulas
from jaxsemi.hazards.follow_up import read_strata, read_time
from jaxsemi.hazards.hazard_fit import HazardFit, hazard_fields
from jaxsemi.hazards.no_terms import solvable
from jaxsemi.hazards.risk_model import read_risk_model
from jaxsemi.hazards.standardising import in_order_of_time
from jaxsemi.models.missing_cause import reporting
from jaxsemi.models.missing_cause.causes import Causes, count_causes, describe_causes, rows_and_causes
from jaxsemi.models.missing_cause.failure_terms import read_models
from jaxsemi.models.missing_cause.subdistribution import (
    FineGray,
    FineGrayData,
    StandardisedSubdistribution,
    SubdistributionIncidence,
)
from jaxsemi.results.curve import RiskCurves
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

_MOST_CENSORING_GROUPS = 50  # each has a curve at every row, and more are surely the values of a measurement


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FineGrayFit(HazardFit):
    """A `HazardFit` of log subdistribution hazard ratios. Its `baseline_hazard` is that of the subdistribution."""

    def _events(self) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
        # Every failure has an estimated weight: in the later risk sets, and with unknown causes as an event too.
        return self.problem.data.of_interest, self.problem.data.failed

    def _risk_curves(self, title: str, problem: Problem, index: pd.Index) -> RiskCurves:
        return self._curve_fit(title, problem, index, problem.solve(joint=False), RiskCurves)

    def cumulative_incidence(
        self, covariates: Profiles | None = None, times: Numbers = None, *, stratum: Label = None
    ) -> RiskCurves:
        """The chance of failing from the cause of interest by each time, indexed by time and profile.

        Args:
            covariates: a dict of values, such as `{"age": 70, "arm": [0, 1]}`, a Series by name, or a frame with a
                row per profile. With the columns of the strata, each profile takes its own stratum's baseline.
            times: as for `baseline_hazard`.
        """
        profiles, strata = self._profiles(covariates, stratum)
        x, offsets = self.design.at(profiles)
        curves = self._curves(SubdistributionIncidence, (x, offsets, profiles.index), times, strata)
        return self._risk_curves("Cumulative incidence by the Fine-Gray model", *curves)

    def standardise(self, column: str, values: Iterable[Label], times: Numbers = None) -> RiskCurves:
        """The cumulative incidence averaged over the fitted rows, with `column` set to each of `values` in all of them.

        It is indexed by time and value. The standard errors include the sampling of the other covariates.
        """
        scenarios = self._scenarios(column, values)
        curves = self._standardised(StandardisedSubdistribution, scenarios, times)
        title = "Standardised cumulative incidence by the Fine-Gray model"
        return in_order_of_time(self._risk_curves(title, *curves), scenarios)


@eager("jaxsemi.FineGray")
@former_names(df="data")
def fine_gray(
    data: Frame,
    formula: str,
    *,
    time: str,
    cause: str,
    of_interest: Label,
    censored: Label = 0,
    unknown: Label = None,
    auxiliary: str | Sequence[str] | None = None,
    missing_model: str | None = None,
    cause_model: str | None = None,
    strata: str | Sequence[str] | None = None,
    censoring_by: str | Sequence[str] | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> FineGrayFit:
    """Fine and Gray's regression for the cumulative incidence of one cause, with or without unknown causes.

    The parameters are log subdistribution hazard ratios: a ratio above 1 means a higher incidence at every time.
    With unknown causes the fit is doubly robust.

    Args:
        cause: column of numbers or labels. An empty cell is a failure of unknown cause.
        of_interest: the cause whose incidence is modelled.
        strata: column or columns whose levels have their own baseline incidence.
        censoring_by: column or columns whose levels have their own law of censoring. By default all rows share one.

    The other arguments are those of `missing_cause`.
    """
    columns = [time, *as_names(strata), *as_names(censoring_by), *variables(formula, data)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    default_formula = default_model(table, time, [formula], auxiliary)
    formulas = model_formulas(table, default_formula, missing_model, cause_model)
    table, causes = rows_and_causes(table, cause, of_interest, censored, unknown, formulas)

    times = read_time(table, time)
    stratum_codes = read_strata(table, strata)
    groups = read_strata(table, censoring_by)
    group_count = 1 if groups is None else int(groups.max()) + 1
    if group_count > _MOST_CENSORING_GROUPS:
        raise DataError(
            f"censoring_by makes {group_count:,} groups, and may make at most {_MOST_CENSORING_GROUPS}. Cut a "
            "measurement into a few ranges first, as with pandas.qcut."
        )
    hazard = read_risk_model(
        table, formula, None, time=time, outcome=cause, entries=None, failed=causes.failed, strata=stratum_codes
    )
    arrays = FineGrayData(
        times,
        causes.failed,
        causes.of_interest,
        hazard.x,
        strata=stratum_codes,
        offset=hazard.terms.offset,
        censoring_group=groups,
    )
    models = {} if causes.known.all() else read_models(table, causes, formulas, default_formula, [hazard])
    arrays = _with_models(arrays, causes, models)

    problem = Problem(FineGray(group_count), arrays, table.sample, small_sample, reporting.ADVICE).in_order_of(times)
    to_solve = solvable(problem)
    solution = to_solve.solve(nuisance=len(table) <= reporting.MOST_ROWS_FOR_NUISANCE)
    reporting.raise_on_logistic_failure(solution, models)
    fit = problem.fit(
        "Fine-Gray regression" + (" with unknown causes, doubly robust" if models else ""),
        hazard.names,
        solution,
        FineGrayFit,
        terms=hazard.grouped,
        diagnostics=count_causes(causes, table) | {"steps": int(solution.diagnostics["steps"])},
        notes=describe_causes(causes, table, of_interest),
        **hazard_fields(table, hazard, strata, stratum_codes),
    )
    if models:
        reporting.add_logistic_models(fit, to_solve, solution, models)
        reporting.add_least_pi(fit, solution)
    return fit


def _with_models(arrays: FineGrayData, causes: Causes, models: dict[str, Terms]) -> FineGrayData:
    if not models:
        return arrays
    missing_terms = models["missing_model"].matrix
    cause_terms = models["cause_model"].matrix
    own_cause_terms = None if cause_terms is missing_terms else cause_terms
    return arrays._replace(known=causes.known, missing_terms=missing_terms, cause_terms=own_cause_terms)
