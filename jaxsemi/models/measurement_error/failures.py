"""Say why a measurement-error fit has no answer."""

import numpy as np

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError
from jaxsemi.models.measurement_error.estimators import MeasurementError
from jaxsemi.tracing import Traced
from jaxsemi_kernels import Status

_RETRY = "Try other starting values, and check that the data can determine every parameter of the mean."
_SIMPLIFY = "Check that every level has some variation in the response, and centre a column that lies far from 0."
_TOO_NOISY = "An error near the size of the column's own spread can cause this for any term, so check it first."
_NO_MAXIMUM = "A term may predict the outcome perfectly, or an outlier's fitted chance may round to 0."
_JOINT = "These data say too little about the error SD. Give error_sd without estimating it, or use replicates."


def advice(estimator: MeasurementError) -> dict[Status, str]:
    """The next step that a `FitError` gives."""
    is_users_function = isinstance(estimator.mean, Traced)
    about_mean = _RETRY if is_users_function else _SIMPLIFY
    if estimator.estimate_error_sd:
        text = _JOINT
    elif estimator.method != "naive":
        text = f"{_TOO_NOISY} {about_mean}"
    elif estimator.binary:
        text = f"{_NO_MAXIMUM} {about_mean}"
    else:
        text = about_mean
    return dict.fromkeys([Status.NO_ROOT, Status.RUNAWAY, Status.SINGULAR, Status.NOT_FINITE], text)


def advice_without_grid(link: str) -> dict[Status, str]:
    """The next step that a `FitError` of the conditional score gives."""
    separation = " A term may also predict the outcome perfectly." if link != "identity" else ""
    no_root = (
        "The score has no root near the regression-calibration fit, which happens when the error is large for a "
        f"sample of this size. Check the error's size, or use fewer terms.{separation}"
    )
    singular = (
        "Some combination of the terms varies by no more than its error, once the other terms are allowed for. Check "
        "the error's size, and look for terms that are nearly collinear."
    )
    return dict.fromkeys([Status.NO_ROOT, Status.RUNAWAY, Status.NOT_FINITE], no_root) | {Status.SINGULAR: singular}


def refuse_unusable_grid(estimator: MeasurementError, solution: Solution, column: str) -> None:
    """The grid reaches beyond the data, perhaps to where the model is undefined."""
    if "grid" not in solution.diagnostics:
        return
    ends = np.exp(solution.diagnostics["grid"]) if estimator.error == "lognormal" else solution.diagnostics["grid"]
    if not solution.converged and not solution.diagnostics["mean_finite"]:
        # With correlated errors the second axis mixes both covariates, so its ends would mean nothing to the user.
        shown = ends if estimator.error_cov is None else ends[:1]
        span = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in shown)
        raise DataError(
            f"The mean, or its derivative, is not finite on the grid for X, which runs from {span} to cover "
            f"{column!r} and its error. Pass bounds=(lower, upper) to keep X where the mean is defined."
        )
    if estimator.method == "tm-het" and ends.prod() <= 0:
        raise DataError(
            f'"tm-het" takes the noise SD to be in proportion to X, so X must stay clear of 0, but its grid runs from '
            f"{ends[0, 0]:.4g} to {ends[0, 1]:.4g}. Pass bounds=(lower, upper)."
        )
