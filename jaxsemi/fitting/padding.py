"""Arrays in the sizes and the memory layout that compiled programs want."""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.sampling import Sampling
from jaxsemi.frames.sample import Sample

_ALIGNMENT = 64
"""In bytes. JAX copies an array on the CPU unless its address is a multiple of this."""
_LEAST_ROWS = 88
"""Its doublings lie a little above round sample sizes, such as 300 and 5,000."""
_DOUBLINGS = 6
"""Sizes double up to 5,632 rows, where running the padding costs less than compiling another program."""
_SIZES_PER_DOUBLING = 6
"""Larger sizes are closer together, so that padding is at most a ninth of the rows."""
_LEAST_TIMES = 8
"""Shorter grids cost next to nothing, and so share one program."""


def padded_size(rows: int) -> int:
    """Round up to a few sizes, so that similar frames share one compiled program."""
    doublings = max(0.0, math.log2(rows / _LEAST_ROWS))
    if doublings <= _DOUBLINGS:
        return max(rows, _LEAST_ROWS * 2 ** math.ceil(doublings))
    exponent = math.ceil(_SIZES_PER_DOUBLING * doublings) / _SIZES_PER_DOUBLING
    return max(rows, round(_LEAST_ROWS * 2**exponent))


def padded_grid(times: Float[np.ndarray, " t"]) -> Float[np.ndarray, " padded"]:
    """Repeat the last time up to a power of 2, so that curves on similar grids share one compiled program."""
    power_of_two = 1 << (len(times) - 1).bit_length()
    return _pad(times, max(_LEAST_TIMES, power_of_two))


def padded_rows(data: Data, sample: Sample, paddable: bool) -> tuple[Tree, Sampling]:
    """The arguments of `Estimator.infer`, with rows of weight 0 added if the estimator is `paddable`."""
    rows = len(sample.used)
    if any(np.shape(leaf)[:1] != (rows,) for leaf in jax.tree.leaves(data)):
        raise ValueError(
            f"Every array in the data needs a row for each of the {rows} rows used, but the shapes are "
            f"{jax.tree.map(np.shape, data)}. Read them from the table, and make settings fields of the estimator."
        )
    size = padded_size(rows) if paddable else rows

    def extended(arrays: Tree, fill: float | None = None) -> Tree:
        return jax.tree.map(lambda values: _pad(np.asarray(values), size, fill), arrays)

    weights = np.ones(rows) if sample.weights is None else sample.weights
    sampling = Sampling(extended(weights, fill=0), extended(sample.frequencies), extended(sample.clusters))
    return extended(data), sampling


def _pad(values: np.ndarray, size: int, fill: float | None = None) -> np.ndarray:
    """Extend with `fill`, or with copies of the last row, which is valid and keeps sorted rows sorted."""
    padded = _aligned((size, *values.shape[1:]), values.dtype, by_column=_is_stored_by_column(values))
    padded[: len(values)] = values
    padded[len(values) :] = values[-1] if fill is None else fill
    return padded


def _is_stored_by_column(values: np.ndarray) -> bool:
    return values.flags.f_contiguous and not values.flags.c_contiguous  # a vector is both


def _aligned(shape: tuple[int, ...], dtype: np.dtype, by_column: bool) -> np.ndarray:
    """An empty array that JAX can use on the CPU without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT, order="F" if by_column else "C")


class _Transposed(eqx.Module):
    """A large matrix that is stored by column. JAX would copy it by row, and XLA would then copy it back."""

    columns: np.ndarray | Array


def as_stored(data: Data) -> Tree:
    """Wrap the matrices that are stored by column, so that they enter a program without a copy."""
    return jax.tree.map(lambda column: _Transposed(column.T) if _is_stored_by_column(column) else column, data)


def from_stored(data: Data) -> Tree:
    """Undo `as_stored`, inside the program."""

    def transposed(node: Tree) -> bool:
        return isinstance(node, _Transposed)

    return jax.tree.map(lambda node: node.columns.T if transposed(node) else node, data, is_leaf=transposed)
