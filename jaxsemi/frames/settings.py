"""Numbers that come as arguments, not as columns."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError


def read_error_sd(value: Any, argument: str, covariates: int) -> Float[np.ndarray, " d"] | None:
    if value is None:
        return None
    sd = np.asarray(value)
    if sd.dtype.kind not in "iuf" or sd.size not in (1, covariates) or not (np.isfinite(sd) & (sd >= 0)).all():
        raise DataError(f"{argument} must be a number that is not negative, or one per covariate, not {value!r}.")
    return np.broadcast_to(sd.ravel().astype(float), covariates).copy()
