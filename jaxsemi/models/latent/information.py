"""Whether a model has a score worth solving: how much information it keeps, and what it owes to approximations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.models.latent.score import RowScores, Score
from jaxsemi_kernels import eigh, invert

LEAST_KEPT = 1e-4
"""Of the working model's information. Panels without a score keep 1e-7 or less, and a weak probit score about 0.1."""
MOST_MOVEMENT = 0.1
"""Under a stiffer ridge. In probit models an exact score moves by up to 0.03, and an inexact one by 0.29 or more."""
_ROUNDING = 1e-13
"""An eigenvalue of a correlation matrix below this cannot be told from 0."""
_LEAST_PART = 0.1
"""Of a direction's largest part. A parameter with a smaller part is not named as its cause."""
_COLLINEAR = 0.5
"""The working variance along a whitened direction is 1, or nearly 0 if terms are collinear. This lies between."""


class Moments(NamedTuple):
    """Means over the rows at one β. S′ is the score under a stiffer ridge.

    Attributes:
        score, jacobian: the mean of S, and its derivative.
        working, efficient, stiffer, moved: the mean outer products of S*, S, S′ and S − S′.
        interpolated: the change in the mean score under interpolation of a lower degree.
    """

    score: Float[Array, " p"]
    jacobian: Float[Array, "p p"]
    working: Float[Array, "p p"]
    efficient: Float[Array, "p p"]
    stiffer: Float[Array, "p p"]
    moved: Float[Array, "p p"]
    interpolated: Float[Array, " p"]
    mass_error: Float[Array, ""]

    @classmethod
    def of(cls, score: Score, beta: Float[Array, " p"]) -> "Moments":
        def term(scores: RowScores) -> tuple[Array, Array, Array, Array]:
            S, stiffer, *of_lower_degree = scores.efficient
            rougher = of_lower_degree[0] if of_lower_degree else S
            vectors = jnp.stack([scores.working, S, stiffer, S - stiffer])
            return S, vectors[:, :, None] * vectors[:, None], S - rougher, scores.mass_error

        def mean_score(beta: Array) -> tuple[Array, tuple[Array, Array, Array, Array]]:
            means = score.average(beta, term, versions=True)
            return means[0], means

        jacobian, (mean, outer_products, interpolated, mass_error) = jax.jacfwd(mean_score, has_aux=True)(beta)
        working, efficient, stiffer, moved = outer_products
        return cls(mean, jacobian, working, efficient, stiffer, moved, interpolated, mass_error)

    @classmethod
    def zeros(cls, size: int) -> "Moments":
        vector = jnp.zeros(size)
        matrix = jnp.zeros((size, size))
        return cls(vector, matrix, matrix, matrix, matrix, matrix, vector, jnp.zeros(()))


class Diagnostics(NamedTuple):
    """What the `Moments` show.

    Attributes:
        kept_information: the least eigenvalue of ΣSSᵀ relative to ΣS*S*ᵀ.
        ridge_movement: the root of the largest eigenvalue of Σ(S − S′)(S − S′)ᵀ relative to ΣS′S′ᵀ.
        interpolation_error: in SDs of one row's score.
        uninformed: marks the parameters on which the score has no information.
        ridge_borne: marks the parameters whose score moves by more than `MOST_MOVEMENT`.
    """

    kept_information: Float[Array, ""]
    ridge_movement: Float[Array, ""]
    interpolation_error: Float[Array, ""]
    uninformed: Bool[Array, " p"]
    ridge_borne: Bool[Array, " p"]

    @classmethod
    def of(cls, moments: Moments) -> "Diagnostics":
        # Both eigenproblems go through one call, which compiles one copy.
        values, directions = jax.vmap(relative_eigh)(
            jnp.stack([moments.efficient, moments.moved]), jnp.stack([moments.working, moments.stiffer])
        )
        kept, squared_movement = values
        of_kept, of_movement = directions
        movement = jnp.sqrt(jnp.abs(squared_movement))
        squared_error = moments.interpolated @ invert(moments.efficient).inverse @ moments.interpolated
        return cls(
            kept_information=jnp.maximum(kept[0], 0),
            ridge_movement=movement[-1],
            interpolation_error=jnp.sqrt(jnp.abs(squared_error)),
            uninformed=parameters_in(moments.working, of_kept, _lacks_information(moments, kept, of_kept)),
            ridge_borne=parameters_in(moments.working, of_movement, movement > MOST_MOVEMENT),
        )

    @classmethod
    def zeros(cls, size: int) -> "Diagnostics":
        zero = jnp.zeros(())
        unmarked = jnp.zeros(size, bool)
        return cls(zero, zero, zero, unmarked, unmarked)


def relative_eigh(matrix: Float[Array, "p p"], to: Float[Array, "p p"]) -> tuple[Array, Array]:
    """The ascending eigenvalues of `matrix` relative to `to`, and their directions as columns."""
    sd = jnp.sqrt(jnp.diag(to))
    sd = jnp.where(sd > 0, sd, 1)
    variances, axes = eigh(to / sd / sd[:, None])
    whiten = axes / jnp.sqrt(jnp.maximum(variances, _ROUNDING)) / sd[:, None]
    values, vectors = eigh(whiten.T @ matrix @ whiten)
    return values, whiten @ vectors


def _lacks_information(
    moments: Moments, kept: Float[Array, " p"], directions: Float[Array, "p p"]
) -> Bool[Array, " p"]:
    """Whether the score says nothing of each direction in β, of whose information it has `kept` this share."""

    def variance(matrix: Float[Array, "p p"]) -> Float[Array, " p"]:
        return jnp.sum(directions * (matrix @ directions), axis=0)

    # A covariate far from 0 also leaves a small share, but one that a stiffer ridge does not change.
    depends_on_ridge = variance(moments.moved) > MOST_MOVEMENT**2 * variance(moments.stiffer)
    collinear = variance(moments.working) < _COLLINEAR
    return ((kept < LEAST_KEPT) & depends_on_ridge) | collinear | (kept < _ROUNDING)


def parameters_in(
    working: Float[Array, "p p"], directions: Float[Array, "p p"], chosen: Bool[Array, " p"]
) -> Bool[Array, " p"]:
    """The parameters that have a large part in any `chosen` direction, in units of their working scores' SDs."""
    variance = jnp.diag(working)
    parts = jnp.abs(directions) * jnp.sqrt(jnp.where(variance > 0, variance, 1))[:, None]
    return ((parts > _LEAST_PART * parts.max(axis=0)) & chosen).any(axis=1)
