"""Numbers, names and labels that come as arguments, not as columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError
from jaxsemi.frames.cells import holds_times


def read_numbers(values: Any, argument: str) -> Float[np.ndarray, "k ..."]:
    """A copy of one number, or of several."""
    try:
        if not holds_times(np.array(values, object) if isinstance(values, list | tuple) else values):
            return np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        raise DataError(f"{argument} must be a list of numbers, not {values!r}.") from None
    raise DataError(f"{argument} holds dates or durations. Give numbers, in the units of the fitted column.")


def read_non_negative(value: Any, argument: str, covariates: int) -> Float[np.ndarray, " d"] | None:
    if value is None:
        return None
    numbers = np.asarray(value)
    if (
        numbers.dtype.kind not in "iuf"
        or numbers.size not in (1, covariates)
        or not (np.isfinite(numbers) & (numbers >= 0)).all()
    ):
        each = ", or one per covariate" if covariates > 1 else ""
        raise DataError(f"{argument} must be a number that is not negative{each}, not {value!r}.")
    return np.broadcast_to(numbers.ravel().astype(float), covariates).copy()


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """An argument that takes no column, one or several."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def read_grid(times: Numbers, argument: str = "times") -> Float[np.ndarray, " k"]:
    """Times at which a curve is wanted, in the order given."""
    grid = read_numbers(times, argument)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all() or (grid < 0).any():
        raise DataError(f"{argument} must be a list of finite numbers, none negative, not {times!r}.")
    return pd.unique(grid)


def as_labels(labels: Any) -> list[Any]:
    return [] if labels is None else list(labels) if pd.api.types.is_list_like(labels) else [labels]
