"""Many like computations, such as reverse passes, a few at a time, so that memory does not grow with their number."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Jaxpr, Tree
from jaxsemi.tracing.digest import nested
from jaxsemi_kernels.jax_internals import Literal, called_program
from jaxsemi_kernels.products import WIDEST_WRITTEN_OUT

ENTRIES_AT_ONCE = 2**22
"""Of the largest array in a batch. A pass holds several such arrays, of 32 MB each."""
_MOST_ESTIMATES = 512


def estimates_at_once(rows: int) -> int:
    """How many estimates' influence values, and covariance, make a piece of work: a power of 2."""
    return min(_MOST_ESTIMATES, 1 << (max(8, ENTRIES_AT_ONCE // rows).bit_length() - 1))


def in_batches(function: Callable[[Int[Array, ""]], Tree], count: int, width: int) -> Tree:
    """`function` of 0, ..., `count` − 1, stacked. The largest array of one call has `width` entries."""
    some = jax.vmap(function)
    batches = math.ceil(count / max(1, ENTRIES_AT_ONCE // width))
    if batches == 1:
        return some(jnp.arange(count))
    numbers = jnp.arange(batches * math.ceil(count / batches)).reshape(batches, -1)
    return jax.tree.map(lambda results: results.reshape(-1, *results.shape[2:])[:count], lax.map(some, numbers))


def is_wide(rows: int, parameters: int) -> bool:
    """Whether a p × p array for each row is too much to hold. With few parameters, the compiler never stores it."""
    return parameters > WIDEST_WRITTEN_OUT and rows * parameters**2 > ENTRIES_AT_ONCE


def forward_jacobian(
    function: Callable[[Array], tuple[Array, Tree]], x: Float[Array, " p"], rows: int
) -> tuple[Float[Array, "q p"], Tree]:
    """`jax.jacfwd` with an auxiliary result, for a sum over rows of terms as long as `x`."""
    size = len(x)
    if not is_wide(rows, size):
        return jax.jacfwd(function, has_aux=True)(x)

    def column(k: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.eye(size)[k],), has_aux=True)[1]

    return in_batches(column, size, rows * size).T, function(x)[1]


def width_of_pass(pull_back: Any, cotangents: Tree, rows: int) -> int:
    """The entries of the largest array in one reverse pass, or an upper guess if all the passes fit in one batch.

    The guess is the largest array that the forward pass saved, and spares a small fit one more trace.
    """
    outputs = sum(jnp.size(leaf) for leaf in jax.tree.leaves(cotangents))
    guess = max(rows, outputs, *(jnp.size(saved) for saved in jax.tree.leaves(pull_back)))
    if outputs * guess <= ENTRIES_AT_ONCE:
        return guess
    program = jax.make_jaxpr(lambda cotangents: pull_back(cotangents))(cotangents)
    return max(rows, outputs, _widest(program, program.invars))


def _widest(program: Jaxpr, inputs: Iterable[Any]) -> int:
    """The largest array that depends on some of a program's inputs. A batch shares the others."""
    dependent = set(inputs)
    widest = 0
    for equation in program.eqns:
        depends = [not isinstance(atom, Literal) and atom in dependent for atom in equation.invars]
        if not any(depends):
            continue
        dependent.update(equation.outvars)
        called = called_program(equation)
        if called is not None and len(called.invars) == len(depends):
            passed = [variable for variable, flag in zip(called.invars, depends, strict=True) if flag]
            widest = max(widest, _widest(called, passed))
        else:
            results: list[Any] = [result.aval for step in nested(equation) for result in step.outvars]
            widest = max([widest, *(math.prod(getattr(result, "shape", ())) for result in results)])
    return widest
