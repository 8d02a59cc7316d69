"""Inference on a whole curve that never inverts the covariance of its points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.errors import FitError
from jaxsemi.frames.units import Units

_SIGNS_AT_ONCE = 2**22  # 32 MB
_EXTRA_EVENTS = 3  # added to each variance, so that times which rest on a few events weigh little
_NO_VARIANCE = 1e-20  # the curves are probabilities, so less than this is rounding error
_MOST_LEVERAGE = 0.9  # so that a unit which decides a curve alone is inflated tenfold, and not without bound


class CurveTest(NamedTuple):
    """The mean squared standardised gap, its p-value, and the last time that it covers."""

    statistic: float
    pvalue: float
    last_time: float


def largest_influence(units: Units) -> Float[np.ndarray, " t"]:
    """The largest absolute influence of any unit, at each time."""
    return np.maximum(units.influence.max(axis=0), -units.influence.min(axis=0))


def largest_jump(peaks: Float[np.ndarray, " t"], times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
    """The most that one unit has moved the curve by each time, or by the median time if that is later.

    `peaks` holds the largest influence at each time. Early on, the units that will move the curve most may have had
    no event yet.
    """
    order = np.argsort(times)
    so_far = np.fmax.accumulate(peaks[order])
    by_median_time = so_far[(len(times) - 1) // 2]
    return np.fmax(so_far, by_median_time)[np.argsort(order)]


def sign_flip_test(
    gap: Float[np.ndarray, " t"], units: Units, times: Float[np.ndarray, " t"], flips: int, seed: int
) -> CurveTest:
    """Test that a curve is 0, against the curves made by giving each unit's contribution a random sign."""
    variance = units.copies @ units.influence**2
    varies = variance > _NO_VARIANCE
    if not varies.any():
        raise FitError("The curves have no sampling variance at these times, so there is no test. Choose other times.")
    share_of_variance = units.influence[:, varies] ** 2 / variance[varies]
    leverage = np.minimum(share_of_variance.mean(axis=1, keepdims=True), _MOST_LEVERAGE)
    # Influence values are residuals about the fit. Under the null each is larger, and holds its share of the gap.
    contributions = units.influence / (1 - leverage) + leverage * gap

    jump = largest_jump(largest_influence(units), times)
    scale = np.sqrt(variance + _EXTRA_EVENTS * jump**2 + _NO_VARIANCE)
    statistic = float(np.mean((gap / scale) ** 2))

    order = np.argsort(leverage[:, 0])  # so that the signs do not depend on the order of the rows
    flipped = _flipped_statistics(contributions[order] / scale, units.copies[order].astype(int), flips, seed)
    pvalue = (1 + int(np.sum(flipped >= statistic))) / (1 + flips)
    return CurveTest(statistic, pvalue, float(times.max()))


def _flipped_statistics(
    contributions: Float[np.ndarray, "g t"], copies: Int[np.ndarray, " g"], flips: int, seed: int
) -> Float[np.ndarray, " flips"]:
    """The mean square of each curve that is made by tossing a coin for the sign of every copy of every unit."""
    rng = np.random.default_rng(seed)
    batch = max(1, _SIGNS_AT_ONCE // max(contributions.shape))
    statistics = []
    for start in range(0, flips, batch):
        shape = (min(batch, flips - start), len(copies))
        heads = rng.integers(2, size=shape) if copies.max() == 1 else rng.binomial(copies, 0.5, shape)
        sum_of_signs = 2.0 * heads - copies
        statistics.append(np.mean((sum_of_signs @ contributions) ** 2, axis=1))
    return np.concatenate(statistics)
