"""Evidence of whether two frames mean the same rows by the same row numbers."""

import itertools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt8

from jaxsemi.frames.source import Source

_COLUMNS = 6  # of those that a fit reads, and as many again from the left of the frame
_COLUMNS_SEARCHED = 50
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so the top byte of a product depends on every bit
_GLANCE, _FEWEST_ROWS = 64, 8


class Digest(NamedTuple):
    """A byte for each cell of a column, so that a fit need not keep the frame.

    Attributes:
        irregular: whether it looks like a measurement, which two frames would not share by design or by chance.
    """

    cells: UInt8[np.ndarray, " rows"]
    irregular: bool


Fingerprint = dict[Hashable, Digest]


def is_row_numbers(index: pd.Index) -> bool:
    """Whether the labels may be ones that pandas gave out, which it gives to every frame alike."""
    return index.name is None and index.dtype.kind in "iu"


def fingerprint(source: Source, read: Iterable[Hashable]) -> Fingerprint:
    """Digests of a few numeric columns. Labels that the user chose are taken at their word, and need none."""
    if not is_row_numbers(source.index):
        return {}
    groups = (read, source.names[:_COLUMNS_SEARCHED])
    names = (name for group in groups for name in itertools.islice(filter(source.is_numeric, group), _COLUMNS))
    return {name: _digest(source.column(name).to_numpy(float, na_value=np.nan)) for name in dict.fromkeys(names)}


def _digest(values: Float[np.ndarray, " rows"]) -> Digest:
    mixed = values.view(np.uint64) * _MIXER
    mixed >>= np.uint64(56)
    first = values[:_GLANCE][np.isfinite(values[:_GLANCE])]
    steps = first[1:] - first[:-1]
    # Counters, grids and repeating designs only rise, or take few different steps.
    irregular = len(set(steps.tolist())) > max(_FEWEST_ROWS, len(steps) / 2) and steps.min() < 0 < steps.max()
    return Digest(mixed.astype(np.uint8), bool(irregular))


def doubt(
    first: Fingerprint, second: Fingerprint, in_first: Int[np.ndarray, " k"], in_second: Int[np.ndarray, " k"]
) -> str | None:
    """Why these rows of two frames cannot be taken for the same ones; None if they can."""
    common = [name for name in first if name in second]
    equal = [name for name in common if np.array_equal(first[name].cells[in_first], second[name].cells[in_second])]
    if any(first[name].irregular and len(np.unique(first[name].cells[in_first])) >= _FEWEST_ROWS for name in equal):
        return None  # so a column that differs was recoded between the fits
    if len(equal) < len(common):
        return f"column {next(name for name in common if name not in equal)!r} differs on those rows"
    if not any(np.ptp(first[name].cells) or np.ptp(second[name].cells) for name in equal):
        return "no column that they share shows those to be the same rows"
    return None
