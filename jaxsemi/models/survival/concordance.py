"""Harrell's concordance (Harrell and others 1982), in O(n log n) time and O(n) memory.

A failure is compared with each row of its stratum that is at risk then and does not fail then. The pair has the product
of the two rows' weights, and is concordant if the failure has the higher risk score.

Going back in time, a row joins the comparisons at its exit and leaves them at its entry. So each failure needs the
weight of the earlier steps of that sweep whose score is lower, higher or the same. Two ranks first differ at one binary
digit, and the pairs are counted digit by digit, each digit in one pass over the sweep.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.errors import FitError
from jaxsemi.models.survival.estimators import SurvivalData

# With late entry the weight of the pairs is a difference. Below this share of Σ w² over the failures, it is rounding.
_LEAST_PAIRS = 1e-12


class Pairs(NamedTuple):
    """The total weight of the comparable pairs of each kind."""

    concordant: float
    discordant: float
    tied: float
    """In their scores."""


class _Sweep(NamedTuple):
    """Steps in order of stratum, and then back in time."""

    key: Int[np.ndarray, " m"]
    """The stratum of the step's row, followed by the binary digits of the rank of its score."""
    joining: Float[np.ndarray, " m"]
    """The weight that joins the comparisons. It is negative where a row leaves them."""
    failing: Float[np.ndarray, " m"]
    """The weight of a failure that is compared with all who have joined."""

    @classmethod
    def of(cls, data: SurvivalData, weights: Float[np.ndarray, " n"], key: Int[np.ndarray, " n"]) -> "_Sweep":
        time = np.asarray(data.time)
        failed = np.asarray(data.event) == 1
        none = np.zeros(len(time))
        # Which rows, when, and their weights as joining and as failing. Steps at one time keep this order.
        kinds = [(~failed, time, weights, none), (failed, time, none, weights), (failed, time, weights, none)]
        if data.entry is not None:
            kinds.insert(0, (np.ones(len(time), bool), np.asarray(data.entry), -weights, none))
        rows = np.concatenate([np.flatnonzero(chosen) for chosen, *_ in kinds])
        when, joining, failing = np.hstack([np.array(columns)[:, chosen] for chosen, *columns in kinds])
        order = np.lexsort([-when] if data.strata is None else [-when, np.asarray(data.strata)[rows]])
        return cls(key[rows[order]], joining[order], failing[order])

    def take(self, steps: Int[np.ndarray, " m"]) -> "_Sweep":
        return _Sweep(self.key[steps], self.joining[steps], self.failing[steps])


def _running_sums(values: Float[np.ndarray, " m"], runs: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """The sum of the `values` before each, within its run of equal `runs`."""
    before = np.cumsum(values) - values
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    return before - np.repeat(before[starts], np.diff(starts, append=len(runs)))


def count_pairs(data: SurvivalData, weights: Float[np.ndarray, " n"], score: Float[np.ndarray, " n"]) -> Pairs:
    distinct, ranks = np.unique(score, return_inverse=True)
    digits = (len(distinct) - 1).bit_length()
    strata = 0 if data.strata is None else np.asarray(data.strata, np.int64)
    sweep = _Sweep.of(data, weights, (strata << digits) + ranks)

    concordant = 0.0
    discordant = 0.0
    for digit in reversed(range(digits)):
        # The steps whose keys agree in all the higher digits lie together, in the order of the sweep.
        higher_digits = sweep.key >> (digit + 1)
        is_high = (sweep.key >> digit) % 2 == 1
        concordant += (sweep.failing * is_high) @ _running_sums(sweep.joining * ~is_high, higher_digits)
        discordant += (sweep.failing * ~is_high) @ _running_sums(sweep.joining * is_high, higher_digits)
        sweep = sweep.take(np.concatenate([np.flatnonzero(~is_high), np.flatnonzero(is_high)]))
    return Pairs(concordant, discordant, tied=sweep.failing @ _running_sums(sweep.joining, sweep.key))


def concordance(data: SurvivalData, weights: Float[np.ndarray, " n"], score: Float[np.ndarray, " n"]) -> float:
    """The share of the comparable pairs that are concordant. A pair with equal scores counts as half."""
    relative = weights / weights.max()  # so that their products cannot overflow
    pairs = count_pairs(data, relative, score)
    if sum(pairs) <= _LEAST_PAIRS * (relative**2 @ np.asarray(data.event)):
        raise FitError("No row outlives a failure for which it was at risk, so there are no pairs to compare.")
    return float(np.clip((pairs.concordant + pairs.tied / 2) / sum(pairs), 0, 1))
