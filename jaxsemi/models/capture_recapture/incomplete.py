"""Animals that were seen but cannot enter the model. They are missing at random, given their number of captures."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def stand_in_factors(
    captures: Float[Array, " n"], complete: Bool[Array, " n"], weights: Float[Array, " n"], occasions: int
) -> Float[Array, " n"]:
    """The factor on each weight by which the complete animals stand for all, and 0 for the others.

    An animal's weight goes to the complete ones caught as often, or most nearly as often; or to them all, if its own
    count is NaN.
    """
    # Animals are grouped by their number of captures. Group 0 holds those whose number is unknown.
    groups = jnp.arange(occasions + 1)
    group = jnp.clip(jnp.nan_to_num(captures), 0, occasions).astype(int)
    complete_weight = jnp.zeros(len(groups)).at[group].add(weights * complete)
    incomplete_weight = jnp.zeros(len(groups)).at[group].add(weights * ~complete)

    distances = jnp.where(complete_weight > 0, jnp.abs(groups[:, None] - groups), jnp.inf)
    nearest = jnp.argmin(distances, axis=1)
    received = jnp.zeros(len(groups)).at[nearest[1:]].add(incomplete_weight[1:])
    for_known_counts = 1 + received / jnp.where(complete_weight > 0, complete_weight, 1)
    for_unknown_counts = 1 + incomplete_weight[0] / (weights.sum() - incomplete_weight[0])
    return complete * for_known_counts[group] * for_unknown_counts
