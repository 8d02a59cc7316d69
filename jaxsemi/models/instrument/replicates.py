"""Repeated measurements, and how W was made from them."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table

_ROUNDING = 0.05  # of the variance that a further measurement would have about their mean
_RARELY = 1e-6


def read_replicates(table: Table, names: list[str], mismeasured: str) -> tuple[Float[np.ndarray, "n k"] | None, bool]:
    """The measurements to pool, and whether W is their mean rather than one of them."""
    if not names:
        return None, False
    w, listed = table.one_number(mismeasured), np.column_stack([table.one_number(name) for name in names])
    count = np.isfinite(listed).sum(axis=1)
    values = listed.copy()
    values[count == 0, 0] = w[count == 0]  # W is then the row's one measurement
    first = values[np.arange(len(w)), np.isfinite(values).argmax(axis=1)]
    among = np.array_equal(w, first) or any(np.array_equal(w[count > 0], column[count > 0]) for column in listed.T)
    closeness, chance = _closeness(w[count > 1], listed[count > 1])
    averaged = not among and closeness < _ROUNDING
    if not (among or averaged):
        if closeness < 0.5 and chance < _RARELY:
            raise DataError(
                f"Column {mismeasured!r} is neither one of {listing(names)} nor their mean, and is too close to "
                "their mean to be a further measurement like them. Make it their mean, or give its error_sd."
            )
        values = np.column_stack([w, listed])
    if not (np.isfinite(values).sum(axis=1) > 1).any():
        raise DataError(f"No row has a second measurement in {listing(names)}, so they say nothing of the error.")
    return values, averaged


def _closeness(w: Float[np.ndarray, " m"], listed: Float[np.ndarray, "m k"]) -> tuple[float, float]:
    """The variance of W about the row's mean over that of a further measurement, and the chance of so low an F."""
    count, mean = np.isfinite(listed).sum(axis=1), np.nanmean(listed, axis=1)
    within, spare = np.nansum((listed - mean[:, None]) ** 2), np.sum(count - 1)
    if within == 0:
        return 1.0, 1.0
    ratio = float(np.mean((w - mean) ** 2 / (1 + 1 / count)) / (within / spare))
    return ratio, special.fdtr(len(w), spare, ratio)
