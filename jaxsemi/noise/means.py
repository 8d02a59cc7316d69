"""Each row's mean measurement and the covariance of its error, as functions of the case weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class NoisyMeans(NamedTuple):
    """The means W = X + U of each row's replicates.

    Attributes:
        sd: that of one measurement's error; None if each row has its own.
        row_sd: that of each mean's error.
        correlation: of the errors, which is the same in every row.
    """

    w: Float[Array, "n d"]
    sd: Float[Array, " d"] | None
    row_sd: Float[Array, "n d"]
    correlation: Float[Array, "d d"]

    def covariance_times(self, beta: Float[Array, " d"]) -> Float[Array, "n d"]:
        """Σ_i β for each row, where Σ_i is the covariance of its error."""
        return self.row_sd * ((self.row_sd * beta) @ self.correlation)


def by_covariate_and_replicate(w: Float[ArrayLike, "n *replicates"]) -> Float[Array, "n d replicates"]:
    """From the shape (n,), (n, replicates) or (n, covariates, replicates)."""
    given = jnp.asarray(w, float)
    return given if given.ndim == 3 else given.reshape(len(given), 1, -1)


def noisy_means(
    measurements: Float[Array, "n d replicates"],
    weights: Float[Array, " n"],
    sd: Float[ArrayLike, "*d"] | None = None,
    cov: Float[ArrayLike, "d d"] | None = None,
    by_row: Float[ArrayLike, " n"] | None = None,
) -> NoisyMeans:
    """NaN marks a replicate that was not taken. With none of `sd`, `cov` and `by_row`, the replicates give the SD."""
    _, covariates, replicates = measurements.shape
    taken = ~jnp.isnan(measurements)
    filled = jnp.where(taken, measurements, 0)
    counts = jnp.maximum(taken.sum(axis=2), 1)
    means = filled.sum(axis=2) / counts
    correlation = jnp.eye(covariates)
    if by_row is not None:
        return NoisyMeans(means, None, jnp.asarray(by_row, float)[:, None] / jnp.sqrt(counts), correlation)

    if cov is not None:
        one_sd = jnp.sqrt(jnp.diag(jnp.asarray(cov, float)))
        correlation = jnp.asarray(cov, float) / jnp.outer(one_sd, one_sd)
    elif sd is not None:
        one_sd = jnp.broadcast_to(jnp.asarray(sd, float), (covariates,))
    elif replicates == 1:
        raise ValueError("Give error_sd, or replicates in w.")
    else:
        squares = jnp.sum(jnp.where(taken, filled - means[..., None], 0) ** 2, axis=2)
        variance = weights @ squares / (weights @ (counts - 1))
        varies = variance != 0  # a square root has no derivative at 0
        one_sd = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)
    return NoisyMeans(means, one_sd, one_sd / jnp.sqrt(counts), correlation)
