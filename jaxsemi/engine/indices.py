"""Find the few indices, such as x'β, through which a row's equation sees its many parameters.

By the chain rule the Jacobian is then one matrix product, not a sum of n full matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, DataRow
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.integral.row_sums import sum_blocks
from jaxsemi.tracing.flow import Link, downstream, last_reads, links, variables
from jaxsemi.tracing.jaxprs import Jaxpr, type_of
from jaxsemi_kernels import Linearisation
from jaxsemi_kernels.jax_internals import Var, eval_jaxpr, new_program, without_constants

_PARAMETERS_PER_INDEX = 4  # with fewer, the plain sum is as fast
_ENTRIES_IN_CACHE = 2**13  # of a block of rows by parameters, which is 64 kB
_FEWEST_ROWS = 256  # of a block, so that its product outweighs adding a whole Jacobian to the sum


class Factors(NamedTuple):
    """ψ, ∂ψ/∂η and ∂η/∂θ of one row, for the indices η."""

    value: Float[Array, " q"]
    outer: Float[Array, "q k"]
    inner: Float[Array, "k p"]


class _Cut(NamedTuple):
    """A place between two steps of a program, and the variables that cross it: `indices` if they depend on θ."""

    position: int
    indices: list[Var]
    others: list[Var]

    @property
    def width(self) -> int:
        return sum(type_of(index).size for index in self.indices)


def _with_real_outputs(step: Link) -> Link:
    """A derivative does not pass through conditions or whole numbers."""
    return step._replace(outputs=[each for each in step.outputs if jnp.issubdtype(type_of(each).dtype, jnp.inexact)])


def _narrowest_cut(program: Jaxpr) -> _Cut:
    """Where the fewest numbers depend on θ, which is the program's first input."""
    steps = links(program)
    last_read = last_reads(steps, variables(program.outvars))
    of_theta = downstream(map(_with_real_outputs, steps), program.invars[:1])

    def cut(position: int, live: list[Var]) -> _Cut:
        indices = [variable for variable in live if variable in of_theta]
        others = [variable for variable in live if variable not in of_theta]
        return _Cut(position, indices, others)

    live = [*program.constvars, *program.invars]
    cuts = [cut(0, live)]
    for position, step in enumerate(steps):
        live = [variable for variable in (*live, *step.outputs) if last_read.get(variable, -1) > position]
        cuts.append(cut(position + 1, live))
    return min(cuts, key=lambda each: each.width)


def factored(
    psi: Callable[[Float[Array, " p"], DataRow], Float[Array, " q"]], theta: Float[Array, " p"], row: DataRow
) -> Callable[[DataRow], Factors] | None:
    """A function from a row to its `Factors` at θ; or None if ψ has no few indices. `row` gives only shapes."""
    traced = jax.make_jaxpr(psi)(theta, row)
    program = without_constants(traced)
    cut = _narrowest_cut(program)
    is_real = all(type_of(index).dtype == theta.dtype for index in cut.indices)
    if not (is_real and 0 < cut.width * _PARAMETERS_PER_INDEX <= len(theta)):
        return None
    crossing = cut.indices + cut.others
    head = new_program(program.constvars, program.invars, crossing, program.eqns[: cut.position])
    tail = new_program([], crossing, program.outvars, program.eqns[cut.position :])

    def factors(row: DataRow) -> Factors:
        def before(theta: Array) -> tuple[Array, tuple[list, list]]:
            values = eval_jaxpr(head, traced.consts, theta, *jax.tree.leaves(row))
            indices = values[: len(cut.indices)]
            others = values[len(cut.indices) :]
            return flatten(indices), (indices, others)

        inner, (indices, others) = jax.jacrev(before, has_aux=True)(theta)

        def after(eta: Array) -> tuple[Array, Array]:
            moved = Layout.of(dict(enumerate(indices))).unflatten(eta).values()
            (value,) = eval_jaxpr(tail, [], *moved, *others)
            return value, value

        outer, value = jax.jacfwd(after, has_aux=True)(flatten(indices))
        return Factors(value, outer, inner)

    try:
        jax.eval_shape(factors, row)
    except ValueError:  # the indices come out of a loop, which has no reverse derivative
        return None
    return factors


def through_indices(
    factors: Callable[[DataRow], Factors], data: Data, weights: Float[Array, " n"], parameters: int
) -> Linearisation:
    """Σ w ψ, its Jacobian and its scale."""

    def block(rows: Data, weights: Array) -> tuple[Array, Array, Array]:
        terms, outer, inner = jax.vmap(factors)(rows)
        value = weights @ terms
        jacobian = jnp.einsum("nqk,nkp->qp", outer * weights[:, None, None], inner)
        squares = weights**2 @ terms**2
        return value, jacobian, squares

    on_cpu = jax.default_backend() == "cpu"
    size = max(_FEWEST_ROWS, _ENTRIES_IN_CACHE // parameters) if on_cpu else len(weights)
    value, jacobian, squares = sum_blocks(block, data, weights, size)
    return Linearisation(value, jacobian, jnp.sqrt(jax.lax.stop_gradient(squares)))
