"""The values that a grid runs over, and its limits."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsemi.study.run import MOST_RESULTS

_MOST_CELLS = 100_000
"""Each keeps a study of some ten kilobytes, however few its replicates."""


def count(values: Any) -> int:
    """How many values there are. A range is not written out."""
    if isinstance(values, range):
        # The quotient rounded up, in whole numbers. `len` would overflow on a huge range.
        return max(0, -((values.start - values.stop) // values.step))
    if isinstance(values, list | tuple):
        return len(values)
    return len(np.atleast_1d(values))


def as_list(values: Any) -> list[Any]:
    """One value or several, each in its own type. One array of them all would turn 10 into "10" beside a label."""
    if isinstance(values, list | tuple):
        return [each if isinstance(each, str) else np.asarray(each).tolist() for each in values]
    return np.atleast_1d(values).tolist()


def refuse_many_cells(counts: Iterable[int]) -> None:
    cells = math.prod(counts)
    if cells > _MOST_CELLS:
        raise ValueError(
            f"This grid has {cells:,} cells, and the limit is {_MOST_CELLS:,}. It runs every combination of design, n "
            "and parameter values, so give fewer values."
        )


def refuse_many_results(results: int) -> None:
    if results > MOST_RESULTS:
        raise ValueError(
            f"This grid would hold {results:,} estimates, and the limit is {MOST_RESULTS:,}. Ask for fewer replicates, "
            "or run its cells as several grids."
        )


def list_types(varied: Mapping[str, list[Any]]) -> dict[str, np.dtype]:
    """The type that holds all of each parameter's values."""
    return {name: np.asarray(values).dtype for name, values in varied.items()}
