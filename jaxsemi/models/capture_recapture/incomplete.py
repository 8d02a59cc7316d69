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
    counts = jnp.arange(occasions + 1)
    count = jnp.clip(jnp.nan_to_num(captures), 0, occasions).astype(int)
    present, absent = (jnp.zeros(len(counts)).at[count].add(weights * rows) for rows in (complete, ~complete))
    nearest = jnp.argmin(jnp.where(present > 0, jnp.abs(counts[:, None] - counts), jnp.inf), axis=1)
    received = jnp.zeros(len(counts)).at[nearest[1:]].add(absent[1:])
    by_count = 1 + received / jnp.where(present > 0, present, 1)
    return complete * by_count[count] * (1 + absent[0] / (weights.sum() - absent[0]))
