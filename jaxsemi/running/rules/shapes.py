"""Primitives that make, cut, join and rearrange arrays."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi.running.rules.registry import NumPyValue, Shape, Typed, rule


@rule("iota")
def _iota(result: Typed, *, dtype: np.dtype, shape: Shape, dimension: int) -> Function:
    return lambda: np.broadcast_to(np.indices(shape, sparse=True)[dimension].astype(dtype), shape)


@rule("empty")
def _empty(result: Typed, *, dtype: np.dtype, shape: Shape) -> Function:
    return lambda: np.zeros(shape, dtype)


@rule("platform_index")
def _platform_index(result: Typed, *, platforms: Sequence[Sequence[str] | None]) -> Function | None:
    """NumPy runs on the CPU, whatever devices JAX has."""
    suited = [position for position, names in enumerate(platforms) if names is None or "cpu" in names]
    return (lambda: np.int32(suited[0])) if suited else None


@rule("reshape")
def _reshape(result: Typed, operand: Typed, *, new_sizes: Shape, dimensions: Shape | None) -> Function:
    return lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


@rule("transpose")
def _transpose(result: Typed, operand: Typed, *, permutation: Shape) -> Function:
    return operator.methodcaller("transpose", permutation)


@rule("rev")
def _reverse(result: Typed, operand: Typed, *, dimensions: Shape) -> Function:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(operand.shape))]
    return operator.itemgetter(tuple(slice(None, None, step) for step in steps))


@rule("slice")
def _slice(
    result: Typed, operand: Typed, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None
) -> Function:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


@rule("concatenate")
def _concatenate(result: Typed, *operands: Typed, dimension: int) -> Function:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(result: Typed, *operands: Typed, axis: int) -> Function:
    order = [*range(1, len(result.shape))]
    order.insert(axis, 0)
    return lambda *parts: np.array(parts).transpose(order)


@rule("unstack")
def _unstack(result: Typed, operand: Typed, *, axis: int) -> Function:
    order = [axis, *(other for other in range(len(operand.shape)) if other != axis)]
    return lambda x: list(x.transpose(order))


@rule("split")
def _split(result: Typed, operand: Typed, *, sizes: Shape, axis: int) -> Function:
    ends = np.cumsum(sizes).tolist()
    parts = [(*[slice(None)] * axis, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    return lambda x: [x[part] for part in parts]


@rule("tile")
def _tile(result: Typed, operand: Typed, *, reps: Shape) -> Function:
    return lambda x: np.tile(x, reps)


@rule("pad")
def _pad(result: Typed, operand: Typed, fill: Typed, *, padding_config: Sequence[tuple[int, int, int]]) -> Function:
    """Entry i of an axis goes to low + i(gap + 1). A negative `low` or `high` puts some outside, and those are lost."""
    sources = []
    targets = []
    for length, padded, (low, _, gap) in zip(operand.shape, result.shape, padding_config, strict=True):
        stride = gap + 1
        first = max(0, math.ceil(-low / stride))
        stop = min(length, math.ceil((padded - low) / stride))
        count = max(0, stop - first)
        start = low + first * stride
        sources.append(slice(first, first + count))
        targets.append(slice(start, start + count * stride, stride))
    source = tuple(sources)
    target = tuple(targets)
    shape = result.shape

    def pad(x: NumPyValue, fill: NumPyValue) -> NumPyValue:
        padded = np.empty(shape, x.dtype)
        padded.fill(fill)
        padded[target] = x[source]
        return padded

    return pad
