"""Marks in a traced program. They compute nothing, and say that a value is a root, or a seed, or varies in a batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32

from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import Jaxpr, Primitive, Zero, define_primitive, unchanged

State = TypeVar("State")


def _jvp(primals: tuple, tangents: tuple, *, equations: Jaxpr) -> tuple[Array, Array | Zero]:
    return ROOT_MARK.bind(*primals, equations=equations), tangents[0]


ROOT_MARK = define_primitive(
    "root_of",
    result_type=unchanged,
    on_numpy=unchanged,
    on_platform={None: unchanged},
    eagerly=unchanged,
    batch=lambda operands, axes, equations: (operands[0], axes[0]),
    jvp=_jvp,
)
"""Its operands are the root, then the constants of the program `equations`, whose one input is the root."""


def marked(root: Float[Array, " p"], equations: Callable[[Float[Array, " p"]], Float[Array, " p"]]) -> Array:
    """`root`, from which a reader of the trace can find the equations and so each row's leverage."""
    function, constants = hoist(equations, root)
    return ROOT_MARK.bind(root, *constants, equations=function.program)


SEED_MARK: Primitive = define_primitive(
    "replicate_seed",
    result_type=unchanged,
    on_platform={None: unchanged},
    eagerly=unchanged,
    batch=lambda operands, axes: (SEED_MARK.bind(*operands), axes[0]),
)


def replicate_seed(default: UInt32[Array, ""]) -> UInt32[Array, ""]:
    """`default`, in place of which a study puts a number that it draws from the replicate's key."""
    return SEED_MARK.bind(default)


def _leading(*operands: Any, count: int) -> Sequence[Any]:
    return operands[:count]


def _batch_all(operands: Sequence[Array], axes: Sequence[int | None], *, count: int) -> tuple[Any, list[int]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    batched = [
        jnp.broadcast_to(value, (size, *jnp.shape(value))) if axis is None else jnp.moveaxis(value, axis, 0)
        for value, axis in zip(operands[:count], axes[:count], strict=True)
    ]
    return _BATCHED_LIKE.bind(*batched, *operands[count:], count=count), [0] * count


_BATCHED_LIKE: Primitive = define_primitive(
    "batched_like", result_type=_leading, on_platform={None: _leading}, batch=_batch_all, several_results=True
)


def batched_like(state: State, others: PyTree) -> State:
    """The first `state` of a loop, which `vmap` then batches whenever it batches one of the `others`.

    `vmap` would otherwise find that out by tracing the loop about four times. The result has no derivative.
    """
    state, others = lax.stop_gradient((state, others))
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, _BATCHED_LIKE.bind(*leaves, *jax.tree.leaves(others), count=len(leaves)))
