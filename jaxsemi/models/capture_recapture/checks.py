"""Whether the animals' measurements can support the method that was asked for, and the error SD."""

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError, warn
from jaxsemi.models.capture_recapture.animals import Animals
from jaxsemi.models.capture_recapture.estimators import NEED_EVERY_MEASUREMENT, Method


def choose_method(requested: Method, animals: Animals, column: str) -> Method:
    """The method to run. Where captures lack a measurement, "cs-averaged" replaces "semipar", and GMM is refused."""
    if requested not in NEED_EVERY_MEASUREMENT or (animals.measured == animals.captures).all():
        return requested
    if requested == "semipar":
        return "cs-averaged"
    raise DataError(f'{requested!r} needs a value of {column!r} at every capture. Use method="semipar" or "cs".')


def checked_error_sd(
    animals: Animals, column: str, given: Float[np.ndarray, " 1"] | None
) -> Float[np.ndarray, ""] | None:
    """The estimator's `error_sd`, which is None if it is to be pooled from the recaptures."""
    if given is not None:
        _require_variation_between_animals(animals, column, given[0] ** 2)
        return np.asarray(given[0])
    if not (animals.measured > 1).any():
        raise DataError(f"No animal has two values of {column!r}, so the error SD is unknown. Give error_sd.")
    if not (np.nanmax(animals.w, axis=1) > np.nanmin(animals.w, axis=1)).any():
        warn(f"Each animal's values of {column!r} are all equal, so the error SD is taken to be 0.")
        return np.zeros(())
    weights = animals.table.sample.case_weights
    squares = np.nansum((animals.w - animals.mean[:, None]) ** 2, axis=1)
    _require_variation_between_animals(animals, column, weights @ squares / (weights @ (animals.measured - 1)))
    return None


def _require_variation_between_animals(animals: Animals, column: str, error_variance: float) -> None:
    weights = animals.table.sample.case_weights
    from_error = error_variance * np.average(1 / animals.measured, weights=weights)
    observed = np.cov(animals.mean, aweights=weights, ddof=0)
    if from_error >= observed:
        raise DataError(
            f"The error variance of the animals' mean {column!r} ({from_error:.4g}) is at or above its observed "
            f"variance ({observed:.4g}), which leaves no variation between animals."
        )
