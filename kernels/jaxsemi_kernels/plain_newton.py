"""A few full Newton steps, as a shortcut for `newton` that takes a third less time to compile.

It takes the same steps, and gives up at one that `newton` would shorten. It has no tests for a runaway or a false zero.
Both come of a Jacobian that fades away, so it gives up on a long search whose Jacobian has begun to.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi_kernels.linalg import invert_negative_definite
from jaxsemi_kernels.marks import batched_like
from jaxsemi_kernels.newton import LONG_SEARCH, Linearise, Root, Status, evaluate_at, has_converged
from jaxsemi_kernels.shortcuts import provided

_MOST_PASSES = 16  # a steep logistic curve takes about 10, and `newton` is sure of a runaway only after 25
_MOST_FADING = 15  # the fall in log|det| since the start; a score is lost in rounding error after one of about 35


class _State(NamedTuple):
    """The latest point, with what the next pass needs to know of it."""

    x: Float[Array, " p"]
    step: Float[Array, " p"]
    jacobian: Float[Array, "p p"]
    measure: Float[Array, "p p"]
    """Turns a residual into the step that this point's Jacobian would take for it, free of units."""
    length: Float[Array, ""]
    """Of `step`, by that measure."""
    log_abs_det: Float[Array, ""]
    first_log_abs_det: Float[Array, ""]
    solved: Bool[Array, ""]
    passes: Int[Array, ""]
    on_course: Bool[Array, ""]
    converged: Bool[Array, ""]


def plain_newton(linearise: Linearise, start: Float[Array, " p"]) -> Root:
    """`newton` with its default options, provided that it converges at once, with a negative definite Jacobian."""

    def advance(here: _State) -> _State:
        x = here.x + here.step
        there = evaluate_at(x, linearise, jnp.abs(start), invert_negative_definite)
        is_first = here.passes == 0
        better = jnp.linalg.norm(here.measure @ there.local.value) < here.length
        return _State(
            x=x,
            step=there.step,
            jacobian=there.local.jacobian,
            measure=there.per_unit[:, None] * there.inversion.inverse,
            length=jnp.linalg.norm(there.per_unit * there.step),
            log_abs_det=there.inversion.log_abs_det,
            first_log_abs_det=jnp.where(is_first, there.inversion.log_abs_det, here.first_log_abs_det),
            solved=there.solved,
            passes=here.passes + 1,
            on_course=there.finite & ~there.inversion.singular & (is_first | better | there.solved),
            converged=has_converged(there, here.solved, here.log_abs_det) & ~is_first,
        )

    def goes_on(here: _State) -> Bool[Array, ""]:
        return here.on_course & ~here.converged & (here.passes < _MOST_PASSES)

    vector = jnp.zeros_like(start)
    matrix = jnp.outer(vector, vector)
    zero = vector[0]
    no = jnp.asarray(False)
    first = _State(start, vector, matrix, matrix, zero, zero, zero, no, jnp.int32(0), on_course=~no, converged=no)
    end = lax.while_loop(goes_on, advance, batched_like(first, start))
    root = Root(end.x + end.step, jnp.int32(Status.CONVERGED), end.passes, jnp.zeros(len(start), bool), end.jacobian)
    is_beyond_doubt = (end.passes <= LONG_SEARCH) | (end.first_log_abs_det - end.log_abs_det < _MOST_FADING)
    return provided(end.on_course & end.converged & is_beyond_doubt, root, instead_of="Newton's method in full")
