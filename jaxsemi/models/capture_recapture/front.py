"""Capture-recapture from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Options
from jaxsemi.errors import DataError, listing, warn, whole_number
from jaxsemi.extend import Problem, Terms, read_terms, variables
from jaxsemi.frames.arguments import as_names, read_non_negative
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.formulas import as_formula, refuse_outcomes
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.capture_recapture.animals import (
    Animals,
    from_captures,
    from_counts,
    from_histories,
    read_rows,
    require_stand_ins,
)
from jaxsemi.models.capture_recapture.checks import checked_error_sd, choose_method
from jaxsemi.models.capture_recapture.estimators import MOST_OCCASIONS, CaptureData, CaptureRecapture, Method
from jaxsemi.models.capture_recapture.histories import occasion_labels, occasions_with_captures, read_histories
from jaxsemi.models.capture_recapture.results import CaptureFit
from jaxsemi.models.capture_recapture.semiparametric import Law
from jaxsemi.results.scales import Chao
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager
from jaxsemi_kernels import Status

_TITLES = {
    "semipar": "semiparametric score (semipar)",
    "cs": "conditional score on the first measurement (cs)",
    "cs-averaged": "averaged conditional score (cs-averaged)",
    "gmm1": "GMM on each measurement (gmm1)",
    "gmm2": "GMM on running means (gmm2)",
    "naive": "Huggins' estimator, which ignores the error (naive)",
}
_SPARSE = (
    'The recaptures are too few, or the error too large, for this model. Drop covariates, or compare method="naive".'
)
_ADVICE = dict.fromkeys(set(Status) - {Status.CONVERGED}, _SPARSE)
# The check by leverages, which a sparse occasion sets off, costs J⁴. With more intercepts it runs only on request.
_MOST_INTERCEPTS_FOR_LEVERAGE = 6


@eager("jaxsemi.CaptureRecapture")
@former_names(df="data", measurement="w")
def capture_recapture(
    data: Frame,
    *,
    id: str | None = None,
    w: str | Sequence[str],
    occasions: int | None = None,
    covariates: str | Sequence[str] | None = None,
    error_sd: float | None = None,
    method: Method = "semipar",
    captures: str | None = None,
    working_law: Law = "normal",
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    history: str | Sequence[str] | None = None,
    by_occasion: bool = False,
) -> CaptureFit:
    """The size N of a closed population whose capture probability is logistic in a noisy covariate.

    Args:
        data: a row per capture, in order of capture; or, with `captures` or `history`, a row per animal.
        id: column that identifies the animal.
        w: column of the noisy covariate's measurements. A capture with an empty cell still counts. With `history` it
            may be a list, with a column for each occasion.
        occasions: the number of trapping occasions. A `history` usually shows it.
        covariates: error-free columns, or a formula in them. It may hold an `offset`, on the scale of log odds.
        error_sd: SD of one measurement's error. The default pools the recaptures.
        method: "semipar", "cs", "cs-averaged", "gmm1", "gmm2" or "naive".
        captures: column of capture counts, for data with one row and one measurement per animal.
        working_law: "normal" or "uniform", for "semipar". It affects precision only.
        history: a 0/1 column for each occasion, or one column of text such as "00101".
        by_occasion: give each occasion its own intercept. It needs `history`.

    The other arguments are those of `m_estimate`, and apply to whole animals. With `missing="drop"`, an animal that
    lacks the measurement or a covariate still counts in N: the complete ones caught as often stand in for it.
    """
    _check_layout(id, captures, history, occasions, by_occasion)
    stated_occasions = None if occasions is None else whole_number("occasions", occasions, 2, MOST_OCCASIONS)
    measurements = _measurement_columns(w, history)
    measurement = measurements[0]  # the first column names the slope

    # The rows, and the number of occasions. `_check_layout` has made sure that one argument or the other gives it.
    row_per_capture = captures is None and history is None
    table = read_rows(data, id if row_per_capture else None, missing, weights, freq_weights, cluster)
    caught = None if history is None else read_histories(table, history, stated_occasions)
    J = cast(int, stated_occasions) if caught is None else caught.shape[1]
    requested = CaptureRecapture(J, method, working_law=working_law, by_occasion=by_occasion)

    # The animals.
    formula = as_formula(covariates, table)
    error_free = variables(formula or None, data)
    refuse_outcomes(formula, table, [captures, *as_names(history)])
    if caught is not None:
        seen = from_histories(table, id, caught, measurements, error_free)
    elif captures is not None:
        seen = from_counts(table, id, captures, measurement, error_free, J)
    else:
        seen = from_captures(table, str(id), measurement, error_free, J)
    require_stand_ins(seen)
    complete = seen.only_complete()

    # The parameters.
    terms = read_terms(complete.table, formula, baseline=True, offset=True, empty=True) if formula else None
    if not (complete.captures > 1).any():
        raise DataError("No animal was recaptured, so the capture probability, and with it N, cannot be estimated.")
    if by_occasion and caught is not None:
        intercepts = _intercepts_by_occasion(caught, as_names(history))
    else:
        intercepts = _Intercepts(["Intercept"], caught=None, left_out=[])
    names = _parameter_names(intercepts, measurement, terms, complete)

    # The fit.
    given_sd = read_non_negative(error_sd, "error_sd", 1)
    chosen = choose_method(method, complete, measurement)
    sd = None if chosen == "naive" else checked_error_sd(complete, measurement, given_sd)
    estimator = dataclasses.replace(requested, occasions=J - len(intercepts.left_out), method=chosen, error_sd=sd)
    arrays = CaptureData(
        seen.captures, seen.w, _covariates_of_all(seen, terms), intercepts.caught, _offset_of_all(seen, terms)
    )
    # A problem that states its outputs is treated as a curve, which is not checked by leverages.
    outputs = len(names) if len(intercepts.names) > _MOST_INTERCEPTS_FOR_LEVERAGE else None
    problem = Problem(estimator, arrays, seen.table.sample, small_sample, _ADVICE, outputs)
    solution = problem.solve()

    # The result.
    counts = _counts(seen)
    fit = problem.fit(
        f"Capture-recapture{' by occasion' if by_occasion else ''}, {_TITLES[chosen]}",
        names,
        solution,
        CaptureFit,
        terms=terms,
        diagnostics=counts | {"method": chosen},
        notes=_notes(counts, J, intercepts, method_replaced=chosen != method),
        scales={"N": Chao(counts["seen"])},
    )
    if "error_sd" in solution.nuisance:
        fit.nuisance["error_sd"] = problem.fit("Error SD", [measurement], solution.nuisance["error_sd"])
        fit.notes.append(f"Error SD: {fit.nuisance['error_sd'].params.iloc[0]:.4g}, from the recaptures")
    if fit.se["N"] > fit.params["N"]:
        warn("N is barely determined: its standard error exceeds it. Some animals seem almost impossible to catch.")
    return fit


def _check_layout(
    id: str | None, captures: str | None, history: str | Sequence[str] | None, occasions: int | None, by_occasion: bool
) -> None:
    """The arguments must describe one layout of the data: a row per capture, counts, or histories."""
    if id is None and captures is None and history is None:
        raise DataError("Give id for data with a row per capture, or captures or history for a row per animal.")
    if captures is not None and history is not None:
        raise ValueError("Give captures or history, not both.")
    if history is None and by_occasion:
        raise ValueError(
            "by_occasion needs history: counts, or rows of captures, do not say when an animal was caught."
        )
    if history is None and occasions is None:
        raise TypeError("capture_recapture needs occasions, unless it is given a history.")


def _measurement_columns(w: str | Sequence[str], history: str | Sequence[str] | None) -> list[str]:
    names = list(w) if isinstance(w, list | tuple | pd.Index) else [w]
    if not names or (len(names) > 1 and history is None):
        raise ValueError("w is one column. A column for each occasion needs history.")
    return cast(list[str], names)


class _Intercepts(NamedTuple):
    """The one intercept of the model, or those of the occasions."""

    names: list[str]
    caught: Float[np.ndarray, "n J"] | None
    """The histories on the occasions that have an intercept. None if all share one."""
    left_out: list[str]
    """The occasions with no capture, which have none."""


def _intercepts_by_occasion(caught: Float[np.ndarray, "n J"], history: list[str]) -> _Intercepts:
    labels = np.array(occasion_labels(history, caught.shape[1]))
    kept = occasions_with_captures(caught, labels.tolist())
    # A gap anywhere makes an animal's count unknown, even on an occasion that is left out.
    has_gap = np.isnan(caught).any(axis=1, keepdims=True)
    return _Intercepts(
        names=[f"Intercept[{label}]" for label in labels[kept]],
        caught=np.where(has_gap, np.nan, caught[:, kept]),
        left_out=labels[~kept].tolist(),
    )


def _parameter_names(intercepts: _Intercepts, measurement: str, terms: Terms | None, complete: Animals) -> list[str]:
    """The names, after checking that they are distinct and that the complete animals can determine them all."""
    slopes = [measurement] if terms is None else [measurement, *terms.names]
    names = [*intercepts.names, *slopes, "N"]
    if len(set(names)) < len(names):
        raise DataError(f"The parameters would be named {names}. Rename the column that clashes.")
    complete.table.sample.require_more_than(len(names))
    columns = [complete.mean] if terms is None else [complete.mean, terms.matrix]
    refuse_collinear(np.column_stack(columns), slopes, baseline=True)
    return names


def _covariates_of_all(seen: Animals, terms: Terms | None) -> Float[np.ndarray, "n k"]:
    """Z for every animal seen, from the `terms` of the complete ones. The others get NaN."""
    if terms is None:
        return np.zeros((len(seen.w), 0))
    z = np.full((len(seen.w), len(terms.names)), np.nan)
    z[seen.complete] = terms.matrix
    return z


def _offset_of_all(seen: Animals, terms: Terms | None) -> Float[np.ndarray, " n"] | None:
    """The same for the formula's offset, if it has one."""
    if terms is None or terms.offset is None:
        return None
    offset = np.full(len(seen.w), np.nan)
    offset[seen.complete] = terms.offset
    return offset


def _counts(seen: Animals) -> Options:
    sample = seen.table.sample
    return {
        "seen": float(sample.case_weights.sum()),
        "recaptured": sample.count(seen.captures > 1),
        "incomplete": sample.count(~seen.complete),
    }


def _notes(counts: Options, occasions: int, intercepts: _Intercepts, method_replaced: bool) -> list[str]:
    notes = []
    if method_replaced:
        notes.append("Not every capture has its own measurement, so the averaged conditional score replaces semipar.")
    notes.append(f"Occasions: {occasions}; animals caught more than once: {counts['recaptured']}")
    if intercepts.left_out:
        notes.append(f"Occasions with no capture, and so no intercept: {listing(intercepts.left_out)}")
    if counts["incomplete"]:
        notes.append(f"Incomplete animals: {counts['incomplete']}, in N as missing at random given their captures")
    return notes
