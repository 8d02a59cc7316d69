"""Each row's mean measurement and the covariance of its error, as functions of the case weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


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


class Replicates(NamedTuple):
    """What each row's measurements say.

    Attributes:
        means, counts: of those that were taken. A row that has only its true value counts that as one.
        true: X where it is `known`, and elsewhere the mean.
        squares, freedom: the sum of their squared deviations from `true`, and its degrees of freedom.
    """

    means: Float[Array, "n d"]
    counts: Float[Array, "n d"]
    true: Float[Array, "n d"]
    known: Bool[Array, "n d"]
    squares: Float[Array, "n d"]
    freedom: Float[Array, "n d"]

    @classmethod
    def of(
        cls, measurements: Float[Array, "n d replicates"], validation: Float[ArrayLike, "n *d"] | None = None
    ) -> "Replicates":
        """NaN marks a replicate that was not taken, and in `validation` an X that is not known."""
        taken = ~jnp.isnan(measurements)
        filled = jnp.where(taken, measurements, 0)
        taken_counts = taken.sum(axis=2).astype(float)
        counts = jnp.maximum(taken_counts, 1)
        means = filled.sum(axis=2) / counts
        true = means
        known = jnp.zeros(means.shape, bool)
        if validation is not None:
            shown = jnp.asarray(validation, float).reshape(means.shape)
            known = ~jnp.isnan(shown)
            true = jnp.where(known, shown, means)
            means = jnp.where(taken_counts == 0, true, means)
        squares = jnp.sum(jnp.where(taken, filled - true[..., None], 0) ** 2, axis=2)
        return cls(means, counts, true, known, squares, freedom=jnp.where(known, taken_counts, counts - 1))

    def pooled_sd(self, weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """Of one measurement's error."""
        variance = weights @ self.squares / (weights @ self.freedom)
        varies = variance != 0  # a square root has no derivative at 0
        return jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)


def noisy_means(
    measurements: Float[Array, "n d replicates"],
    weights: Float[Array, " n"],
    sd: Float[ArrayLike, "*d"] | None = None,
    cov: Float[ArrayLike, "d d"] | None = None,
    by_row: Float[ArrayLike, " n"] | None = None,
    validation: Float[ArrayLike, "n *d"] | None = None,
) -> NoisyMeans:
    """NaN marks a replicate that was not taken. Where `validation` is not NaN it is X, and that row has no error.

    With none of `sd`, `cov` and `by_row`, the replicates and the validated rows give the SD.
    """
    _, covariates, most_replicates = measurements.shape
    replicates = Replicates.of(measurements, validation)
    relative_sd = jnp.where(replicates.known, 0, 1 / jnp.sqrt(replicates.counts))
    correlation = jnp.eye(covariates)
    if by_row is not None:
        return NoisyMeans(replicates.true, None, jnp.asarray(by_row, float)[:, None] * relative_sd, correlation)

    if cov is not None:
        one_sd = jnp.sqrt(jnp.diag(jnp.asarray(cov, float)))
        correlation = jnp.asarray(cov, float) / jnp.outer(one_sd, one_sd)
    elif sd is not None:
        one_sd = jnp.broadcast_to(jnp.asarray(sd, float), (covariates,))
    elif most_replicates == 1 and validation is None:
        raise ValueError("Give error_sd, or replicates in w.")
    else:
        one_sd = replicates.pooled_sd(weights)
    return NoisyMeans(replicates.true, one_sd, one_sd[None] * relative_sd, correlation)
