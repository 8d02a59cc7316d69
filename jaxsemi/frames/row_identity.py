"""Evidence of whether two frames mean the same rows by the same row numbers.

pandas numbers the rows of every frame from 0, so equal numbers prove nothing. A fit therefore keeps a fingerprint of
its frame: a one-byte hash of each cell in a few columns. Saved fits hold these, so their values must never change.
"""

import itertools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, UInt8

from jaxsemi.frames.source import Source

# These limits keep a fingerprint cheap beside a fit, however wide or long the frame is.
_COLUMNS = 6  # of those that a fit reads, and as many again from the left of the frame
_COLUMNS_SEARCHED = 50  # from the left, for numeric ones
_ROWS_INSPECTED = 64  # from the top, to judge whether a column is a measurement

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash: the top byte of a product depends on every bit
_FEWEST_DISTINCT = 8  # values that make a match telling; eight bytes do not agree by chance
_CONTINUOUS = 0.8  # of the distinct bytes that distinct values would give; a column with fewer has many ties
_BYTES = 256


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
    of_the_fit = _first_numeric(source, read)
    leftmost = _first_numeric(source, source.names[:_COLUMNS_SEARCHED])
    digests = {}
    for name in dict.fromkeys(of_the_fit + leftmost):
        values = source.single_column(name).to_numpy(float, na_value=np.nan)
        digests[name] = Digest(_hashed(values), _is_irregular(values))
    return digests


def _first_numeric(source: Source, names: Iterable[Hashable]) -> list[Hashable]:
    return list(itertools.islice(filter(source.is_numeric, names), _COLUMNS))


def _hashed(values: Float[np.ndarray, " rows"]) -> UInt8[np.ndarray, " rows"]:
    mixed = values.view(np.uint64) * _MIXER
    mixed >>= np.uint64(56)
    return mixed.astype(np.uint8)


def _is_irregular(values: Float[np.ndarray, " rows"]) -> bool:
    """Counters, grids and repeating designs only rise, or take few different steps."""
    top = values[:_ROWS_INSPECTED]
    steps = np.diff(top[np.isfinite(top)])
    varied = len(set(steps.tolist())) > max(_FEWEST_DISTINCT, len(steps) / 2)
    return bool(varied and steps.min() < 0 < steps.max())


def why_not_the_same_rows(
    first: Fingerprint, second: Fingerprint, in_first: Int[np.ndarray, " k"], in_second: Int[np.ndarray, " k"]
) -> str | None:
    """Why these rows of two frames cannot be taken for the same ones; None if they can."""
    common = [name for name in first if name in second]
    equal = [name for name in common if np.array_equal(first[name].cells[in_first], second[name].cells[in_second])]
    for name in equal:
        if first[name].irregular and len(np.unique(first[name].cells[in_first])) >= _FEWEST_DISTINCT:
            return None  # a measurement matches, so any column that differs was recoded between the fits
    differing = [name for name in common if name not in equal]
    if differing:
        return f"column {differing[0]!r} differs on those rows"
    some_column_varies = any(np.ptp(first[name].cells) or np.ptp(second[name].cells) for name in equal)
    return None if some_column_varies else "no column that they share shows those to be the same rows"


def without_discrete_columns(digests: Fingerprint) -> Fingerprint:
    """Those that may leave the user's machine. From a column with few values, each row's could be read back."""
    return {name: digest for name, digest in digests.items() if _is_continuous(digest)}


def _is_continuous(digest: Digest) -> bool:
    bytes_if_all_differ = _BYTES * (1 - (1 - 1 / _BYTES) ** len(digest.cells))
    return digest.irregular and len(np.unique(digest.cells)) >= _CONTINUOUS * bytes_if_all_differ
