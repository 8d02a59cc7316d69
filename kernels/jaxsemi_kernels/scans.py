"""Running sums and products down the first axis, as cases of one recurrence: y_i = a_i y_{i-1} + b_i.

The recurrence is a JAX primitive so that it can choose its own loop after `vmap` and `grad` have added their
axes. On the CPU all axes are laid end to end and run as one scalar loop, which XLA compiles to a single
kernel; that is several times faster than `jnp.cumsum`, to compile and to run. Other devices get a parallel scan.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxsemi_kernels import numpy_scans
from jaxsemi_kernels.jax_internals import Primitive, Zero, add_tangents, define_primitive, instantiate_zeros
from jaxsemi_kernels.promotion import with_standard_promotion


def _extend(total: Array, a: Array, b: Array) -> Array:
    # Where a is 0 nothing carries over, not even a NaN: that keeps segments and replicates apart.
    return jnp.where(a == 0, b, total * a + b)


def _keep_greater(greatest: Array, a: Array, b: Array) -> Array:
    return jnp.where(a, jnp.maximum(greatest, b), b)


def _in_sequence(a: Array, b: Array, *, reverse: bool, step: Callable = _extend) -> Array:
    """It overwrites b as it goes, and reads a shared `a` where it lies: memory costs more than the arithmetic."""
    if not b.size:
        return b
    factors, length, whole = a.ravel(), b.shape[-1], np.uint32 if b.size < 2**31 else np.uint64

    def place_in_a(position: Array) -> Array:
        if a.shape == b.shape:
            return position
        place = jnp.zeros_like(position)
        for axis in (axis for axis, size in enumerate(a.shape) if size > 1):
            along = lax.rem(lax.div(position, whole(math.prod(b.shape[axis + 1 :]))), whole(b.shape[axis]))
            place += along * whole(math.prod(a.shape[axis + 1 :]))
        return place

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, total, values = state
        position = whole(b.size - 1) - count if reverse else count
        factor = lax.dynamic_index_in_dim(factors, place_in_a(position), keepdims=False)
        factor = lax.select(lax.rem(count, whole(length)) == 0, jnp.zeros_like(factor), factor)
        total = step(total, factor, lax.dynamic_index_in_dim(values, position, keepdims=False))
        return count + 1, total, lax.dynamic_update_index_in_dim(values, total, position, 0)

    start = jnp.zeros((), whole), jnp.zeros((), b.dtype), b.ravel()
    return lax.while_loop(lambda state: state[0] < b.size, advance, start)[2].reshape(b.shape)


def _in_parallel(a: Array, b: Array, *, reverse: bool, step: Callable = _extend) -> Array:
    def merge(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] * right[0], step(left[1], *right)

    return lax.associative_scan(merge, (jnp.broadcast_to(a, b.shape), b), reverse=reverse, axis=b.ndim - 1)[1]


def _previous(values: Array, reverse: bool) -> Array:
    """Each entry's predecessor in the direction of travel, and 0 at the start."""
    ends = (-1, 1, 0) if reverse else (1, -1, 0)
    return lax.pad(values, jnp.zeros((), values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [ends])


def _jvp(primals: tuple, tangents: tuple, *, reverse: bool) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    y = _recurrence.bind(a, b, reverse=reverse)
    change = db if isinstance(da, Zero) else add_tangents(da * _previous(y, reverse), db)
    return y, _recurrence.bind(a, instantiate_zeros(change), reverse=reverse)


def _transpose(cotangent: Any, a: Array, _: Any, *, reverse: bool) -> tuple[None, Array]:
    return None, _recurrence.bind(_previous(a, not reverse), instantiate_zeros(cotangent), reverse=not reverse)


def _scan_primitive(name: str, step: Callable, **rules: Any) -> Primitive:
    """It runs along the last axis. On the others, a may have length 1, and is then shared."""

    def batch(operands: tuple, axes: tuple, *, reverse: bool) -> tuple[Array, int]:
        pairs = zip(operands, axes, strict=True)
        a, b = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
        return primitive.bind(a, jnp.broadcast_to(b, jnp.broadcast_shapes(a.shape, b.shape)), reverse=reverse), 0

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
        a, b = (x.astype(jnp.result_type(a, b)) for x in (a, b))
    a = jnp.broadcast_to(a, jnp.broadcast_shapes(a.shape, (1,) * (b.ndim - 1) + b.shape[-1:]))
    return jnp.moveaxis(_recurrence.bind(a, b, reverse=reverse), -1, 0)


def cumulative_sum(
    values: Shaped[Array, "n *k"], *, restart: Bool[Array, " n"] | None = None, reverse: bool = False
) -> Shaped[Array, "n *k"]:
    """Running sums. `restart` marks the rows that begin a segment, in the direction of travel."""
    return recurrence(jnp.ones(len(values), bool) if restart is None else ~restart, values, reverse=reverse)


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
    first = jnp.arange(len(values)) == 0
    first = jnp.expand_dims(first if restart is None else first | restart, range(1, values.ndim))
    return recurrence(jnp.where(first, 0, values), jnp.where(first, values, 0))


def stored(values: Shaped[Array, " n"]) -> Shaped[Array, " n"]:
    """`values`, computed once. XLA may otherwise compute them again for each use, and round each copy differently."""
    return recurrence(jnp.zeros(len(values), bool), values)
