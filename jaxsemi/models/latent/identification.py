"""Whether a model is identified only by the shape of x's law, and whether the data show such a shape.

A line with errors of unknown size in both variables is identified unless x is normal (Reiersøl, Econometrica 18, 1950).
A fitted working law is never normal: it is discrete, it stops at the grid's ends, and it follows the sample's noise. So
its score seems informative even when x is normal, and its root is then a matter of chance.

The test has two parts. With a normal x of free mean and variance, is some parameter left without information? If so,
are the rows' estimates of x clearly not normal? "Normal" is on the grid's scale, so with multiplicative error it means
log-normal.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.integral.grids import Coordinates, tensor
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.latent.information import parameters_in, relative_eigh
from jaxsemi.models.latent.model import Rows
from jaxsemi.models.latent.score import Score
from jaxsemi_kernels import invert

_LEAST_RATIO = 0.1
"""Of the information kept with a normal x to that kept with a free x. Knowing the law can only help, so in a model that
is identified at the normal law the ratio is about 1 or more."""
_EDGE_MASS = 1e-4
"""A row with more posterior mass than this on the grid's ends is weighted down, since the grid cuts its law short."""
_LEAST_WEIGHT = 1e-4
"""Of such a row. It is above 0 because a parameter may rest on such rows alone."""
LEAST_DEPARTURE = 25.0
"""Of `departure_from_normal`. A normal sample passes it less than once in a thousand, at any size from 50."""
_FEWEST_ROWS = 20
"""With fewer, the law of the sample kurtosis is not known well enough to test it."""


class AtNormal(NamedTuple):
    """What the model gives if x is normal.

    Attributes:
        needs_shape: marks the parameters that are then left without information.
        located: each row's posterior mean of x, in nodes from the grid's start.
    """

    needs_shape: Bool[Array, " p"]
    located: Float[Array, "n latents"]

    @classmethod
    def of(cls, score: Score, beta: Float[Array, " p"], sizes: tuple[int, ...], kept: Float[Array, ""]) -> "AtNormal":
        """`kept` is the share of the information that the efficient score keeps."""
        places = jnp.stack(tensor([jnp.arange(float(size)) for size in sizes]), axis=1)
        log_likelihoods = score.log_likelihoods(beta)
        log_p, normal_scores = _normal_law(places, score.share @ jax.nn.softmax(log_likelihoods))
        is_edge = ((places == 0) | (places == places[-1])).any(axis=1)

        def of_row(each: tuple[Rows, Coordinates]) -> Float[Array, "k k"]:
            row, eta = each
            P, working_score, _ = score.posterior(beta, log_p, row.observed, eta)
            both = jnp.hstack([score.in_beta(beta, row, working_score[None])[0], P @ normal_scores])
            weight = _LEAST_WEIGHT + 1 / (1 + (P @ is_edge / _EDGE_MASS) ** 2)
            return weight * jnp.outer(both, both)

        rows = score.rows, score.model.eta(beta, score.rows)
        information = sum_rows(of_row, rows, score.share, len(places) * len(beta))
        size = len(beta)
        working = information[:size, :size]
        shared = information[:size, size:]
        left = working - shared @ invert(information[size:, size:]).inverse @ shared.T
        shares, directions = relative_eigh(left, working)
        needs_shape = parameters_in(working, directions, shares < _LEAST_RATIO * kept)
        return cls(needs_shape, jax.nn.softmax(log_p + log_likelihoods) @ places)


def _normal_law(
    places: Float[Array, "s latents"], masses: Float[Array, " s"]
) -> tuple[Float[Array, " s"], Float[Array, "s k"]]:
    """The log masses of the normal law with the same moments; and its scores for its mean and covariance."""
    centred = places - masses @ places
    standard = centred / jnp.sqrt(masses @ centred**2)
    precision = invert(standard.T * masses @ standard).inverse
    log_p = jax.nn.log_softmax(-0.5 * jnp.sum(standard @ precision * standard, axis=1))
    products = [first * second for first, second in itertools.combinations_with_replacement(standard.T, 2)]
    statistics = jnp.column_stack([standard, *products])
    return log_p, statistics - jnp.exp(log_p) @ statistics


def departure_from_normal(
    values: Float[np.ndarray, " n"], covariates: Float[np.ndarray, "n k"], share: Float[np.ndarray, " n"], size: float
) -> float:
    """D'Agostino and Pearson's K² for the residuals of a linear regression, from an effective sample `size`.

    It is about χ² on 2 degrees of freedom if they are normal.
    """
    if size < _FEWEST_ROWS:
        return 0.0
    centred = np.column_stack([values, covariates])
    centred = centred - share @ centred
    standard = centred / np.maximum(np.sqrt(share @ centred**2), np.finfo(float).tiny)
    weighted = np.sqrt(share)[:, None] * standard
    residuals = standard[:, 0] - standard[:, 1:] @ np.linalg.lstsq(weighted[:, 1:], weighted[:, 0], rcond=None)[0]
    variance, third, fourth = (share @ residuals**power for power in (2, 3, 4))
    return float(_skewness_z(third / variance**1.5, size) ** 2 + _kurtosis_z(fourth / variance**2, size) ** 2)


def _skewness_z(skewness: float, n: float) -> float:
    """Johnson's transformation to a normal score, as in D'Agostino (Biometrika 57, 1970)."""
    standard = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    its_kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w_squared = np.sqrt(2 * (its_kurtosis - 1)) - 1
    return np.arcsinh(standard * np.sqrt((w_squared - 1) / 2)) / np.sqrt(np.log(w_squared) / 2)


def _kurtosis_z(kurtosis: float, n: float) -> float:
    """The normal score of Anscombe and Glynn (Biometrika 70, 1983)."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standard = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    spread = np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    its_skewness = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9)) * spread
    freedom = 6 + 8 / its_skewness * (2 / its_skewness + np.sqrt(1 + 4 / its_skewness**2))
    cube = (1 - 2 / freedom) / (1 + standard * np.sqrt(2 / (freedom - 4)))
    return (1 - 2 / (9 * freedom) - np.cbrt(cube)) / np.sqrt(2 / (9 * freedom))
