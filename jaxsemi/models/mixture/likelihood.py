"""Two EM estimators. Each iterates on c, a row's chance of belonging to each population."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Counts, Timeline
from jaxsemi_kernels import cumulative_sum, solve
from jaxsemi_kernels.iteration import fixed_point

_LEAST_CHANCE = 1e-10  # as c goes to 0, hazards become ratios of vanishing numbers


def _posterior(q: Float[Array, "n p"], likelihood: Float[Array, "n p"]) -> Float[Array, "n p"]:
    total = (q * likelihood).sum(axis=1, keepdims=True)
    return jnp.maximum(jnp.where(total > 1e-100, q * likelihood / jnp.maximum(total, 1e-100), q), _LEAST_CHANCE * q)


def type_two(
    timeline: Timeline, q: Float[Array, "n p"], weights: Float[Array, " n"], times: Float[Array, " t"]
) -> tuple[Float[Array, "t p"], Bool[Array, ""]]:
    """The type II NPMLE, which is inconsistent; and whether its EM converged."""
    q, weights = timeline.risk.sort((q, weights[:, None]))

    def step(c: Array) -> Array:
        counts = timeline.count_sorted(weights * c.reshape(q.shape))
        S = counts.survival()
        density = (lagged(S, 1.0) * safe_ratio(counts.deaths, counts.at_risk))[timeline.risk.first_tied]
        return _posterior(q, jnp.where((timeline.event[:, None] == 1) & (weights != 0), density, S)).ravel()

    c, converged = fixed_point(step, q.ravel())
    return 1 - timeline.count_sorted(weights * c.reshape(q.shape)).survival_at(times), converged


def proportional_hazards(
    timeline: Timeline, q: Float[Array, "n p"], weights: Float[Array, " n"], times: Float[Array, " t"]
) -> tuple[Float[Array, "t p"], Float[Array, " p-1"], Bool[Array, ""]]:
    """The Cox EM: F, log hazard ratios against the first population, and whether it converged."""
    q, weights = timeline.risk.sort((q, weights[:, None]))

    def unpack(state: Array) -> tuple[Counts, Array]:
        return timeline.count_sorted(weights * state[: q.size].reshape(q.shape)), jnp.append(0.0, state[q.size :])

    def cumulative_hazards(counts: Counts, beta: Array) -> Float[Array, "n p"]:
        baseline = cumulative_sum(safe_ratio(counts.deaths.sum(axis=1), counts.at_risk @ jnp.exp(beta)))
        return jnp.outer(baseline, jnp.exp(beta))

    def step(state: Array) -> Array:
        counts, beta = unpack(state)
        if len(beta) > 1:
            risk, deaths = counts.at_risk * jnp.exp(beta), counts.deaths.sum(axis=1)
            share = safe_ratio(risk, risk.sum(axis=1, keepdims=True))[:, 1:]
            information = jnp.diag(deaths @ share) - (share.T * deaths) @ share
            newton = solve(information, counts.deaths.sum(axis=0)[1:] - deaths @ share)
            beta = beta.at[1:].add(jnp.clip(newton, -1, 1))
        log_likelihood = timeline.event[:, None] * beta - cumulative_hazards(counts, beta)
        return jnp.append(_posterior(q, jax.nn.softmax(log_likelihood)), beta[1:])

    state, converged = fixed_point(step, jnp.append(q, jnp.zeros(q.shape[1] - 1)))
    counts, beta = unpack(state)
    finite = jnp.abs(beta).max() < 15
    return -jnp.expm1(-timeline.read(cumulative_hazards(counts, beta), times, 0.0)), beta[1:], converged & finite
