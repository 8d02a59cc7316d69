"""Products and factorisations of matrices. As in JAX, a factorisation that fails gives NaN and never raises."""

import math
from collections.abc import Sequence

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi.running.rules.registry import NumPyValue, Shape, Typed, rule

Axes = tuple[Sequence[int], Sequence[int]]


def _as_matrices(operand: Typed, groups: Sequence[Sequence[int]], dtype: np.dtype) -> Function:
    """A function that merges each group of the operand's axes into one axis."""
    order = [axis for group in groups for axis in group]
    shape = [math.prod(operand.shape[axis] for axis in group) for group in groups]
    return lambda x: x.transpose(order).reshape(shape).astype(dtype, copy=False)


@rule("dot_general")
def _dot(
    result: Typed,
    left: Typed,
    right: Typed,
    *,
    dimension_numbers: tuple[Axes, Axes],
    preferred_element_type: np.dtype | None,
) -> Function | None:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    shape = result.shape
    if not (np.can_cast(left.dtype, result.dtype) and np.can_cast(right.dtype, result.dtype)):
        return None
    is_one_product = not left_batch and left.dtype == right.dtype == result.dtype and len(left_summed) == 1
    if is_one_product and len(left.shape) <= 2 and len(right.shape) <= 2:
        flip_left = left_summed[0] != len(left.shape) - 1
        flip_right = right_summed[0] != 0
        return lambda a, b: (a.T if flip_left else a) @ (b.T if flip_right else b)
    if is_one_product and len(left.shape) == 1 and right_summed[0] == len(right.shape) - 2:
        return np.matmul  # a sum over the rows of each of several matrices, without moving them

    left_free = [axis for axis in range(len(left.shape)) if axis not in (*left_batch, *left_summed)]
    right_free = [axis for axis in range(len(right.shape)) if axis not in (*right_batch, *right_summed)]
    rows = _as_matrices(left, [left_batch, left_free, left_summed], result.dtype)
    columns = _as_matrices(right, [right_batch, right_summed, right_free], result.dtype)
    terms = math.prod(left.shape[axis] for axis in left_summed)
    multiply = np.multiply if terms == 1 else np.matmul  # with nothing to sum, it is an outer product
    return lambda a, b: multiply(rows(a), columns(b)).reshape(shape)


def _for_each(function: Function, rank: int, *stacks: NumPyValue) -> list[NumPyValue]:
    """The results of a function of single matrices, or of vectors if `rank` is 1, stacked as its operands are."""
    batch = stacks[0].shape[:-rank]
    if not batch:
        return list(function(*stacks))
    results = [function(*(stack[position] for stack in stacks)) for position in np.ndindex(batch)]
    return [np.reshape(parts, batch + parts[0].shape) for parts in zip(*results, strict=True)]


def _routine(name: str, matrix: NumPyValue) -> Function:
    """The LAPACK or BLAS routine of this name, in the precision of `matrix`."""
    from scipy.linalg import blas, lapack  # slow to import, and only large systems need it

    library = blas if name == "trsm" else lapack
    precision = "s" if matrix.dtype == np.float32 else "d"
    return getattr(library, precision + name)


def _permutation(pivots: NumPyValue, size: int) -> NumPyValue:
    order = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.array(order, np.int32)


@rule("lu")
def _lu(result: Typed, operand: Typed) -> Function | None:
    def factor(matrix: NumPyValue) -> list[NumPyValue]:
        factors, pivots, _ = _routine("getrf", matrix)(matrix)
        return [factors, pivots, _permutation(pivots, len(matrix))]

    return None if 0 in operand.shape else lambda x: _for_each(factor, 2, x)


@rule("lu_pivots_to_permutation")
def _pivots_to_permutation(result: Typed, operand: Typed, *, permutation_size: int) -> Function | None:
    def convert(pivots: NumPyValue) -> list[NumPyValue]:
        return [_permutation(pivots, permutation_size)]

    return None if 0 in operand.shape else lambda x: _for_each(convert, 1, x)[0]


@rule("triangular_solve")
def _triangular_solve(
    result: Typed,
    *operands: Typed,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Function | None:
    flags = {"side": int(not left_side), "lower": int(lower), "trans_a": int(transpose_a), "diag": int(unit_diagonal)}

    def solve(triangle: NumPyValue, right: NumPyValue) -> list[NumPyValue]:
        return [_routine("trsm", triangle)(1.0, triangle, right, **flags)]

    return None if 0 in result.shape else lambda a, b: _for_each(solve, 2, a, b)[0]


@rule("cholesky")
def _cholesky(result: Typed, operand: Typed) -> Function | None:
    def factor(matrix: NumPyValue) -> list[NumPyValue]:
        triangle, failed = _routine("potrf", matrix)(matrix, lower=1, clean=0)
        return [np.full_like(matrix, np.nan) if failed else triangle]

    return None if 0 in operand.shape else lambda x: _for_each(factor, 2, x)[0]


@rule("eigh")
def _eigh(
    result: Typed, operand: Typed, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Shape | None
) -> Function | None:
    def decompose(matrix: NumPyValue) -> list[NumPyValue]:
        try:
            values, vectors = np.linalg.eigh(matrix, "L" if lower else "U")
        except np.linalg.LinAlgError:
            return [np.full_like(matrix, np.nan), np.full_like(matrix[0], np.nan)]
        return [vectors, values]

    wants_all = subset_by_index in (None, (0, operand.shape[-1]))
    if not wants_all or 0 in operand.shape:
        return None
    return lambda x: _for_each(decompose, 2, x)
