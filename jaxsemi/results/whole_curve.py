"""Inference on a whole curve that never inverts the covariance of its points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import FitError
from jaxsemi.frames.sample import Units

_SIGNS_AT_ONCE = 2**22
_EXTRA_EVENTS = 3  # added to each variance, so that times which rest on a few events weigh little


class CurveTest(NamedTuple):
    """The mean squared standardised gap, its p-value, and the last time that it covers."""

    statistic: float
    pvalue: float
    last_time: float


def largest_influence(units: Units) -> Float[np.ndarray, " t"]:
    return np.maximum(units.influence.max(axis=0), -units.influence.min(axis=0))


def largest_jump(peaks: Float[np.ndarray, " t"], times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
    """The most that one unit has moved the curve by each time, or by the median time if that is later.

    `peaks` holds the largest influence at each time. Early on, the units that will move the curve most may have had
    no event yet.
    """
    order = np.argsort(times)
    so_far = np.fmax.accumulate(peaks[order])
    return np.fmax(so_far, so_far[(len(times) - 1) // 2])[np.argsort(order)]


def sign_flip_test(
    gap: Float[np.ndarray, " t"], units: Units, times: Float[np.ndarray, " t"], flips: int, seed: int
) -> CurveTest:
    """Test that a curve is 0, against the curves made by giving each unit's contribution a random sign."""
    influence, copies = units
    variance = copies @ influence**2
    varies = variance > 1e-20  # the curves are probabilities, so less is rounding error
    if not varies.any():
        raise FitError("The curves have no sampling variance at these times, so there is no test. Choose other times.")
    leverage = np.minimum(np.mean(influence[:, varies] ** 2 / variance[varies], axis=1, keepdims=True), 0.9)
    # Influence values are residuals about the fit. Under the null each is larger, and holds its share of the gap.
    contributions = influence / (1 - leverage) + leverage * gap
    scale = np.sqrt(variance + _EXTRA_EVENTS * largest_jump(largest_influence(units), times) ** 2 + 1e-20)
    order = np.argsort(leverage[:, 0])  # so that the signs do not depend on the order of the rows
    contributions, copies = contributions[order] / scale, copies[order].astype(int)

    statistic, rng, as_large = float(np.mean((gap / scale) ** 2)), np.random.default_rng(seed), 0
    batch = max(1, _SIGNS_AT_ONCE // max(contributions.shape))
    for start in range(0, flips, batch):
        shape = min(batch, flips - start), len(copies)
        heads = rng.integers(2, size=shape) if copies.max() == 1 else rng.binomial(copies, 0.5, shape)
        as_large += int(np.sum(np.mean(((2.0 * heads - copies) @ contributions) ** 2, axis=1) >= statistic))
    return CurveTest(statistic, (1 + as_large) / (1 + flips), float(times.max()))
