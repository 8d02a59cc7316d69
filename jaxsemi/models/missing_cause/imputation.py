"""Multiple imputation of the unknown causes (Lu, section 1.3), with a variance that matches Lu's Proposition 2."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxsemi.engine.estimate import stop_gradient
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import Root, cumulative_sum, solve


def impute(
    known: PartialLikelihood,
    time: Float[Array, " n"],
    unknown: Float[Array, " n"],
    rho: Float[Array, " n"],
    imputations: int,
    seed: Int[ArrayLike, ""],
) -> tuple[Root, Float[Array, " n"]]:
    """Draw each unknown D from Bernoulli(ρ) and fit the Cox model, so many times. Rows are in time order.

    Args:
        known: the partial likelihood with only the known events of interest.
        unknown: 1 for the failures of unknown cause.

    Returns:
        The mean of the fits, and the mean of each row's draws, which is 0 if its cause is known.
    """
    weights = known.exposure
    to_draw = unknown * (weights > 0)
    key, ranks = _key_and_ranks(known, time, to_draw, rho, seed)

    def with_imputed(D: Float[Array, " n"]) -> PartialLikelihood:
        return dataclasses.replace(known, events=known.events + weights * D)

    def draw_and_fit(total: Array, number: Array) -> tuple[Array, Root]:
        imputation_key = jax.random.fold_in(key, number)
        row_keys = jax.vmap(jax.random.fold_in, (None, 0))(imputation_key, ranks)
        drawn = to_draw * (jax.vmap(jax.random.uniform)(row_keys) < rho)
        return total + drawn, stop_gradient(with_imputed(drawn)).root()

    total, roots = lax.scan(draw_and_fit, jnp.zeros_like(rho), jnp.arange(imputations))

    # A draw has no derivative in ρ's coefficients, though its expectation does, and without that derivative the
    # variance is too small. So add a term whose value is 0 and whose derivative is that of ρ.
    mean_draw = total / imputations + to_draw * (rho - stop_gradient(rho))

    # In the same way, give the mean of the fits the derivative of the root of the mean score.
    mean_beta = stop_gradient(roots.x.mean(axis=0))
    mean_likelihood = with_imputed(mean_draw)
    score = mean_likelihood.score(mean_beta)
    jacobian = mean_likelihood.linearise(mean_beta).jacobian
    beta = mean_beta - solve(jacobian, score - stop_gradient(score))
    return Root(
        beta, roots.status.max(), roots.steps.max(), roots.runaway.any(axis=0), stop_gradient(jacobian)
    ), mean_draw


def _key_and_ranks(
    known: PartialLikelihood,
    time: Float[Array, " n"],
    to_draw: Float[Array, " n"],
    rho: Float[Array, " n"],
    seed: Int[ArrayLike, ""],
) -> tuple[PRNGKeyArray, Int[Array, " n"]]:
    """The random key of this data set, and the number that each row folds into it.

    That number is the row's rank by its values, among the rows to draw, so shuffling or padding changes no draw.
    The key depends on where the known events fall, so the replicates of a study do not share their draws.
    """
    is_padding = known.exposure == 0
    order = jnp.lexsort([*stop_gradient(known.x).T, stop_gradient(rho), known.events > 0, to_draw, time, is_padding])
    ranks = jnp.zeros_like(order).at[order].set(cumulative_sum(to_draw[order].astype(order.dtype)))
    event_pattern = jnp.sum(jnp.arange(len(order)) * (known.events[order] > 0))
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), event_pattern.astype(jnp.uint32))
    return key, ranks
