"""Primitives that read or write at computed positions. JAX clamps, fills or drops where NumPy would raise or wrap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxsemi.aliases import Function
from jaxsemi.running.rules.registry import NumPyValue, Shape, Typed, rule

Mode = lax.GatherScatterMode
_MODES = (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS)


def _clamped_window(starts: Sequence[NumPyValue], sizes: Shape, whole: Shape) -> tuple[slice, ...]:
    window = []
    for start, size, length in zip(starts, sizes, whole, strict=True):
        first = min(max(int(start), 0), length - size)
        window.append(slice(first, first + size))
    return tuple(window)


@rule("dynamic_slice")
def _dynamic_slice(result: Typed, operand: Typed, *starts: Typed, slice_sizes: Shape) -> Function:
    return lambda x, *starts: x[_clamped_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(result: Typed, *operands: Typed) -> Function:
    def update(x: NumPyValue, new: NumPyValue, *starts: NumPyValue) -> NumPyValue:
        updated = np.array(x)
        updated[_clamped_window(starts, new.shape, x.shape)] = new
        return updated

    return update


class _Windows(NamedTuple):
    """Where the entries of a gather's result, or of a scatter's update, lie in the flattened operand.

    Each row of the indices gives the corner of one window.

    Attributes:
        limits: the last corner at which a window fits, along each indexed axis.
        strides: of those axes in the flattened operand.
        corners_shape: of the corners, laid along the axes that they have in the result.
        offsets: arrays that add up to each entry's distance from its corner.
    """

    limits: list[int]
    strides: list[int]
    corners_shape: Shape
    offsets: list[np.ndarray]

    @classmethod
    def of(
        cls,
        operand: Shape,
        windows: Shape,
        window_axes: Sequence[int],
        indexed: Sequence[int],
        collapsed: Sequence[int],
        batched: dict[int, int],
    ) -> "_Windows":
        """From the dimension numbers of a gather or a scatter.

        Args:
            windows: the shape of the gather's result, or of the scatter's update.
            window_axes: the axes of that shape that run within one window.
            indexed: the operand's axes along which the indices place a corner.
            collapsed: the operand's axes along which a window has one entry, and no axis of its own.
            batched: for each batch axis of the operand, the matching axis of the indices.
        """
        strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
        corner_axes = [axis for axis in range(len(windows)) if axis not in window_axes]
        corners_shape = tuple(1 if axis in window_axes else length for axis, length in enumerate(windows))

        # For an axis of the operand, the axis of `windows` that runs along it.
        spanned = [axis for axis in range(len(operand)) if axis not in collapsed and axis not in batched]
        within_a_window = dict(zip(spanned, window_axes, strict=True))
        between_windows = {axis: corner_axes[partner] for axis, partner in batched.items()}
        runs_along = within_a_window | between_windows

        window_sizes = {axis: windows[along] for axis, along in within_a_window.items()}
        limits = [operand[axis] - window_sizes.get(axis, 1) for axis in indexed]
        ranges = np.indices(windows, sparse=True)
        offsets = [strides[axis] * ranges[along] for axis, along in runs_along.items() if windows[along] != 1]
        return cls(limits, [strides[axis] for axis in indexed], corners_shape, offsets)

    def positions(self, indices: NumPyValue) -> tuple[NumPyValue, NumPyValue]:
        """Each entry's position in the flattened operand, with every window clamped to lie inside it.

        Also marks the windows that needed no clamping. That mask is None if none needed it.
        """
        corners = np.zeros(indices.shape[:-1], np.intp)
        inside = None
        for column, (limit, stride) in enumerate(zip(self.limits, self.strides, strict=True)):
            start = indices[..., column]
            if start.min() < 0 or start.max() > limit:
                fits = ((start >= 0) & (start <= limit)).reshape(self.corners_shape)
                inside = fits if inside is None else inside & fits
                start = np.where(start > limit, limit, np.maximum(start, 0).astype(np.intp))
            corners += start.astype(np.intp, copy=False) * stride
        return sum(self.offsets, corners.reshape(self.corners_shape)), inside


def _take_along(axis: int, result: Shape, offset_dims: Shape) -> Function:
    """The commonest gather: whole slices at positions along one axis."""
    corner_axes = [each for each in range(len(result)) if each not in offset_dims]
    # `take` puts the axes of the indices in the place of `axis`. This moves them to where JAX has them.
    order = np.argsort([*offset_dims[:axis], *corner_axes, *offset_dims[axis:]]).tolist()
    return lambda x, indices: x.take(indices[..., 0], axis, mode="clip").transpose(order)


@rule("gather")
def _gather(
    result: Typed,
    operand: Typed,
    indices: Typed,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: Mode,
    fill_value: NumPyValue,
) -> Function | None:
    axes = dimension_numbers
    shape = result.shape
    dtype = result.dtype
    if mode not in _MODES:
        return None
    if 0 in shape:
        return lambda x, indices: np.zeros(shape, dtype)
    partial_axes = tuple(axis for axis, size in enumerate(slice_sizes) if size != operand.shape[axis])
    one_axis = len(axes.start_index_map) == 1 and axes.start_index_map == axes.collapsed_slice_dims == partial_axes
    if one_axis and mode != Mode.FILL_OR_DROP and not axes.operand_batching_dims and indices.dtype.kind == "i":
        return _take_along(partial_axes[0], shape, axes.offset_dims)
    batched = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    windows = _Windows.of(
        operand.shape, shape, axes.offset_dims, axes.start_index_map, axes.collapsed_slice_dims, batched
    )

    def gather(x: NumPyValue, indices: NumPyValue) -> NumPyValue:
        positions, inside = windows.positions(indices)
        values = x.ravel()[positions]
        if inside is None or mode != Mode.FILL_OR_DROP:
            return values
        return np.where(inside, values, dtype.type(fill_value))

    return gather


def _combining(combine: np.ufunc | None) -> Function:
    """The rule of a scatter that merges updates with the operand by `combine`, or else overwrites it."""

    def make(
        result: Typed,
        operand: Typed,
        indices: Typed,
        updates: Typed,
        *,
        dimension_numbers: lax.ScatterDimensionNumbers,
        mode: Mode,
        update_jaxpr: object,
        update_consts: object,
    ) -> Function | None:
        axes = dimension_numbers
        if mode not in _MODES or (combine is None and update_jaxpr is not None):  # the latter is `.at[].apply`
            return None
        if 0 in updates.shape or 0 in operand.shape:
            return lambda x, indices, updates: x
        batched = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
        windows = _Windows.of(
            operand.shape,
            updates.shape,
            axes.update_window_dims,
            axes.scatter_dims_to_operand_dims,
            axes.inserted_window_dims,
            batched,
        )

        def scatter(x: NumPyValue, indices: NumPyValue, updates: NumPyValue) -> NumPyValue:
            positions, inside = windows.positions(indices)
            if inside is not None and mode != Mode.CLIP:
                kept = np.broadcast_to(inside, updates.shape)
                positions = positions[kept]
                updates = updates[kept]
            flat = x.flatten()
            if combine is None:
                flat[positions.ravel()] = updates.ravel()
            else:
                combine.at(flat, positions.ravel(), updates.ravel())
            return flat.reshape(x.shape)

        return scatter

    return make


for _name, _combine in {
    "scatter": None,
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}.items():
    rule(_name)(_combining(_combine))
