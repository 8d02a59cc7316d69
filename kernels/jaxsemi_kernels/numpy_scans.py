"""The scans of `scans.py` on NumPy arrays, along the last axis, for programs that are not compiled.

NumPy can accumulate only where every a_i is 1. Most scans have few other factors, and are cut into stretches at those.
The rest take log n passes, each of which doubles how far back an entry has looked: the scan of Hillis and Steele
(1986), "Data parallel algorithms".
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Int, Shaped

Values = Shaped[np.ndarray, "*k n"]
Step = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""y_i from y_{i-1}, a_i and b_i. Where a_i is 0 it may let a NaN through."""
Accumulate = Callable[..., np.ndarray]
"""The `accumulate` of the ufunc that equals a `Step` where a_i is 1."""

_MOST_STRETCHES = 16  # each costs a few calls of NumPy, and doubling costs about 60 in all


def _extend(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return total * a + b


def _keep_greater(greatest: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(a, np.maximum(greatest, b), b)


def _by_stretches(a: Values, b: Values, cuts: Int[np.ndarray, " m"], step: Step, accumulate: Accumulate) -> Values:
    """Every a_i is 1, except at the `cuts`."""
    y = b.copy()
    for start, end in itertools.pairwise([0, *cuts.tolist(), b.shape[-1]]):
        if start:
            factor = a[..., start]
            first = b[..., start]
            y[..., start] = np.where(factor, step(y[..., start - 1], factor, first), first)
        stretch = y[..., start:end]
        accumulate(stretch, axis=-1, out=stretch)
    return y


def _by_doubling(a: Values, b: Values, step: Step) -> Values:
    y = b.copy()
    carried = a.copy()
    carried[..., 0] = 0
    reach = 1
    while reach < b.shape[-1] and carried.any():
        factors = carried[..., reach:]
        y[..., reach:] = step(y[..., :-reach], factors, y[..., reach:])
        carried[..., reach:] = factors * carried[..., :-reach]
        reach *= 2
    return y


def _scan(a: Values, b: Values, reverse: bool, step: Step, accumulate: Accumulate) -> Values:
    if not b.size:
        return b
    if reverse:
        return _scan(a[..., ::-1], b[..., ::-1], False, step, accumulate)[..., ::-1]
    differs = (a[..., 1:] != 1).any(axis=tuple(range(a.ndim - 1)))
    cuts = np.flatnonzero(differs) + 1
    if len(cuts) > _MOST_STRETCHES:
        y = _by_doubling(a, b, step)
        # Doubling lets a NaN cross a factor of 0, and its products of many factors may overflow. Stretches do neither.
        if np.isfinite(y).all():
            return y
    return _by_stretches(a, b, cuts, step, accumulate)


def recurrence(a: Values, b: Values, *, reverse: bool) -> Values:
    return _scan(a, b, reverse, _extend, np.add.accumulate)


def running_max(a: Values, b: Values, *, reverse: bool) -> Values:
    return _scan(a, b, reverse, _keep_greater, np.maximum.accumulate)
