"""Primitives that combine or order the entries along an axis."""

import functools
from typing import Literal

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi.running.rules.elementwise import total_order
from jaxsemi.running.rules.registry import NumPyValue, Shape, Typed, rule
from jaxsemi.tracing.jaxprs import Jaxpr
from jaxsemi_kernels.jax_internals import unchanged

_SHORT = 128  # entries, up to which NumPy too adds them in plain order


def _extreme(dtype: np.dtype, greatest: bool) -> NumPyValue:
    if dtype.kind == "f":
        return np.inf if greatest else -np.inf
    if dtype.kind == "b":
        return greatest
    return np.iinfo(dtype).max if greatest else np.iinfo(dtype).min


def _reducing(combine: np.ufunc) -> Function:
    def make(result: Typed, operand: Typed, *, axes: Shape) -> Function:
        if not axes:
            return unchanged
        reduce = functools.partial(combine.reduce, axis=tuple(axes), dtype=result.dtype)
        if combine.identity is None:  # NumPy has no greatest or least of nothing
            return functools.partial(reduce, initial=_extreme(result.dtype, greatest=combine is np.minimum))
        return reduce

    return make


def _accumulating(combine: np.ufunc) -> Function:
    def make(result: Typed, operand: Typed, *, axis: int, reverse: bool) -> Function:
        along_axis = slice(None, None, -1 if reverse else 1)
        in_order = (*[slice(None)] * axis, along_axis)
        return lambda x: combine.accumulate(x[in_order], axis, x.dtype)[in_order]

    return make


def _locating(method: str) -> Function:
    def make(result: Typed, operand: Typed, *, axes: Shape, index_dtype: np.dtype) -> Function:
        return lambda x: getattr(x, method)(axes[0]).astype(index_dtype, copy=False)

    return make


@rule("reduce_sum")
def _sum(result: Typed, operand: Typed, *, axes: Shape) -> Function:
    shape = operand.shape
    sums_each_row = len(shape) > 1 and tuple(axes) == (len(shape) - 1,)
    if result.dtype.kind == "f" and sums_each_row and shape[-1] <= _SHORT:
        ones = np.ones(shape[-1], result.dtype)
        return lambda x: x @ ones  # NumPy's own sum is slow to begin each row
    return _reducing(np.add)(result, operand, axes=axes)


rule("reduce_prod")(_reducing(np.multiply))
rule("reduce_max")(_reducing(np.maximum))
rule("reduce_min")(_reducing(np.minimum))
rule("reduce_and")(_reducing(np.bitwise_and))
rule("reduce_or")(_reducing(np.bitwise_or))
rule("cumsum")(_accumulating(np.add))
rule("cumprod")(_accumulating(np.multiply))
rule("cummax")(_accumulating(np.maximum))
rule("cummin")(_accumulating(np.minimum))
rule("cumlogsumexp")(_accumulating(np.logaddexp))
rule("argmax")(_locating("argmax"))
rule("argmin")(_locating("argmin"))


def _adds_in_pairs(program: Jaxpr) -> bool:
    """Whether a program maps (a₁, ..., aₖ, b₁, ..., bₖ) to (a₁ + b₁, ..., aₖ + bₖ)."""
    count = len(program.outvars)
    pairs = zip(program.invars[:count], program.invars[count:], program.outvars, strict=True)
    steps = [(step.primitive.name, *step.invars, *step.outvars) for step in program.eqns]
    return steps == [("add", *pair) for pair in pairs]


@rule("reduce")
def _reduce(result: Typed, *operands: Typed, computation: Function, jaxpr: Jaxpr, dimensions: Shape) -> Function | None:
    """Only several sums in one pass."""
    count = len(operands) // 2

    def sums(*values: NumPyValue) -> list[NumPyValue]:
        pairs = zip(values[:count], values[count:], strict=True)
        return [np.add.reduce(x, dimensions, x.dtype) + initial for x, initial in pairs]

    return sums if _adds_in_pairs(jaxpr) else None


@rule("sort")
def _sort(result: Typed, *operands: Typed, dimension: int, num_keys: int) -> Function:
    """In both libraries NaN comes last, and −0 ties with 0."""
    if len(operands) == 1:
        # Tied integers cannot be told apart, so their sort need not be stable.
        kind: Literal["stable"] | None = "stable" if result.dtype.kind == "f" else None
        return lambda x: [np.sort(x, dimension, kind)]

    def sort(*columns: NumPyValue) -> list[NumPyValue]:
        order = np.lexsort(columns[:num_keys][::-1], dimension)
        return [np.take_along_axis(column, order, dimension) for column in columns]

    return sort


@rule("top_k")
def _top_k(result: Typed, operand: Typed, *, k: int, axis: int) -> Function:
    def top(x: NumPyValue) -> list[NumPyValue]:
        order = np.argsort(~total_order(x), axis, kind="stable").take(range(k), axis)
        return [np.take_along_axis(x, order, axis), order.astype(np.int32)]

    return top
