"""The estimator for continuous q: imputation from the model itself, in one pass through time."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.equations.group_curves import events_first
from jaxsemi.equations.product_limit import step_function
from jaxsemi_kernels import inverse

_LEAST_SURVIVAL = 1e-3
_LEAST_PIVOT = 1e-9
_State = tuple[Array, Array, Array, Array, Array]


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

    def advance(state: _State, row: tuple[Array, Array, Array]) -> tuple[_State, list[Array]]:
        N_inverse, outliving, S, indefinite, undefined = state
        died, q, w = row
        outliving = outliving - w * q
        # Sherman and Morrison's update; its pivot stays positive for as long as N stays positive definite.
        direction, removed = (N_inverse * q).sum(axis=1), w * (1 - died) / jnp.maximum((q * S).sum(), _LEAST_SURVIVAL)
        pivot = 1 - removed * (q * direction).sum()
        indefinite |= pivot < _LEAST_PIVOT
        N_inverse += jnp.where(indefinite, 0, removed / jnp.where(indefinite, 1, pivot)) * jnp.outer(
            direction, direction
        )
        jumps = (died == 1) & (w != 0)
        S, undefined = jnp.where(jumps, (N_inverse * outliving).sum(axis=1), S), undefined | (jumps & indefinite)
        return (N_inverse, outliving, S, indefinite, undefined), [S, undefined]

    order = events_first(time, event)
    start = inverse((q.T * weights) @ q), weights @ q, jnp.ones(q.shape[1]), jnp.asarray(False), jnp.asarray(False)
    path = lax.scan(advance, start, (event[order], q[order], weights[order]))[1]
    S, undefined = path
    return 1 - step_function(time[order], S, times, 1.0), step_function(time[order], undefined, times, False)
