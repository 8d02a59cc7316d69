"""Two EM estimators. Each iterates on c, a row's chance of belonging to each population."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Counts, Timeline
from jaxsemi_kernels import cumulative_sum, solve
from jaxsemi_kernels.iteration import fixed_point

_LEAST_CHANCE = 1e-10  # of c as a share of q; as c goes to 0, hazards become ratios of vanishing numbers
_LEAST_LIKELIHOOD = 1e-100  # a row less likely than this keeps c = q, since dividing by it could overflow a derivative
_LONGEST_STEP = 1  # in a log hazard ratio, so that an early Newton step cannot overshoot far
_LARGEST_LOG_RATIO = 15  # past this, a hazard ratio is taken to be running off to 0 or infinity


def _posterior(q: Float[Array, "n p"], likelihood: Float[Array, "n p"]) -> Float[Array, "n p"]:
    """The E step: c by Bayes's rule, from each row's likelihood in each population."""
    joint = q * likelihood
    total = joint.sum(axis=1, keepdims=True)
    c = jnp.where(total > _LEAST_LIKELIHOOD, joint / jnp.maximum(total, _LEAST_LIKELIHOOD), q)
    return jnp.maximum(c, _LEAST_CHANCE * q)


def type_two(
    timeline: Timeline, q: Float[Array, "n p"], weights: Float[Array, " n"], times: Float[Array, " t"]
) -> tuple[Float[Array, "t p"], Bool[Array, ""]]:
    """The type II NPMLE of F, which is inconsistent (Garcia 2011, section 4.2.2); and whether its EM converged.

    The M step is each population's Kaplan-Meier curve, in which a row has the weight c.
    """
    q, weights = timeline.risk.sort((q, weights[:, None]))

    def counts_at(c: Float[Array, " n*p"]) -> Counts:
        return timeline.count_sorted(weights * c.reshape(q.shape))

    def step(c: Float[Array, " n*p"]) -> Float[Array, " n*p"]:
        counts = counts_at(c)
        S = counts.survival()
        jumps = lagged(S, 1.0) * safe_ratio(counts.deaths, counts.at_risk)
        died = (timeline.event[:, None] == 1) & (weights != 0)
        return _posterior(q, jnp.where(died, jumps[timeline.risk.first_tied], S)).ravel()

    c, converged = fixed_point(step, q.ravel())
    return 1 - counts_at(c).survival_at(times), converged


def _cumulative_hazards(counts: Counts, beta: Float[Array, " p"]) -> Float[Array, "n p"]:
    """Each population's cumulative hazard at each row's time, from Breslow's baseline."""
    baseline = cumulative_sum(safe_ratio(counts.deaths.sum(axis=1), counts.at_risk @ jnp.exp(beta)))
    return jnp.outer(baseline, jnp.exp(beta))


def _newton_step(counts: Counts, beta: Float[Array, " p"]) -> Float[Array, " p"]:
    """β after one step on the partial likelihood. The first stays at 0, since the baseline would absorb it."""
    risk = counts.at_risk * jnp.exp(beta)
    deaths = counts.deaths.sum(axis=1)
    share = safe_ratio(risk, risk.sum(axis=1, keepdims=True))[:, 1:]
    information = jnp.diag(deaths @ share) - (share.T * deaths) @ share
    score = counts.deaths.sum(axis=0)[1:] - deaths @ share
    return beta.at[1:].add(jnp.clip(solve(information, score), -_LONGEST_STEP, _LONGEST_STEP))


def proportional_hazards(
    timeline: Timeline, q: Float[Array, "n p"], weights: Float[Array, " n"], times: Float[Array, " t"]
) -> tuple[Float[Array, "t p"], Float[Array, " p-1"], Bool[Array, ""]]:
    """The EM of a Cox model: F, the log hazard ratios against the first population, and whether it converged.

    The state of the iteration is one vector, with c and then those log ratios.
    """
    q, weights = timeline.risk.sort((q, weights[:, None]))

    def unpack(state: Array) -> tuple[Counts, Float[Array, " p"]]:
        c = state[: q.size].reshape(q.shape)
        return timeline.count_sorted(weights * c), jnp.append(0.0, state[q.size :])

    def step(state: Array) -> Array:
        counts, beta = unpack(state)
        if len(beta) > 1:
            beta = _newton_step(counts, beta)
        log_likelihood = timeline.event[:, None] * beta - _cumulative_hazards(counts, beta)
        return jnp.append(_posterior(q, jax.nn.softmax(log_likelihood)), beta[1:])

    state, converged = fixed_point(step, jnp.append(q, jnp.zeros(q.shape[1] - 1)))
    counts, beta = unpack(state)
    F = -jnp.expm1(-timeline.read(_cumulative_hazards(counts, beta), times, 0.0))
    return F, beta[1:], converged & (jnp.abs(beta).max() < _LARGEST_LOG_RATIO)
