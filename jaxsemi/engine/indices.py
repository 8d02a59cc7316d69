"""Find the few indices, such as x'β, through which a row's equation sees its many parameters.

By the chain rule the Jacobian is then one matrix product, not a sum of n full matrices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.aliases import Data, DataRow, Jaxpr
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.integral.row_sums import sum_blocks
from jaxsemi_kernels import Linearisation
from jaxsemi_kernels.jax_internals import Literal, Var, eval_jaxpr, new_program, without_constants

_PARAMETERS_PER_INDEX = 4  # with fewer, the plain sum is as fast
_ENTRIES_IN_CACHE = 2**13


class Factors(NamedTuple):
    """ψ, ∂ψ/∂η and ∂η/∂θ of one row, for the indices η."""

    value: Float[Array, " q"]
    outer: Float[Array, "q k"]
    inner: Float[Array, "k p"]


class _Cut(NamedTuple):
    """A place between two steps of a program, and the variables that cross it."""

    position: int
    indices: list[Var]
    others: list[Var]

    @property
    def width(self) -> int:
        return sum(index.aval.size for index in self.indices)  # type: ignore[attr-defined]


def _narrowest_cut(program: Jaxpr) -> _Cut:
    """Where the fewest numbers depend on θ, which is the program's first input."""
    reads = [*(step.invars for step in program.eqns), program.outvars]
    reads = [[each for each in read if not isinstance(each, Literal)] for read in reads]
    last_read = {variable: position for position, read in enumerate(reads) for variable in read}
    live, moving = [*program.constvars, *program.invars], {program.invars[0]}
    cuts = [_Cut(0, [program.invars[0]], [each for each in live if each not in moving])]
    for position, step in enumerate(program.eqns):
        if moving.intersection(reads[position]):
            moving.update(each for each in step.outvars if jnp.issubdtype(each.aval.dtype, jnp.inexact))
        live = [each for each in (*live, *step.outvars) if last_read.get(each, -1) > position]
        cuts.append(_Cut(position + 1, [v for v in live if v in moving], [v for v in live if v not in moving]))
    return min(cuts, key=lambda cut: cut.width)


def factored(
    psi: Callable[[Float[Array, " p"], Any], Float[Array, " q"]], theta: Float[Array, " p"], row: DataRow
) -> Callable[[Any], Factors] | None:
    """A function from a row to its `Factors` at θ; or None if ψ has no few indices. `row` gives only shapes."""
    traced = jax.make_jaxpr(psi)(theta, row)
    program = without_constants(traced)
    cut = _narrowest_cut(program)
    real = all(index.aval.dtype == theta.dtype for index in cut.indices)  # type: ignore[attr-defined]
    if not (real and 0 < cut.width * _PARAMETERS_PER_INDEX <= len(theta)):
        return None
    crossing = cut.indices + cut.others
    head = new_program(program.constvars, program.invars, crossing, program.eqns[: cut.position])
    tail = new_program([], crossing, program.outvars, program.eqns[cut.position :])

    def factors(row: DataRow) -> Factors:
        def before(theta: Array) -> tuple[Array, tuple[list, list]]:
            values = eval_jaxpr(head, traced.consts, theta, *jax.tree.leaves(row))
            indices = values[: len(cut.indices)]
            return flatten(indices), (indices, values[len(cut.indices) :])

        def after(eta: Array) -> tuple[Array, Array]:
            moved = Layout.of(dict(enumerate(indices))).unflatten(eta).values()
            (value,) = eval_jaxpr(tail, [], *moved, *others)
            return value, value

        inner, (indices, others) = jax.jacrev(before, has_aux=True)(theta)
        outer, value = jax.jacfwd(after, has_aux=True)(flatten(indices))
        return Factors(value, outer, inner)

    try:
        jax.eval_shape(factors, row)
    except ValueError:  # the indices come out of a loop, which has no reverse derivative
        return None
    return factors


def through_indices(
    factors: Callable[[Any], Factors], data: Data, weights: Float[Array, " n"], parameters: int
) -> Linearisation:
    """Σ w ψ, its Jacobian and its scale."""

    def block(rows: Data, weights: Array) -> tuple[Array, Array, Array]:
        terms, outer, inner = jax.vmap(factors)(rows)
        return weights @ terms, jnp.einsum("nqk,nkp->qp", outer * weights[:, None, None], inner), weights**2 @ terms**2

    size = max(256, _ENTRIES_IN_CACHE // parameters) if jax.default_backend() == "cpu" else len(weights)
    value, jacobian, squares = sum_blocks(block, data, weights, size)
    return Linearisation(value, jacobian, jnp.sqrt(jax.lax.stop_gradient(squares)))
