"""Numbers that come as arguments, not as columns."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError


def read_non_negative(value: Any, argument: str, covariates: int) -> Float[np.ndarray, " d"] | None:
    if value is None:
        return None
    numbers = np.asarray(value)
    if (
        numbers.dtype.kind not in "iuf"
        or numbers.size not in (1, covariates)
        or not (np.isfinite(numbers) & (numbers >= 0)).all()
    ):
        each = ", or one per covariate" if covariates > 1 else ""
        raise DataError(f"{argument} must be a number that is not negative{each}, not {value!r}.")
    return np.broadcast_to(numbers.ravel().astype(float), covariates).copy()
