"""Running sums and products down the first axis, as cases of one recurrence: y_i = a_i y_{i-1} + b_i.

The recurrence is a JAX primitive so that it can choose its own loop after `vmap` and `grad` have added their
axes. On the CPU all axes are laid end to end and run as one loop, which XLA compiles to a single kernel; that is
several times faster than `jnp.cumsum`, to compile and to run. A batch is first dealt into lanes (`lanes.py`). Other
devices get the forms in `parallel_scans.py`.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxsemi_kernels import numpy_scans
from jaxsemi_kernels.jax_internals import Primitive, Zero, add_tangents, define_primitive, instantiate_zeros
from jaxsemi_kernels.lanes import into_lanes, lanes_for, out_of_lanes
from jaxsemi_kernels.parallel_scans import Step, in_a_tree, running_sums
from jaxsemi_kernels.promotion import with_standard_promotion


def _extend(total: Array, a: Array, b: Array) -> Array:
    # Where a is 0 nothing carries over, not even a NaN: that keeps segments and replicates apart.
    return jnp.where(a == 0, b, total * a + b)


def _keep_greater(greatest: Array, a: Array, b: Array) -> Array:
    return jnp.where(a, jnp.maximum(greatest, b), b)


def _broadcast_source(
    position: Array, shape: tuple[int, ...], source_shape: tuple[int, ...], index_type: type
) -> Array:
    """Which entry of an array is broadcast to `position` of a larger `shape`. Both are counted as if flattened."""
    if source_shape == shape:
        return position
    source = jnp.zeros_like(position)
    for axis, size in enumerate(source_shape):
        if size == 1:
            continue
        stride = index_type(math.prod(shape[axis + 1 :]))
        along_axis = lax.rem(lax.div(position, stride), index_type(shape[axis]))
        source += along_axis * index_type(math.prod(source_shape[axis + 1 :]))
    return source


def _in_sequence(a: Array, b: Array, *, reverse: bool, step: Step = _extend) -> Array:
    """One loop over every entry of b, or over several lanes of them.

    Memory costs more than the arithmetic, so the loop overwrites b as it goes, and never broadcasts a.
    """
    if not b.size:
        return b
    lanes = lanes_for(b.shape)
    lanes_of_a = min(lanes, len(a))  # a batch may share one a
    factors = into_lanes(a, lanes_of_a)
    a_in_a_lane = (len(a) // lanes_of_a, *a.shape[1:])
    b_in_a_lane = (len(b) // lanes, *b.shape[1:])
    entries = b.size // lanes
    length = b.shape[-1]
    index_type = np.uint32 if entries < 2**31 else np.uint64

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, previous, values = state
        position = index_type(entries - 1) - count if reverse else count
        place_in_a = _broadcast_source(position, b_in_a_lane, a_in_a_lane, index_type)
        given_factor = lax.dynamic_index_in_dim(factors, place_in_a, keepdims=False)
        begins_a_scan = lax.rem(count, index_type(length)) == 0
        factor = lax.select(begins_a_scan, jnp.zeros_like(given_factor), given_factor)
        total = step(previous, factor, lax.dynamic_index_in_dim(values, position, keepdims=False))
        return count + 1, total, lax.dynamic_update_index_in_dim(values, total, position, 0)

    start = jnp.zeros((), index_type), jnp.zeros(lanes, b.dtype), into_lanes(b, lanes)
    _, _, totals = lax.while_loop(lambda state: state[0] < entries, advance, start)
    return out_of_lanes(totals, b.shape)


def _in_parallel(a: Array, b: Array, *, reverse: bool, step: Step = _extend) -> Array:
    if step is _extend and a.dtype == bool:
        return running_sums(a, b, reverse=reverse)
    return in_a_tree(a, b, reverse=reverse, step=step)


def _previous(values: Array, reverse: bool) -> Array:
    """Each entry's predecessor in the direction of travel, and 0 at the start."""
    ends = (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [ends])


def _jvp(primals: tuple, tangents: tuple, *, reverse: bool) -> tuple[Array, Array]:
    """The derivative follows the same recurrence: dy_i = a_i dy_{i-1} + (da_i y_{i-1} + db_i)."""
    a, b = primals
    da, db = tangents
    y = _recurrence.bind(a, b, reverse=reverse)
    change = db if isinstance(da, Zero) else add_tangents(da * _previous(y, reverse), db)
    return y, _recurrence.bind(a, instantiate_zeros(change), reverse=reverse)


def _transpose(cotangent: Array | Zero, a: Array, _: object, *, reverse: bool) -> tuple[None, Array]:
    """It is linear in b, and the transpose runs the other way with the factors moved by one place."""
    return None, _recurrence.bind(_previous(a, not reverse), instantiate_zeros(cotangent), reverse=not reverse)


def _batch_axis_first(operand: Array, axis: int | None) -> Array:
    return operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)


def _scan_primitive(name: str, step: Step, **rules: Any) -> Primitive:
    """It runs along the last axis. On the others, a may have length 1, and is then shared."""

    def batch(operands: tuple, axes: tuple, *, reverse: bool) -> tuple[Array, int]:
        a, b = map(_batch_axis_first, operands, axes)
        full_b = jnp.broadcast_to(b, jnp.broadcast_shapes(a.shape, b.shape))
        return primitive.bind(a, full_b, reverse=reverse), 0

    primitive = define_primitive(
        name,
        result_type=lambda a, b, reverse: b.update(weak_type=False),
        on_platform={None: partial(_in_parallel, step=step), "cpu": partial(_in_sequence, step=step)},
        batch=batch,
        **rules,
    )
    return primitive


_recurrence = _scan_primitive("recurrence", _extend, on_numpy=numpy_scans.recurrence, jvp=_jvp, transpose=_transpose)
_running_max = _scan_primitive("running_max", _keep_greater, on_numpy=numpy_scans.running_max)


@partial(jax.jit, static_argnames="reverse")
@with_standard_promotion
def recurrence(a: Shaped[Array, "n *k"], b: Shaped[Array, "n *k"], *, reverse: bool = False) -> Shaped[Array, "n *k"]:
    """y_i = a_i y_{i-1} + b_i down the first axis, from y = 0. `a` may be a vector when `b` has more axes."""
    b = jnp.moveaxis(b, 0, -1)
    a = jnp.moveaxis(a, 0, -1)
    if a.dtype != bool:
        dtype = jnp.result_type(a, b)
        a = a.astype(dtype)
        b = b.astype(dtype)
    least_shape = (1,) * (b.ndim - 1) + b.shape[-1:]
    a = jnp.broadcast_to(a, jnp.broadcast_shapes(a.shape, least_shape))
    return jnp.moveaxis(_recurrence.bind(a, b, reverse=reverse), -1, 0)


def cumulative_sum(
    values: Shaped[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None, reverse: bool = False
) -> Shaped[Array, "n *k"]:
    """Running sums. `restart` marks the rows that begin a segment, in the direction of travel."""
    carries = jnp.ones(len(values), bool) if restart is None else ~restart
    return recurrence(carries, values, reverse=reverse)


def cumulative_max(
    values: Float[Array, " n"], *, restart: Bool[Array, " n"] | None = None, reverse: bool = False
) -> Float[Array, " n"]:
    """The greatest value so far. It has no derivative."""
    carries = jnp.ones(len(values), bool) if restart is None else ~restart
    return _running_max.bind(carries, lax.stop_gradient(values), reverse=reverse)


def cumulative_product(
    values: Float[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None
) -> Float[Array, "n *k"]:
    """Running products, whose derivative stays finite at a factor of 0."""
    is_top = jnp.arange(len(values)) == 0
    begins = jnp.expand_dims(is_top if restart is None else is_top | restart, range(1, values.ndim))
    return recurrence(jnp.where(begins, 0, values), jnp.where(begins, values, 0))


def stored(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """`values`, computed once. XLA may otherwise compute them again for each use, and round each copy differently."""
    return recurrence(jnp.zeros(len(values), bool), values)
