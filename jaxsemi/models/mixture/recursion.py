"""The estimator for continuous q: imputation from the model itself, in one pass through time."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.hazards.product_limit import step_function
from jaxsemi.hazards.ties import events_first
from jaxsemi_kernels import cumulative_sum, inverse

_LEAST_SURVIVAL = 1e-3
_LEAST_PIVOT = 1e-9
_ROUNDING = 1e-14
_State = tuple[Array, Array, Array, Array, Array]


def _in_basis_of_heavy_rows(
    q: Float[Array, "n p"], weights: Float[Array, " n"]
) -> tuple[Float[Array, "n p"], Float[Array, "p p"]]:
    """qA and A, where A turns p of the heaviest rows into unit vectors. N⁻¹ then keeps its digits under any weights."""
    both = jnp.concatenate([q, jnp.eye(q.shape[1])])
    for k in range(q.shape[1]):
        row = both[jnp.argmax(weights * both[: len(q), k] ** 2)]
        column = both[:, k] / row[k]
        both = (both - jnp.outer(column, row)).at[:, k].set(column)
        both = jnp.where(jnp.abs(both) < _ROUNDING, 0, both)
    return both[: len(q)], both[len(q) :]


def recursion(
    time: Float[Array, " n"],
    event: Float[Array, " n"],
    q: Float[Array, "n p"],
    weights: Float[Array, " n"],
    times: Array,
) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
    """Solve N S(s) = Σ q over the rows known to outlive each event time; a censored row takes qq'/q'S from N.

    Returns F, and the times by which N has stopped being positive definite.
    """

    def advance(state: _State, row: tuple[Array, Array, Array, Array]) -> tuple[_State, list[Array]]:
        N_inverse, S, floored, indefinite, undefined = state
        died, q, w, outliving = row
        direction, survival = (N_inverse * q).sum(axis=1), (q * S).sum()
        jumps, leaves = (died == 1) & (w != 0), died != 1
        floored = (floored & ~jumps) | (leaves & (w != 0) & (survival < _LEAST_SURVIVAL))
        # Sherman and Morrison's update. Its pivot, q'S − w q'N⁻¹q, is positive while N is positive definite. Taking out
        # a row leaves N S = `outliving` true, which gives the pivot without a subtraction, unless q'S was floored.
        least = jnp.maximum(survival, _LEAST_SURVIVAL)
        pivot = jnp.where(floored, least - w * (q * direction).sum(), (direction * outliving).sum())
        size = jnp.where(floored, least, jnp.abs(N_inverse * jnp.outer(outliving, q)).sum())
        indefinite |= leaves & (w != 0) & (pivot <= _LEAST_PIVOT * size)
        updates = leaves & ~indefinite & (pivot > 0)
        N_inverse += jnp.where(updates, w / jnp.where(updates, pivot, 1), 0) * jnp.outer(direction, direction)
        S, undefined = jnp.where(jumps, (N_inverse * outliving).sum(axis=1), S), undefined | (jumps & indefinite)
        return (N_inverse, S, floored, indefinite, undefined), [S, undefined]

    (q, A), order, no = _in_basis_of_heavy_rows(q, weights), events_first(time, event), jnp.asarray(False)
    from_here = cumulative_sum((weights[:, None] * q)[order], reverse=True)
    outliving = jnp.concatenate([from_here[1:], jnp.zeros_like(from_here[:1])])
    start = inverse((q.T * weights) @ q), jnp.ones(q.shape[1]), no, no, no
    path = lax.scan(advance, start, (event[order], q[order], weights[order], outliving))[1]
    S, undefined = path
    return (1 - step_function(time[order], S, times, 1.0)) @ A.T, step_function(time[order], undefined, times, False)
