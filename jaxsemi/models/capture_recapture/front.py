"""Capture-recapture from a data frame."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Frame, Options
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import Problem, Terms, read_terms, variables
from jaxsemi.frames.arguments import as_names, read_non_negative
from jaxsemi.frames.collinearity import refuse_collinear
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
from jaxsemi.models.capture_recapture.estimators import CaptureData, CaptureRecapture, Method
from jaxsemi.models.capture_recapture.histories import occasion_labels, occasions_with_captures, read_histories
from jaxsemi.models.capture_recapture.results import CaptureFit
from jaxsemi.models.capture_recapture.semiparametric import Law
from jaxsemi.results.scales import Chao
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
_MOST_INTERCEPTS_FOR_LEVERAGE = 6


@eager("jaxsemi.CaptureRecapture")
def capture_recapture(
    df: Frame,
    *,
    id: str | None = None,
    measurement: str | Sequence[str],
    occasions: int | None = None,
    covariates: str | Sequence[str] | None = None,
    error_sd: float | None = None,
    method: Method = "semipar",
    captures: str | None = None,
    working_law: Law = "normal",
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
    history: str | Sequence[str] | None = None,
    by_occasion: bool = False,
) -> CaptureFit:
    """The size N of a closed population whose capture probability is logistic in a noisy covariate.

    Args:
        df: a row per capture, in order of capture; or, with `captures` or `history`, a row per animal.
        id: column that identifies the animal.
        measurement: column of the noisy covariate. A capture with an empty cell still counts. With `history` it may
            be a list, with a column for each occasion.
        occasions: the number of trapping occasions. A `history` usually shows it.
        covariates: error-free columns, or a formula in them.
        error_sd: SD of one measurement's error. The default pools the recaptures.
        method: "semipar", "cs", "cs-averaged", "gmm1", "gmm2" or "naive".
        captures: column of capture counts, for data with one row and one measurement per animal.
        working_law: "normal" or "uniform", for "semipar". It affects precision only.
        history: a 0/1 column for each occasion, or one column of text such as "00101".
        by_occasion: give each occasion its own intercept. It needs `history`.

    The other arguments are those of `m_estimate`, and apply to whole animals. With `missing="drop"`, an animal that
    lacks the measurement or a covariate still counts in N: the complete ones caught as often stand in for it.
    """
    measurements = _check_layout(id, captures, history, measurement, occasions, by_occasion)
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster}
    table = read_rows(df, id if captures is None and history is None else None, missing, **sampling)
    caught = None if history is None else read_histories(table, history, occasions and int(occasions))
    count: Any = occasions if caught is None else caught.shape[1]
    estimator = CaptureRecapture(count, method, working_law=working_law, by_occasion=by_occasion)
    occasions, measurement, formula = int(count), measurements[0], as_formula(covariates, table)
    fixed = variables(formula or None, df)
    refuse_outcomes(formula, table, [captures, *as_names(history)])
    if caught is not None:
        seen = from_histories(table, id, caught, measurements, fixed)
    elif captures is not None:
        seen = from_counts(table, id, captures, measurement, fixed, occasions)
    else:
        seen = from_captures(table, str(id), measurement, fixed, occasions)
    require_stand_ins(seen)
    animals = seen.only_complete()
    model = _read_model(seen, animals, formula, measurement, caught if by_occasion else None, history)

    given = read_non_negative(error_sd, "error_sd", 1)
    chosen, notes = _choose_method(method, animals, measurement)
    sd = None if chosen == "naive" else _checked_sd(animals, measurement, given)
    estimator = dataclasses.replace(estimator, occasions=occasions - len(model.left_out), method=chosen, error_sd=sd)
    problem = Problem(estimator, model.data, seen.table.sample, small_sample, _ADVICE, model.outputs)
    title = f"Capture-recapture{' by occasion' if by_occasion else ''}, {_TITLES[chosen]}"
    counts = _counts(seen) | {"method": chosen}
    return _fit(problem, model, title, measurement, counts, notes + _describe(counts, occasions, model.left_out))


class _Model(NamedTuple):
    """The arrays of every animal seen, the names of the parameters, and the occasions that have no intercept."""

    data: CaptureData
    names: list[str]
    terms: Terms | None
    left_out: list[str]
    outputs: int | None


def _read_model(
    seen: Animals, animals: Animals, formula: str, measurement: str, caught: np.ndarray | None, history: Any
) -> _Model:
    """`animals` are the complete ones among those `seen`."""
    terms = read_terms(animals.table, formula, baseline=True) if formula else None
    z = np.zeros((len(animals.w), 0)) if terms is None else terms.matrix
    if not (animals.captures > 1).any():
        raise DataError("No animal was recaptured, so the capture probability, and with it N, cannot be estimated.")
    intercepts, caught, left_out = _intercepts(caught, history)
    slopes = [measurement, *([] if terms is None else terms.names)]
    names = [*intercepts, *slopes, "N"]
    if len(set(names)) < len(names):
        raise DataError(f"The parameters would be named {names}. Rename the column that clashes.")
    animals.table.sample.require_more_than(len(names))
    refuse_collinear(np.column_stack([np.nanmean(animals.w, axis=1), z]), slopes, baseline=True)
    z_of_all = np.full((len(seen.w), z.shape[1]), np.nan)
    z_of_all[seen.complete] = z
    # Stating the outputs keeps a sparse occasion from setting off the check by leverages, whose cost grows as J⁴.
    outputs = len(names) if len(intercepts) > _MOST_INTERCEPTS_FOR_LEVERAGE else None
    return _Model(CaptureData(seen.captures, seen.w, z_of_all, caught), names, terms, left_out, outputs)


def _counts(seen: Animals) -> Options:
    sample = seen.table.sample
    return {
        "seen": float(sample.case_weights.sum()),
        "recaptured": sample.count(seen.captures > 1),
        "incomplete": sample.count(~seen.complete),
    }


def _fit(
    problem: Problem, model: _Model, title: str, measurement: str, counts: Options, notes: list[str]
) -> CaptureFit:
    solution, scales = problem.solve(), {"N": Chao(counts["seen"])}
    fit = problem.fit(
        title, model.names, solution, CaptureFit, terms=model.terms, diagnostics=counts, notes=notes, scales=scales
    )
    if "error_sd" in solution.nuisance:
        fit.nuisance["error_sd"] = problem.fit("Error SD", [measurement], solution.nuisance["error_sd"])
        fit.notes.append(f"Error SD: {fit.nuisance['error_sd'].params.iloc[0]:.4g}, from the recaptures")
    if fit.se["N"] > fit.params["N"]:
        warn("N is barely determined: its standard error exceeds it. Some animals seem almost impossible to catch.")
    return fit


def _intercepts(caught: np.ndarray | None, history: Any) -> tuple[list[str], np.ndarray | None, list[str]]:
    """Their names; and if there is one for each occasion, the histories to fit and the occasions left out of them."""
    if caught is None:
        return ["Intercept"], None, []
    labels = np.array(occasion_labels(history, caught.shape[1]))
    kept = occasions_with_captures(caught, labels.tolist())
    # A gap anywhere makes an animal's count unknown, even on an occasion that is left out.
    caught = np.where(np.isnan(caught).any(axis=1, keepdims=True), np.nan, caught[:, kept])
    return [f"Intercept[{label}]" for label in labels[kept]], caught, labels[~kept].tolist()


def _describe(counts: Options, occasions: int, left_out: list[str]) -> list[str]:
    notes = [f"Occasions: {occasions}; animals caught more than once: {counts['recaptured']}"]
    if left_out:
        notes.append(f"Occasions with no capture, and so no intercept: {listing(left_out)}")
    if counts["incomplete"]:
        notes.append(f"Incomplete animals: {counts['incomplete']}, in N as missing at random given their captures")
    return notes


def _check_layout(
    id: Any, captures: Any, history: Any, measurement: Any, occasions: Any, by_occasion: bool
) -> list[str]:
    """The columns of measurements, if the arguments describe one layout of the data."""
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
    if occasions is not None:
        CaptureRecapture(occasions)
    names = list(measurement) if isinstance(measurement, list | tuple | pd.Index) else [measurement]
    if not names or (len(names) > 1 and history is None):
        raise ValueError("measurement is one column. A column for each occasion needs history.")
    return names


def _choose_method(method: Method, animals: Animals, measurement: str) -> tuple[Method, list[str]]:
    if (np.isfinite(animals.w).sum(axis=1) == animals.captures).all() or method in ("cs", "cs-averaged", "naive"):
        return method, []
    if method == "semipar":
        return "cs-averaged", [
            "Not every capture has its own measurement, so the averaged conditional score replaces semipar."
        ]
    raise DataError(f'{method!r} needs a value of {measurement!r} at every capture. Use method="semipar" or "cs".')


def _checked_sd(animals: Animals, measurement: str, given: np.ndarray | None) -> np.ndarray | None:
    """The SD to pass on: None to pool it from the recaptures."""
    weights, measured = animals.table.sample.case_weights, np.isfinite(animals.w).sum(axis=1)
    mean = np.nanmean(animals.w, axis=1)
    if given is None and not (measured > 1).any():
        raise DataError(f"No animal has two values of {measurement!r}, so the error SD is unknown. Give error_sd.")
    if given is None and not (np.nanmax(animals.w, axis=1) > np.nanmin(animals.w, axis=1)).any():
        warn(f"Each animal's values of {measurement!r} are all equal, so the error SD is taken to be 0.")
        return np.zeros(())
    if given is None:
        variance = weights @ np.nansum((animals.w - mean[:, None]) ** 2, axis=1) / (weights @ (measured - 1))
    else:
        variance = given[0] ** 2
    own, total = variance * np.average(1 / measured, weights=weights), np.cov(mean, aweights=weights, ddof=0)
    if own >= total:
        raise DataError(
            f"The error variance of the animals' mean {measurement!r} ({own:.4g}) is at or above its observed variance "
            f"({total:.4g}), which leaves no variation between animals."
        )
    return None if given is None else np.asarray(given[0])
