"""The weight h(t, x) = f/(f + g) that makes the doubly robust estimator locally efficient (Lu, equation 3.52).

Among failures, f = E(ρ | T, X) and g = E{ρ(1 − ρ)(1 − π)/π | T, X}.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.estimate import stop_gradient
from jaxsemi_kernels import chebyshev_nodes, chebyshev_weights, solve

# h is interpolated between so many times. Its error costs only efficiency, since any interpolant is itself a valid h.
_TIME_NODES = 16
# A ridge, relative to the diagonal, that keeps the regressions solvable if their terms are collinear among failures.
_RIDGE = 1e-12


def efficient_weights(
    time: Float[Array, " n"],
    x: Float[Array, "n p"],
    failure_weights: Float[Array, " n"],
    logit_pi: Float[Array, " n"],
    logit_rho: Float[Array, " n"],
) -> tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]]:
    """Two matrices L and H such that h(T_i, x_j) = Σ_k L_ik H_jk, by interpolation in time.

    In that form a sum over every risk set takes one cumulative sum for each node, and not n² operations.
    logit f and log g are the least-squares fits, among failures, of logit ρ and log{ρ(1 − ρ)(1 − π)/π} on (1, T, X).
    """
    t = _on_unit_interval(time, failure_weights)
    terms = jnp.column_stack([jnp.ones_like(t), t, x])
    log_added_variance = jax.nn.log_sigmoid(logit_rho) + jax.nn.log_sigmoid(-logit_rho) - logit_pi
    coefficients = _regress(jnp.column_stack([logit_rho, log_added_variance]), terms, failure_weights)

    at_time_zero = coefficients[0] + x @ coefficients[2:]
    time_effect = chebyshev_nodes(_TIME_NODES, 0.0, 1.0)[:, None] * coefficients[1]
    fitted = at_time_zero[:, None] + time_effect
    log_f = jax.nn.log_sigmoid(fitted[..., 0])
    log_g = fitted[..., 1]
    return chebyshev_weights(t, _TIME_NODES, 0.0, 1.0), jax.nn.sigmoid(log_f - log_g)


def _on_unit_interval(time: Float[Array, " n"], failure_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Rescale time so that the first failure is at 0 and the last at 1. Times beyond them are clipped."""
    first = stop_gradient(jnp.where(failure_weights > 0, time, jnp.inf).min())
    last = stop_gradient(jnp.where(failure_weights > 0, time, 0).max())
    return (jnp.clip(time, first, last) - first) / jnp.where(last > first, last - first, 1)


def _regress(
    responses: Float[Array, "n k"], terms: Float[Array, "n a"], weights: Float[Array, " n"]
) -> Float[Array, "a k"]:
    """Weighted least-squares coefficients. A term that is 0 on every weighted row gets the coefficient 0."""
    gram = (terms.T * weights) @ terms
    ridge = jnp.diag(jnp.where(jnp.diag(gram) > 0, _RIDGE * jnp.diag(gram), 1))
    return solve(gram + ridge, (terms.T * weights) @ responses)
