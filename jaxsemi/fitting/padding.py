"""Arrays in the sizes and the memory layout that compiled programs want."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.sampling import Sampling
from jaxsemi.frames.sample import Sample

_ALIGNMENT = 64  # bytes


def padded_size(rows: int) -> int:
    """Round up to a few sizes, so that similar frames share one compiled program.

    The sizes double from 88, which keeps them clear of round sample sizes. Past 5,632 they grow by a ninth.
    """
    doublings = max(0.0, math.log2(rows / 88))
    return max(rows, round(88 * 2 ** (math.ceil(doublings) if doublings <= 6 else math.ceil(6 * doublings) / 6)))


def padded_grid(times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " padded"]:
    """Repeat the last time up to a power of 2, so that curves on similar grids share one compiled program."""
    return _pad(times, max(8, 1 << (len(times) - 1).bit_length()))


def padded_rows(data: Data, sample: Sample, paddable: bool) -> tuple[Tree, Sampling]:
    """The arguments of `Estimator.infer`, with rows of weight 0 added if the estimator is `paddable`."""
    rows = len(sample.used)
    if any(np.shape(leaf)[:1] != (rows,) for leaf in jax.tree.leaves(data)):
        raise ValueError(
            f"Every array in the data needs a row for each of the {rows} rows used, but the shapes are "
            f"{jax.tree.map(np.shape, data)}. Read them from the table, and make settings fields of the estimator."
        )
    size = padded_size(rows) if paddable else rows
    weights: Any = _pad(np.ones(rows) if sample.weights is None else sample.weights, size, 0)
    extend = functools.partial(jax.tree.map, lambda values: _pad(np.asarray(values), size))
    return extend(data), Sampling(weights, *extend((sample.frequencies, sample.clusters)))


def _pad(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Extend with `fill`, or with copies of the last row, which is valid and keeps sorted rows sorted."""
    padded = _aligned((size, *values.shape[1:]), values.dtype, by_column=np.isfortran(values))
    padded[: len(values)] = values
    padded[len(values) :] = values[-1] if fill is None else fill
    return padded


def _aligned(shape: tuple[int, ...], dtype: np.dtype, by_column: bool) -> np.ndarray:
    """An empty array that JAX can use on the CPU without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT, order="F" if by_column else "C")


class _Transposed(eqx.Module):
    """A large matrix that is stored by column. JAX would copy it by row, and XLA would then copy it back."""

    columns: Any


def as_stored(data: Data) -> Tree:
    """Wrap the matrices that are stored by column, so that they enter a program without a copy."""
    return jax.tree.map(lambda column: _Transposed(column.T) if np.isfortran(column) else column, data)


def from_stored(data: Data) -> Tree:
    """Undo `as_stored`, inside the program."""

    def transposed(node: Tree) -> bool:
        return isinstance(node, _Transposed)

    return jax.tree.map(lambda node: node.columns.T if transposed(node) else node, data, is_leaf=transposed)
