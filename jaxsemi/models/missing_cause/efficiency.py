"""The weight h(t, x) = f/(f + g) that makes the doubly robust estimator locally efficient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.estimator import held
from jaxsemi_kernels import chebyshev_nodes, chebyshev_weights, solve

_NODES = 16


def efficient_weights(
    time: Float[Array, " n"], x: Float[Array, "n p"], failures: Float[Array, " n"], logit_pi: Array, logit_rho: Array
) -> tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]]:
    """L and h, such that h(T_i, x_j) = Σ_k L_ik h_jk by interpolation in time.

    logit f and log g are the least-squares fits, among failures, of logit ρ and log{ρ(1 − ρ)(1 − π)/π} on (1, T, x).
    Any interpolant is itself a valid h, so its error costs only efficiency.
    """
    first, last = held((jnp.where(failures > 0, time, jnp.inf).min(), jnp.where(failures > 0, time, 0).max()))
    t = (jnp.clip(time, first, last) - first) / jnp.where(last > first, last - first, 1)
    terms = jnp.column_stack([jnp.ones_like(t), t, x])
    log_g = jax.nn.log_sigmoid(logit_rho) + jax.nn.log_sigmoid(-logit_rho) - logit_pi
    gram = (terms.T * failures) @ terms
    ridge = jnp.diag(jnp.where(jnp.diag(gram) > 0, 1e-12 * jnp.diag(gram), 1))
    slopes = solve(gram + ridge, (terms.T * failures) @ jnp.column_stack([logit_rho, log_g]))
    fitted = (slopes[0] + x @ slopes[2:])[:, None] + chebyshev_nodes(_NODES, 0.0, 1.0)[:, None] * slopes[1]
    return chebyshev_weights(t, _NODES, 0.0, 1.0), jax.nn.sigmoid(jax.nn.log_sigmoid(fitted[..., 0]) - fitted[..., 1])
