"""Repeated measurements, and how W was made from them."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table

# The first two limits are on the ratio from `_distance_from_mean`, which is near 1 if W is a further measurement.
# Below this, W is the mean of the replicates. It is above 0 since a recorded mean is often rounded.
_IS_THE_MEAN = 0.05
# Below this, W is too close to that mean to be a further measurement, unless chance explains it.
_TOO_CLOSE = 0.5
# The level of that test. It is strict, since a false alarm refuses valid data.
_TEST_LEVEL = 1e-6


def read_replicates(table: Table, names: list[str], mismeasured: str) -> tuple[Float[np.ndarray, "n r"] | None, bool]:
    """The measurements to pool, and whether W is their mean.

    W may be one of the listed replicates, their mean, or a further measurement like them. The data show which.
    """
    if not names:
        return None, False
    w = table.one_number(mismeasured)
    listed = np.column_stack([table.one_number(name) for name in names])
    count = np.isfinite(listed).sum(axis=1)
    # A row with no replicate has W as its one measurement.
    filled = listed.copy()
    filled[count == 0, 0] = w[count == 0]

    first_taken = filled[np.arange(len(w)), np.isfinite(filled).argmax(axis=1)]
    equals_a_column = any(np.array_equal(w[count > 0], column[count > 0]) for column in listed.T)
    is_one_of_them = np.array_equal(w, first_taken) or equals_a_column
    ratio, pvalue = _distance_from_mean(w[count > 1], listed[count > 1])
    averaged = not is_one_of_them and ratio < _IS_THE_MEAN
    if is_one_of_them or averaged:
        pooled = filled
    elif ratio < _TOO_CLOSE and pvalue < _TEST_LEVEL:
        raise DataError(
            f"Column {mismeasured!r} is neither one of {listing(names)} nor their mean, and is too close to "
            "their mean to be a further measurement like them. Make it their mean, or give its error_sd."
        )
    else:
        pooled = np.column_stack([w, listed])

    if not (np.isfinite(pooled).sum(axis=1) > 1).any():
        raise DataError(f"No row has a second measurement in {listing(names)}, so they say nothing of the error.")
    return pooled, averaged


def refuse_as_instruments(replicates: list[str], mean: str, in_stage: list[str]) -> None:
    for name in replicates:
        if name in in_stage:
            raise DataError(f"Column {name!r} is part of the mean {mean!r} and shares its error: it is no instrument.")


def _distance_from_mean(w: Float[np.ndarray, " m"], listed: Float[np.ndarray, "m r"]) -> tuple[float, float]:
    """An F ratio and its lower tail: the variance of W about the row's mean, over that of a further measurement."""
    count = np.isfinite(listed).sum(axis=1)
    mean = np.nanmean(listed, axis=1)
    within_squares = np.nansum((listed - mean[:, None]) ** 2)
    within_df = np.sum(count - 1)
    if within_squares == 0:
        return 1.0, 1.0
    ratio = float(np.mean((w - mean) ** 2 / (1 + 1 / count)) / (within_squares / within_df))
    return ratio, special.fdtr(len(w), within_df, ratio)
