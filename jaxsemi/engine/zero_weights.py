"""The derivative of a fit in a weight that is 0.

Such a row may hold anything, so estimators overwrite or mask it, and autodiff then reports another row's slope or none.
Its own is the slope at a weight just above 0, which a second run of the same program finds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Tree
from jaxsemi.tracing.settings import slopes_at_zero_are_wanted, without_slopes_at_zero
from jaxsemi_kernels.hoisting import Hoisted, hoist
from jaxsemi_kernels.jax_internals import SymbolicZero, Tracer
from jaxsemi_kernels.promotion import with_standard_promotion

Weights = list[Tree]
"""The case weights; or the sampling weights, and the frequencies or None."""

_JUST_ABOVE = 1e-50
"""The weight that stands in for 0, as a share of the largest. Its fourth power is still a float."""
_WILD = 1e30
"""A value so large that such a weight would no longer hide it."""
_SAME_FIT = 0.5
"""In standard errors. The two runs may differ a little, since a row that is present can join a tie or widen a grid."""
_ROUNDING = 1e-9
"""As a share of an estimate. It is the tolerance where the standard error is 0."""


def may_move(weights: ArrayLike | None) -> bool:
    """Whether the caller may be taking a derivative in these weights."""
    return isinstance(weights, Tracer) and jnp.issubdtype(weights.dtype, jnp.floating) and slopes_at_zero_are_wanted()


def moderate(rows: Tree, weights: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The rows with no number that is NaN or wild, except in a column where a row that counts has one too."""
    usable = jnp.ones(len(weights), bool)
    for column in jax.tree.leaves(rows):
        if jnp.issubdtype(column.dtype, jnp.floating):
            wild = ~(jnp.abs(column) < _WILD).reshape(len(column), -1)
            tolerated = (wild & (weights != 0)[:, None]).any(axis=0)
            usable &= ~(wild & ~tolerated).any(axis=1)
    return usable


class Run(NamedTuple):
    """One run of an estimator.

    Attributes:
        result: what its caller gets.
        estimate: its main numbers, or NaN if it failed.
        standard_error: theirs, or infinity if they are not known.
        usable: the rows that could be given some weight.
    """

    result: Tree
    estimate: Float[Array, " p"]
    standard_error: Float[Array, " p"] | float
    usable: Bool[Array, " n"]


def with_slopes_at_zero(run: Callable[[Weights], Run], weights: Weights) -> Tree:
    """The result of a run. In a weight of 0 its derivative is that row's own if the row is usable, and otherwise 0."""
    with without_slopes_at_zero():
        try:
            program, constants = hoist(run, weights)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # a user's function looks at its numbers
            return run(weights).result
    without_slope_at_zero = jax.tree.map(lambda w: jnp.where(w == 0, lax.stop_gradient(w), w), weights)
    first = program(constants, without_slope_at_zero)
    return _with_own_slopes(program, first, weights, lax.stop_gradient(constants))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_own_slopes(program: Hoisted, first: Run, weights: Weights, constants: list) -> Tree:
    return first.result


@with_standard_promotion
def _add_own_slopes(program: Hoisted, primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
    """The first run's derivative, which has no part in the weights of 0, plus that of a second run in those alone."""
    result = _with_own_slopes(program, *primals)
    first, weights, constants = lax.stop_gradient(primals)
    first_tangent, weight_tangents, _ = tangents
    # These dicts are keyed by place in `weights`, and hold only the kinds of weight that move.
    moves = {k: move for k, move in enumerate(weight_tangents) if not isinstance(move, SymbolicZero | None)}
    if not moves:
        return result, first_tangent.result
    lifted = {k: (weights[k] == 0) & first.usable for k in moves}
    just_above = {k: jnp.where(lifted[k], _JUST_ABOVE * weights[k].max(), weights[k]) for k in moves}

    def run(moved: dict[int, Array]) -> Run:
        return program(constants, [moved.get(k, each) for k, each in enumerate(weights)])

    second, derivative = jax.linearize(run, just_above)
    same_fit = _agree(first, second)
    # Masking on both sides keeps a NaN of the second run out of forward and reverse derivatives alike.
    second_tangent = derivative({k: jnp.where(lifted[k] & same_fit, move, 0) for k, move in moves.items()})

    def added(value: Array, tangent: Array | SymbolicZero, extra: Array) -> Array | SymbolicZero:
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            return tangent
        masked = jnp.where(same_fit, extra, 0)
        return masked if isinstance(tangent, SymbolicZero) else tangent + masked

    return result, jax.tree.map(added, result, first_tangent.result, second_tangent.result)


def _agree(first: Run, second: Run) -> Bool[Array, ""]:
    tolerance = _SAME_FIT * first.standard_error + _ROUNDING * jnp.abs(first.estimate)
    return ((jnp.abs(second.estimate - first.estimate) <= tolerance) | jnp.isnan(first.estimate)).all()


_with_own_slopes.defjvp(_add_own_slopes, symbolic_zeros=True)
