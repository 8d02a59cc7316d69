"""Fixed points with too many unknowns for a Jacobian, such as those of an EM algorithm.

Their derivatives follow Christianson (1994), "Reverse accumulation and attractive fixed points".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Map = Callable[[Float[Array, " n"]], Float[Array, " n"]]


class _Iterate(NamedTuple):
    x: Float[Array, " n"]
    moving: Bool[Array, ""]
    steps: Int[Array, ""]


def _iterate(
    step: Map, start: Float[Array, " n"], tolerance: float, max_steps: int
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    def advance(state: _Iterate) -> _Iterate:
        moved = step(state.x)
        moving = jnp.abs(moved - state.x).max() > tolerance * jnp.abs(moved).max()
        return _Iterate(moved, moving, state.steps + 1)

    initial = _Iterate(start, jnp.asarray(True), jnp.zeros((), jnp.int32))
    end = lax.while_loop(lambda state: state.moving & (state.steps < max_steps), advance, initial)
    return end.x, ~end.moving & jnp.isfinite(end.x).all()


def fixed_point(
    step: Map, start: Float[Array, " n"], *, tolerance: float = 1e-9, max_steps: int = 5000
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Iterate `step` until it settles, and say whether it did.

    The derivative is implicit, and is found by the same iteration, so memory does not grow with the steps.
    It is NaN if that iteration does not settle.
    """

    def solve(_: Map, guess: Array) -> tuple[Array, Array]:
        x, settled = _iterate(step, guess, tolerance, max_steps)
        return x, settled.astype(x.dtype)  # `custom_root` gives its extra output a tangent, which a boolean cannot have

    def solve_linear(one_minus_slope: Map, rhs: Array) -> Array:
        x, settled = _iterate(lambda x: x + rhs - one_minus_slope(x), rhs, tolerance, 2 * max_steps)
        return jnp.where(settled, x, jnp.nan)

    def solve_tangent(one_minus_slope: Map, rhs: Array) -> Array:
        return lax.custom_linear_solve(one_minus_slope, rhs, solve_linear, solve_linear)

    x, settled = lax.custom_root(lambda x: x - step(x), start, solve, solve_tangent, has_aux=True)
    return x, settled > 0
