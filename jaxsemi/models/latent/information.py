"""Whether a model has a score worth solving: how much information it keeps, and what it owes to approximations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.models.latent.score import Score, Scores
from jaxsemi_kernels import eigh, invert

LEAST_KEPT, MOST_MOVEMENT = 1e-4, 0.1
_ROUNDING = 1e-13


class Survey(NamedTuple):
    """Means over the rows at one β. S′ is the score under a stiffer ridge.

    Attributes:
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
    def of(cls, score: Score, beta: Float[Array, " p"]) -> "Survey":
        def term(scores: Scores) -> tuple[Array, Array, Array, Array]:
            S, stiffer, *lower = scores.efficient
            vectors = jnp.stack([scores.working, S, stiffer, S - stiffer])
            return S, vectors[:, :, None] * vectors[:, None], S - (lower or [S])[0], scores.mass_error

        def means(beta: Array) -> tuple[Array, tuple]:
            every = score.average(beta, term, versions=True)
            return every[0], every

        jacobian, (mean, squares, interpolated, mass_error) = jax.jacfwd(means, has_aux=True)(beta)
        return cls(mean, jacobian, *squares, interpolated, mass_error)  # type: ignore[call-arg]

    @classmethod
    def blank(cls, size: int) -> "Survey":
        vector, matrix = jnp.zeros(size), jnp.zeros((size, size))
        return cls(vector, matrix, matrix, matrix, matrix, matrix, vector, jnp.zeros(()))


class Findings(NamedTuple):
    """What a `Survey` shows.

    Attributes:
        kept_information: the least eigenvalue of ΣSSᵀ relative to ΣS*S*ᵀ.
        ridge_movement: the root of the largest eigenvalue of Σ(S − S′)(S − S′)ᵀ relative to ΣS′S′ᵀ.
        interpolation_error: in SDs of one row's score.
        uninformed, ridge_borne: mark the parameters behind a lack of information, and behind that movement.
    """

    kept_information: Float[Array, ""]
    ridge_movement: Float[Array, ""]
    interpolation_error: Float[Array, ""]
    uninformed: Bool[Array, " p"]
    ridge_borne: Bool[Array, " p"]


def _relative(matrix: Float[Array, "p p"], to: Float[Array, "p p"]) -> tuple[Array, Array]:
    """The ascending eigenvalues of `matrix` relative to `to`, and their directions as columns."""
    sd = jnp.sqrt(jnp.diag(to))
    sd = jnp.where(sd > 0, sd, 1)
    values, vectors = eigh(to / sd / sd[:, None])
    whiten = vectors / jnp.sqrt(jnp.maximum(values, _ROUNDING)) / sd[:, None]
    values, vectors = eigh(whiten.T @ matrix @ whiten)
    return values, whiten @ vectors


def findings(survey: Survey) -> Findings:
    pairs = jnp.stack([survey.efficient, survey.moved]), jnp.stack([survey.working, survey.stiffer])
    (kept, movement), (lost, moving) = jax.vmap(_relative)(*pairs)

    def along(matrix: Array) -> Array:
        return jnp.sum(lost * (matrix @ lost), axis=0)

    def behind(directions: Array, chosen: Array) -> Array:
        variance = jnp.diag(survey.working)
        parts = jnp.abs(directions) * jnp.sqrt(jnp.where(variance > 0, variance, 1))[:, None]
        return ((parts > 0.1 * parts.max(axis=0)) & chosen).any(axis=1)

    # A covariate far from 0 also leaves a small share, but one that a stiffer ridge does not change.
    unstable = along(survey.moved) > MOST_MOVEMENT**2 * along(survey.stiffer)
    empty = ((kept < LEAST_KEPT) & unstable) | (along(survey.working) < 0.5) | (kept < _ROUNDING)
    error = jnp.sqrt(jnp.abs(survey.interpolated @ invert(survey.efficient).inverse @ survey.interpolated))
    movement = jnp.sqrt(jnp.abs(movement))
    return Findings(
        jnp.maximum(kept[0], 0), movement[-1], error, behind(lost, empty), behind(moving, movement > MOST_MOVEMENT)
    )
