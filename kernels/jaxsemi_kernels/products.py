"""Products with a tall, narrow matrix, held with a row per variable.

Under `vmap`, XLA's matrix product is slow for a handful of variables. Written out, the same sums fuse with the
arithmetic around them. On NumPy the plain product is the quicker, to trace and to run.
"""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels.for_numpy import is_for_numpy

WIDEST_WRITTEN_OUT = 8  # variables; written-out sums grow as the square of this, and so does the time to compile them
_LONGEST_WRITTEN_OUT = 100_000  # rows; a reverse pass keeps a copy of each variable of a written-out predictor


def combine(variables: Float[Array, "p n"], coefficients: Float[Array, " p"]) -> Float[Array, " n"]:
    """The linear predictor, `coefficients @ variables`."""
    width, rows = variables.shape
    if width > WIDEST_WRITTEN_OUT or rows > _LONGEST_WRITTEN_OUT or is_for_numpy():
        return coefficients @ variables
    return functools.reduce(operator.add, (coefficients[k] * variables[k] for k in range(len(variables))))


def _sum_each(terms: list[Float[Array, " n"]]) -> Float[Array, " k"]:
    """The sum of each term, all in one pass over the rows."""
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    sums = lax.reduce(terms, zeros, lambda a, b: list(map(operator.add, a, b)), (0,))
    return jnp.stack(sums)


def _by_products(variables: Array, first: Array, second: Array) -> tuple[Array, Array]:
    return variables @ first, (variables * second) @ variables.T


def moments(
    variables: Float[Array, "p n"], first: Float[Array, " n"], second: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Σ a x and Σ b x x', for the weights a = `first` and b = `second`: a score and its Jacobian."""
    if is_for_numpy():
        return _by_products(variables, first, second)
    return _written_out_moments(variables, first, second)


@jax.custom_jvp
def _written_out_moments(variables: Array, first: Array, second: Array) -> tuple[Array, Array]:
    size = len(variables)
    if size > WIDEST_WRITTEN_OUT:
        return _by_products(variables, first, second)
    # Only the upper triangle is summed. `position` finds each entry of the whole matrix in it.
    rows, columns = np.triu_indices(size)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = range(len(rows))
    x = list(variables)
    firsts = [each * first for each in x]
    if jax.default_backend() == "cpu":
        # The two moments take a pass each. Into a single pass XLA would fuse the exponential that makes the weights,
        # and compute it without vector instructions.
        pairs = [x[j] * second * x[k] for j, k in zip(rows, columns, strict=True)]
        return _sum_each(firsts), _sum_each(pairs)[position]
    # A GPU waits for memory. It would store weights that two passes read, and any product that two pairs share.
    sums = _sum_each(firsts + [x[j] * x[k] * second for j, k in zip(rows, columns, strict=True)])
    return sums[:size], sums[size:][position]


_written_out_moments.defjvp(lambda primals, tangents: jax.jvp(_by_products, primals, tangents))


def totals(weights: Float[Array, " n"], values: Float[Array, "n *k"]) -> Float[Array, "*k"]:
    """Σ w_i values_i, in forms that fuse with what computes `values`, so that it is never stored."""
    return jnp.tensordot(weights, values, 1) if is_for_numpy() else _fusing_totals(weights, values)


@jax.custom_jvp
def _fusing_totals(weights: Array, values: Array) -> Array:
    shape = values.shape[1:]
    if math.prod(shape) > WIDEST_WRITTEN_OUT**2:
        return jnp.sum(jnp.expand_dims(weights, range(1, values.ndim)) * values, axis=0)
    return _sum_each([weights * values[:, *position] for position in np.ndindex(shape)]).reshape(shape)


_fusing_totals.defjvp(lambda primals, tangents: jax.jvp(functools.partial(jnp.tensordot, axes=1), primals, tangents))
