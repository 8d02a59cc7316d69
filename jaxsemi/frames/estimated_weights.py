"""Estimated weights, as a user holds them."""

import numbers
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues
from jaxsemi.frames import cells
from jaxsemi.frames.source import NotAColumn, Source
from jaxsemi.frames.weighting import Weighting


class EstimatedWeights(NotAColumn):
    """Weights that carry the uncertainty of the fits behind them into any fit that takes them as its `weights`.

    They come from `GLMFit.inverse_probability`, `two_phase` or `estimated`. Multiplying or dividing them by other
    estimated weights, or by known ones as a number, an array or a Series, gives estimated weights again.
    """

    # So that an array or a Series on the left of `*` leaves the product to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self, weighting: Weighting) -> None:
        self._weighting = weighting

    @property
    def values(self) -> pd.Series:
        """The weights as plain numbers, by row label. A fit takes these as known."""
        return pd.Series(self._weighting.values, self._weighting.frame.index, name="weight", copy=True)

    def clip(self, lower: float | None = None, upper: float | None = None) -> "EstimatedWeights":
        """Truncate the positive weights at limits that are taken as fixed. This trades some bias for less variance."""
        least = 0.0 if lower is None else float(lower)
        most = np.inf if upper is None else float(upper)
        if not 0 <= least <= most or most == 0:
            raise ValueError(f"clip needs limits above 0, with lower at most upper, not {lower!r} and {upper!r}.")
        return EstimatedWeights(self._weighting.clipped(least, most))

    def __mul__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.times(self._factor(other)))

    __rmul__ = __mul__

    def __truediv__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.times(self._factor(other).reciprocal()))

    def __rtruediv__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.reciprocal().times(self._factor(other)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._weighting.values, dtype)

    def __repr__(self) -> str:
        values = self._weighting.values
        positive = values[values > 0]
        spread = f", from {positive.min():.3g} to {positive.max():.3g}" if len(positive) else ""
        return f"<Weights estimated by {self._weighting.method}: {len(positive)} of {len(values)} positive{spread}>"

    def _factor(self, other: "Weights") -> Weighting:
        if isinstance(other, EstimatedWeights):
            return weighting_of(other)
        if isinstance(other, str):
            raise TypeError(f"Multiply estimated weights by the column itself, as in w * df[{other!r}].")
        frame = self._weighting.frame
        given = np.full(len(frame.index), other) if isinstance(other, numbers.Real) else other
        name, column = Source(pd.DataFrame(index=frame.index)).named_or_given("A factor of the weights", given)
        return Weighting.known(frame, cells.numbers(name, column, frame.index))


Weights: TypeAlias = ColumnOrValues | EstimatedWeights


def weighting_of(weights: EstimatedWeights) -> Weighting:
    """The rest of the library reaches the private part through this, which keeps it out of a user's sight."""
    return weights._weighting  # noqa: SLF001
