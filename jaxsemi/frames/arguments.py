"""Numbers, names and labels that come as arguments, not as columns."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label, Numbers
from jaxsemi.errors import DataError
from jaxsemi.frames.cells import holds_times


def read_numbers(values: Numbers, argument: str) -> Float[np.ndarray, "k ..."]:
    """A copy of one number, or of several."""
    try:
        # As objects, the members of a list keep their own types.
        members = np.array(values, object) if isinstance(values, list | tuple) else values
        if not holds_times(members):
            return np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        raise DataError(f"{argument} must be a list of numbers, not {values!r}.") from None
    raise DataError(f"{argument} holds dates or durations. Give numbers, in the units of the fitted column.")


def read_non_negative(value: Numbers, argument: str, covariates: int) -> Float[np.ndarray, " d"] | None:
    """A number for each covariate, from one for all or one for each; None for None."""
    if value is None:
        return None
    numbers = np.asarray(value)
    well_formed = numbers.dtype.kind in "iuf" and numbers.size in (1, covariates)
    if not (well_formed and (np.isfinite(numbers) & (numbers >= 0)).all()):
        each = ", or one per covariate" if covariates > 1 else ""
        raise DataError(f"{argument} must be a number that is not negative{each}, not {value!r}.")
    return np.broadcast_to(numbers.ravel().astype(float), covariates).copy()


def as_names(names: str | Sequence[str] | None) -> list[str]:
    """An argument that takes no column, one or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def read_grid(times: Numbers, argument: str = "times") -> Float[np.ndarray, " k"]:
    """Times at which a curve is wanted, in the order given."""
    grid = read_numbers(times, argument)
    if grid.ndim != 1 or not len(grid) or not np.isfinite(grid).all() or (grid < 0).any():
        raise DataError(f"{argument} must be a list of finite numbers, none negative, not {times!r}.")
    return pd.unique(grid)


def as_labels(labels: Label | Iterable[Label] | None) -> list[Label]:
    """An argument that takes no label, one or several."""
    if labels is None:
        return []
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
