"""When a survival curve, and its limits, fall to given levels (Brookmeyer and Crowley 1982)."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError
from jaxsemi.frames.arguments import read_numbers

_ROUNDING = 1e-9  # a curve this near a level is at that level, but for the rounding error of its product

COLUMNS = ["estimate", "lower", "upper"]


def read_probabilities(probabilities: Numbers) -> Float[np.ndarray, " k"]:
    values = read_numbers(probabilities, "probabilities")
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise DataError(f"probabilities must be a list of numbers from 0 to 1, not {probabilities!r}.")
    return pd.unique(values)


def _times_to_fall(curve: pd.Series, probabilities: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """When a curve first falls to each 1 − p, or NaN. If it rests at exactly that level, the middle of the stretch."""
    times = curve.index.to_numpy()
    fallen = np.maximum.accumulate(1 - curve.fillna(1).to_numpy())  # a limit can rise again
    reached = np.append(times, np.nan)[np.searchsorted(fallen, probabilities - _ROUNDING)]
    passed = np.append(times, times[-1])[np.searchsorted(fallen, probabilities + _ROUNDING)]
    return np.where(probabilities == 0, 0, (reached + passed) / 2)


def quantiles(steps: pd.DataFrame, probabilities: Float[np.ndarray, " k"]) -> Float[np.ndarray, "3 k"]:
    """The quantiles of one whole curve, with their lower and upper limits."""
    # As in R, the limits of a curve at 0 or 1 do not count.
    has_variance = steps["estimate"].between(0, 1, "neither")
    curves = [steps["estimate"], steps["lower"].where(has_variance), steps["upper"].where(has_variance)]
    return np.array([_times_to_fall(curve, probabilities) for curve in curves])
