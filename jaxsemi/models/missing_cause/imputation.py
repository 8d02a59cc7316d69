"""Multiple imputation of the unknown causes, with Lu's variance."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import held
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import Root, cumulative_sum, solve


def impute(
    known: PartialLikelihood,
    time: Array,
    unknown: Float[Array, " n"],
    rho: Float[Array, " n"],
    count: int,
    seed: ArrayLike,
) -> tuple[Root, Float[Array, " n"]]:
    """The mean of `count` completed fits, and each row's mean completed indicator, for rows in time order.

    `known` is the likelihood with only the known events, and `unknown` marks the rows to draw.
    """
    weights, unknown = known.exposure, unknown * (known.exposure > 0)
    # A row's draw depends on its rank, not its position. The pattern of causes joins the seed, so that the
    # replicates of a study do not share their draws.
    order = jnp.lexsort([*held(known.x).T, held(rho), known.events > 0, unknown, time, weights == 0])
    ranks = jnp.zeros_like(order).at[order].set(cumulative_sum(unknown[order].astype(order.dtype)))
    pattern = jnp.sum(jnp.arange(len(order)) * (known.events[order] > 0))
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), pattern.astype(jnp.uint32))

    def complete(total: Array, number: Array) -> tuple[Array, Root]:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, number), ranks)
        drawn = unknown * (jax.vmap(jax.random.uniform)(keys) < rho)
        return total + drawn, held(dataclasses.replace(known, events=known.events + weights * drawn)).root()

    total, roots = lax.scan(complete, jnp.zeros_like(rho), jnp.arange(count))
    # A draw has no derivative in ρ's coefficients, but its mean does; leaving that out makes the variance too small.
    imputed = total / count + unknown * (rho - held(rho))
    beta, averaged = held(roots.x.mean(axis=0)), dataclasses.replace(known, events=known.events + weights * imputed)
    score = averaged.score(beta)
    jacobian = averaged.linearise(beta).jacobian
    beta = beta - solve(jacobian, score - held(score))
    return Root(beta, roots.status.max(), roots.steps.max(), roots.runaway.any(axis=0), held(jacobian)), imputed
