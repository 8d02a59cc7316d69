"""R's short vectors, for knots, breaks and sets of labels."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_QUARTILES = (0, 0.25, 0.5, 0.75, 1)  # R's default
_LONGEST_SEQUENCE = 1_000_000  # far more than any knots or breaks, and it stops a slip from filling the memory
_ROUNDING = 1e-10  # so that seq(0, 0.3, 0.1) reaches its end


def combine(*values: Any) -> Any:
    """R's `c`. Numbers make an array, since `10 * c(4, 6)` would repeat a list."""
    flat: list[Any] = []
    for value in values:
        is_vector = isinstance(value, list | tuple | range | np.ndarray) and np.ndim(value) == 1
        flat += list(value) if is_vector else [value]
    is_numeric = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in flat)
    return np.array(flat) if is_numeric else flat


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> np.ndarray:
    """R's `seq`, which includes its end."""
    if np.ndim(start) or np.ndim(to):
        raise ValueError("the ends of a sequence such as 1:3 are single numbers; for a product, write *")
    if length_out is not None and by is not None:
        raise ValueError("give by or length.out, not both")
    if by is None:
        by = 1 if to >= start else -1
    length = np.floor(np.divide(to - start, by) + _ROUNDING) + 1 if length_out is None else length_out
    if not 1 <= length <= _LONGEST_SEQUENCE:
        raise ValueError(f"a sequence must lead from its start to its end in at most {_LONGEST_SEQUENCE:,} steps")
    if length_out is not None:
        return np.linspace(start, to, length_out)
    return np.clip(start + by * np.arange(int(length)), min(start, to), max(start, to))


def quantile(x: ArrayLike, probs: ArrayLike = _QUARTILES, *more: Any, **options: Any) -> Any:
    """NumPy's, with R's default and R's name for the probabilities."""
    return np.quantile(x, options.pop("q", probs), *more, **options)
