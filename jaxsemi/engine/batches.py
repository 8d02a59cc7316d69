"""Many like computations, such as reverse passes, a few at a time, so that memory does not grow with their number."""

import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Function, Tree
from jaxsemi.tracing.flow import downstream, links
from jaxsemi.tracing.jaxprs import Jaxpr, nested
from jaxsemi_kernels.jax_internals import JaxprEqn, Var, called_program
from jaxsemi_kernels.products import WIDEST_WRITTEN_OUT

ENTRIES_AT_ONCE = 2**22
"""Of the largest array in a batch. A pass holds several such arrays, of 32 MB each."""
_MOST_ESTIMATES = 512  # in one piece of work, whose covariance grows as their square
_FEWEST_ESTIMATES = 8  # each piece runs the estimate again, however few influence values it finds


def estimates_at_once(rows: int) -> int:
    """How many estimates' influence values, and covariance, make a piece of work: a power of 2."""
    that_fit = max(_FEWEST_ESTIMATES, ENTRIES_AT_ONCE // rows)
    power_of_2 = 2 ** (that_fit.bit_length() - 1)
    return min(_MOST_ESTIMATES, power_of_2)


def in_batches(function: Callable[[Int[Array, ""]], Tree], count: int, width: int) -> Tree:
    """`function` of 0, ..., `count` − 1, stacked. The largest array of one call has `width` entries."""
    of_batch = jax.vmap(function)
    most_in_a_batch = max(1, ENTRIES_AT_ONCE // width)
    batches = math.ceil(count / most_in_a_batch)
    if batches == 1:
        return of_batch(jnp.arange(count))
    batch_size = math.ceil(count / batches)
    numbers = jnp.arange(batches * batch_size).reshape(batches, -1)  # the last batch may run past `count`
    by_batch = lax.map(of_batch, numbers)
    return jax.tree.map(lambda results: results.reshape(-1, *results.shape[2:])[:count], by_batch)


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

    jacobian = in_batches(column, size, rows * size).T
    _, auxiliary = function(x)
    return jacobian, auxiliary


def width_of_pass(pull_back: Function, cotangents: Tree, rows: int) -> int:
    """The entries of the largest array in one reverse pass, or an upper guess if all the passes fit in one batch.

    The guess is the largest array that the forward pass saved, and spares a small fit one more trace.
    """
    outputs = sum(jnp.size(leaf) for leaf in jax.tree.leaves(cotangents))
    guess = max(rows, outputs, *(jnp.size(saved) for saved in jax.tree.leaves(pull_back)))
    if outputs * guess <= ENTRIES_AT_ONCE:
        return guess
    program = jax.make_jaxpr(lambda cotangents: pull_back(cotangents))(cotangents)
    return max(rows, outputs, _widest(program, program.invars))


def _widest(program: Jaxpr, inputs: Iterable[Var]) -> int:
    """The largest array that depends on some of a program's inputs. A batch shares the others."""
    steps = links(program)
    dependent = downstream(steps, inputs)
    widths = [_widest_in(step.equation, dependent) for step in steps if not dependent.isdisjoint(step.inputs)]
    return max(widths, default=0)


def _widest_in(equation: JaxprEqn, dependent: set[Var]) -> int:
    """A call is followed inside. In a loop or a branch, every array counts."""
    called = called_program(equation)
    if called is not None and len(called.invars) == len(equation.invars):
        passed = zip(equation.invars, called.invars, strict=True)
        return _widest(called, [inner for outer, inner in passed if isinstance(outer, Var) and outer in dependent])
    shapes = [getattr(result.aval, "shape", ()) for inner in nested(equation) for result in inner.outvars]
    return max(map(math.prod, shapes), default=0)
