"""Fixed points with too many unknowns for a Jacobian, such as those of an EM algorithm."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Map = Callable[[Float[Array, " n"]], Float[Array, " n"]]


def _iterate(step: Map, start: Array, tolerance: float, max_steps: int) -> tuple[Array, Array]:
    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        moved = step(x)
        return moved, jnp.abs(moved - x).max() > tolerance * jnp.abs(moved).max(), count + 1

    initial = start, jnp.asarray(True), jnp.zeros((), jnp.int32)
    x, moving, _ = lax.while_loop(lambda state: state[1] & (state[2] < max_steps), advance, initial)
    return x, ~moving & jnp.isfinite(x).all()


def fixed_point(
    step: Map, start: Float[Array, " n"], *, tolerance: float = 1e-9, max_steps: int = 5000
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Iterate `step` until it settles, and say whether it did.

    The derivative is implicit, and is found by the same iteration, so memory does not grow with the steps.
    It is NaN if that iteration does not settle.
    """

    def solve(_: Map, x: Array) -> tuple[Array, Array]:
        x, settled = _iterate(step, x, tolerance, max_steps)
        return x, settled.astype(x.dtype)

    def solve_linear(one_minus_slope: Map, rhs: Array) -> Array:
        x, settled = _iterate(lambda x: x + rhs - one_minus_slope(x), rhs, tolerance, 2 * max_steps)
        return jnp.where(settled, x, jnp.nan)

    def solve_tangent(one_minus_slope: Map, rhs: Array) -> Array:
        return lax.custom_linear_solve(one_minus_slope, rhs, solve_linear, solve_linear)

    x, settled = lax.custom_root(lambda x: x - step(x), start, solve, solve_tangent, has_aux=True)
    return x, settled > 0
