"""Estimated weights, as a user holds them."""

import numbers
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues
from jaxsemi.frames import cells
from jaxsemi.frames.source import NotAColumn, Source
from jaxsemi.frames.weighting import Weighting

_ONLY_PRODUCTS = (
    "Estimated weights keep their uncertainty only through *, / and clip. For any other function of a fit use "
    "jaxsemi.estimated. To look at the numbers, or to take them as known, use `values`."
)


class EstimatedWeights(NotAColumn):
    """Weights that carry the uncertainty of the fits behind them into any fit that takes them as its `weights`.

    They come from `GLMFit.inverse_probability`, `two_phase` or `estimated`. Multiplying or dividing them by other
    estimated weights, or by known ones as a number, an array or a Series, gives estimated weights again.
    """

    __pandas_priority__ = 5000  # so that a Series on the left of `*` leaves the product to this class

    def __init__(self, weighting: Weighting) -> None:
        self._weighting = weighting

    @property
    def values(self) -> pd.Series:
        """The weights as plain numbers, by row label. A fit takes these as known."""
        return pd.Series(self._weighting.values, self._weighting.frame.index, name="weight", copy=True)

    def clip(self, *, lower: float | None = None, upper: float | None = None) -> "EstimatedWeights":
        """Truncate the positive weights at limits that are taken as fixed. This trades some bias for less variance."""
        least = 0.0 if lower is None else float(lower)
        most = np.inf if upper is None else float(upper)
        if not 0 <= least <= most or most == 0:
            raise ValueError(f"clip needs limits above 0, with lower at most upper, not {lower!r} and {upper!r}.")
        positive = self._weighting.values[self._weighting.values > 0]
        if len(positive) and (most < positive.min() or least > positive.max()):
            raise ValueError(
                f"The weights run from {positive.min():.3g} to {positive.max():.3g}, so clip would make them all "
                "equal. Its limits are weights, not quantiles or chances: try upper=w.values.quantile(0.99)."
            )
        return EstimatedWeights(self._weighting.clipped(least, most))

    def __mul__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.times(self._factor(other)))

    __rmul__ = __mul__

    def __truediv__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.times(self._factor(other).reciprocal()))

    def __rtruediv__(self, other: "Weights") -> "EstimatedWeights":
        return EstimatedWeights(self._weighting.reciprocal().times(self._factor(other)))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> "EstimatedWeights":
        """NumPy comes here for an array on the left of `*` or `/`."""
        if method != "__call__" or options or ufunc not in (np.multiply, np.divide):
            self._refuse()
        left, right = map(self._factor, operands)
        return EstimatedWeights(left.times(right if ufunc is np.multiply else right.reciprocal()))

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(_ONLY_PRODUCTS)

    __array_function__ = __add__ = __radd__ = __sub__ = __rsub__ = __pow__ = __getitem__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"There is no attribute {name!r}. {_ONLY_PRODUCTS}")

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
