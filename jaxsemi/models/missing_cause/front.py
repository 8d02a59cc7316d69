"""Missing-cause regression from a data frame."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.aliases import ColumnOrValues, Frame, Label
from jaxsemi.errors import whole_number
from jaxsemi.extend import Problem, Table, Terms, variables
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.failure_models import default_model, model_formulas
from jaxsemi.hazards.follow_up import read_entry, read_strata, read_time
from jaxsemi.hazards.hazard_fit import hazard_fields, most_event_times
from jaxsemi.hazards.no_terms import solvable
from jaxsemi.hazards.risk_model import RiskModel, read_risk_model
from jaxsemi.hazards.varying import varying_columns
from jaxsemi.models.missing_cause import reporting
from jaxsemi.models.missing_cause.causes import (
    Causes,
    count_causes,
    describe_causes,
    rows_and_causes,
)
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import BOTH_CAUSE_METHODS, NUISANCE_MODELS, Method, MissingCause
from jaxsemi.models.missing_cause.failure_terms import read_models, read_ratio
from jaxsemi.models.missing_cause.results import MissingCauseFit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

_LARGEST_SEED = 2**63 - 1  # the largest 64-bit integer
_TITLES = {
    "cc": "complete cases (cc)",
    "ipwcc": "inverse probability weighted complete cases (ipwcc)",
    "ipwdr": "doubly robust (ipwdr)",
    "ipwle": "doubly robust and locally efficient (ipwle)",
    "mi": "multiple imputation (mi)",
    "epl": "efficient partial likelihood (epl)",
    "gr": "Goetghebeur-Ryan (gr)",
}


@eager("jaxsemi.MissingCause")
@former_names(df="data")
def missing_cause(
    data: Frame,
    formula: str,
    *,
    time: str,
    cause: str,
    of_interest: Label,
    censored: Label = 0,
    method: Method = "ipwdr",
    missing_model: str | None = None,
    cause_model: str | None = None,
    auxiliary: str | Sequence[str] | None = None,
    entry: str | None = None,
    strata: str | Sequence[str] | None = None,
    imputations: float = math.inf,
    seed: int = 0,
    baseline_ratio: str | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    unknown: Label = None,
    varying: Mapping[str, str] | None = None,
    competing: str | None = None,
) -> MissingCauseFit:
    """Cox regression for one cause of failure, when some causes are unknown.

    With every cause known it is the Cox fit with Breslow's ties, and its `cumulative_incidence` still applies.

    Args:
        formula: as for `cox`. It may hold an `offset`, and may have no terms, as in `"1"`.
        cause: column of numbers or labels. An empty cell is a failure of unknown cause.
        of_interest: the cause whose hazard is modelled.
        censored: the label of censored rows, or a list of labels; None if there are none.
        method: "ipwdr" (doubly robust), "ipwle" (and locally efficient), "ipwcc" (weighted complete cases), "mi"
            (multiple imputation), "epl" (efficient partial likelihood), "gr" (Goetghebeur-Ryan) or "cc".
        missing_model: formula for the chance that a failure's cause is known.
        cause_model: formula for the chance that a failure has the cause of interest.
        auxiliary: columns, or a formula, that join time and the covariates in the default of both models.
            They may be empty on censored rows. Strata and entry times join those models only if named here.
        imputations: how many, for "mi". The default is their limit, which needs no random draws.
        seed: for those draws.
        baseline_ratio: for "epl" and "gr", a formula in time for the log ratio of the baseline hazards.
        unknown: a label, or a list of labels, that means a failure of unknown cause, as an empty cell does.
        competing: formula for the hazard of the other causes, in "epl", "gr" and the cumulative incidence. By default
            they have the same terms as the cause of interest, with `varying`.

    The other arguments are those of `cox`.
    """
    checked_seed = np.asarray(whole_number("seed", seed, 0, _LARGEST_SEED))
    requested = MissingCause(method, imputations=imputations, seed=checked_seed)
    _check_baseline_ratio(baseline_ratio, method, time, data)

    # The rows and their causes.
    covariates = [*variables(formula, data), *varying_columns(varying, data), *variables(competing, data)]
    columns = [time, entry, *as_names(strata), *covariates]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    default_formula = default_model(table, time, [formula, competing], auxiliary)
    formulas = model_formulas(table, default_formula, missing_model, cause_model, NUISANCE_MODELS[method])
    table, causes = rows_and_causes(table, cause, of_interest, censored, unknown, formulas)

    # The terms of each model.
    times = read_time(table, time)
    stratum_codes = read_strata(table, strata)
    entries = read_entry(table, entry, times)
    read_hazard = functools.partial(
        read_risk_model, table, time=time, outcome=cause, entries=entries, failed=causes.failed, strata=stratum_codes
    )
    hazard = read_hazard(formula, varying)
    other_hazard = None if competing is None else read_hazard(competing, None)
    hazards = [hazard] if other_hazard is None else [hazard, other_hazard]
    models = {} if causes.known.all() else read_models(table, causes, formulas, default_formula, hazards)
    ratio = read_ratio(table, causes, cause, baseline_ratio, hazard) if method in BOTH_CAUSE_METHODS else None
    arrays = _arrays(times, entries, stratum_codes, causes, hazard, other_hazard, models, ratio)

    # The fit.
    estimator = _estimator_for(requested, arrays, causes)
    problem = Problem(estimator, arrays, table.sample, small_sample, reporting.ADVICE).in_order_of(times)
    to_solve = solvable(problem)
    solution = to_solve.solve(nuisance=len(table) <= reporting.MOST_ROWS_FOR_NUISANCE)
    reporting.raise_on_logistic_failure(solution, models)

    # The result.
    notes = describe_causes(causes, table, of_interest)
    if method == "mi":
        notes.append(f"Imputations: {imputations:g}")
    competing_design = hazard if other_hazard is None else other_hazard
    fit = problem.fit(
        f"Cause-specific Cox regression with missing causes, {_TITLES[method]}",
        hazard.names,
        solution,
        MissingCauseFit,
        terms=hazard.grouped,
        rivals=_rival_codes(causes, requested, table) if other_hazard is None else None,
        competing_design=competing_design.without_rows(),
        diagnostics=count_causes(causes, table) | {"steps": int(solution.diagnostics["steps"])},
        notes=notes,
        **hazard_fields(table, hazard, strata, stratum_codes),
    )
    if ratio is not None:
        reporting.add_other_causes(fit, to_solve, solution, competing_design, ratio)
    reporting.add_logistic_models(fit, to_solve, solution, models)
    if "missing_model" in formulas:
        reporting.add_least_pi(fit, solution)
    return fit


def _check_baseline_ratio(baseline_ratio: str | None, method: Method, time: str, data: Frame) -> None:
    if baseline_ratio is None:
        return
    if method not in BOTH_CAUSE_METHODS or any(column != time for column in variables(baseline_ratio, data)):
        raise ValueError(f'baseline_ratio is a formula in {time!r} alone, for the methods "epl" and "gr".')


def _arrays(
    times: Float[np.ndarray, " n"],
    entries: Float[np.ndarray, " n"] | None,
    stratum_codes: Int[np.ndarray, " n"] | None,
    causes: Causes,
    hazard: RiskModel,
    other_hazard: RiskModel | None,
    models: dict[str, Terms],
    ratio: Terms | None,
) -> MissingCauseData:
    matrices = {name: terms.matrix for name, terms in models.items()}
    missing_terms = matrices.get("missing_model")
    cause_terms = matrices.get("cause_model")
    return MissingCauseData(
        time=times,
        failed=causes.failed,
        known=causes.known,
        of_interest=causes.of_interest,
        x=hazard.x,
        missing_terms=missing_terms,
        cause_terms=None if cause_terms is missing_terms else cause_terms,
        entry=entries,
        strata=stratum_codes,
        ratio_terms=None if ratio is None else ratio.matrix,
        offset=hazard.terms.offset,
        time_factors=hazard.time_factors(causes.failed),
        competing_x=None if other_hazard is None else other_hazard.x,
        competing_offset=None if other_hazard is None else other_hazard.terms.offset,
    )


def _estimator_for(requested: MissingCause, arrays: MissingCauseData, causes: Causes) -> MissingCause:
    """The estimator to run. With every cause known, a method that models one cause is the plain Cox fit."""
    event_times = most_event_times(arrays, causes.failed)
    reduces_to_cox = causes.known.all() and requested.method not in BOTH_CAUSE_METHODS
    if requested.method == "cc" or reduces_to_cox:
        return MissingCause("cc", event_times=event_times)
    if requested.imputations != math.inf and not np.shape(arrays.x)[1]:
        raise ValueError("With no terms there is no Cox model to fit to each imputation. Leave imputations at inf.")
    return dataclasses.replace(requested, event_times=event_times)


def _rival_codes(causes: Causes, estimator: MissingCause, table: Table) -> Int[np.ndarray, " rows"] | None:
    """For each row of the frame, the code of its known competing cause, counted from 0; or −1.

    The cumulative incidence needs them to keep the sum of all causes' curves at most 1. They are None if that holds
    anyway: with no competing cause; or with one, if exchanging the two causes would only exchange the two hazards.
    """
    symmetric = estimator.method in ("cc", "ipwcc", "ipwdr", "mi") and estimator.imputations == math.inf
    if not causes.competing or (len(causes.competing) == 1 and symmetric):
        return None
    codes = np.full(len(table.sample.index), -1)
    for code, rows in enumerate(causes.competing.values()):
        codes[table.sample.used[rows]] = code
    return codes
