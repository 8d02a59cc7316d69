"""The pure estimator of a generalised linear model, and its data."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.models.glm.families import FamilyName, Likelihood, Rows, chosen_link, only_where
from jaxsemi.models.glm.links import LinkName
from jaxsemi.models.glm.starts import starting_point
from jaxsemi_kernels import Linearisation, Root, find_root
from jaxsemi_kernels.linalg import invert_negative_definite
from jaxsemi_kernels.products import combine, moments

_FAR_FROM_ZERO = 100  # mean absolute deviations; a column whose mean is this large costs the Jacobian four digits
# Rows with huge means make the noise in every equation, though small ones alone may decide some contrast. So where
# means have no bound, the search counts only this share of an equation's standard deviation as noise.
_SHARE_OF_NOISE = 1e-4


class GLMData(NamedTuple):
    """Outcomes and their design matrix, which holds a column of ones if the model has an intercept."""

    y: Float[ArrayLike, " n"]
    x: Float[ArrayLike, "n p"]
    offset: Float[ArrayLike, " n"] | None = None


class GLM(Estimator):
    """A generalised linear model on `GLMData`. The parameters are the coefficients of the columns of `x`.

    Attributes:
        family, link: as for `glm`.
    """

    family: FamilyName = eqx.field(static=True, default="gaussian")
    link: LinkName | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        chosen_link(self.family, self.link)

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.family, chosen_link(self.family, self.link))

    def mean(
        self, beta: Float[Array, " p"], x: Float[ArrayLike, "*rows p"], offset: Float[ArrayLike, "*rows"] | None = None
    ) -> Float[Array, "*rows"]:
        """The mean outcome under the coefficients `beta`, for rows with the terms `x`."""
        index = jnp.asarray(x, float) @ beta
        return self.likelihood.link.mean(index if offset is None else index + offset)

    def root(self, data: GLMData, weights: Float[Array, " n"]) -> Root:
        y = jnp.asarray(data.y, float)
        x = jnp.asarray(data.x, float)
        offset = jnp.zeros_like(y) if data.offset is None else jnp.asarray(data.offset, float)
        is_intercept, centre = _centring(*stop_gradient((x, weights)))
        root = _solve(self.likelihood, (x - centre).T, y, offset, weights)
        return root._replace(x=root.x - is_intercept * (centre @ root.x))

    def estimate(self, data: GLMData, weights: Float[Array, " n"]) -> Estimate:
        root = self.root(data, weights)
        last = stop_gradient(root.x)
        diagnostics = {"steps": root.steps, "runaway": root.runaway, "direction": jnp.sign(last), "last": last}
        return Estimate(root.x, root.status, diagnostics=diagnostics)


def _centring(x: Float[Array, "n p"], weights: Rows) -> tuple[Bool[Array, " p"], Float[Array, " p"]]:
    """Which column is the intercept, and what it can take off the columns that lie far from 0, such as a date."""
    is_intercept = ((x == 1) | (weights == 0)[:, None]).all(axis=0)
    shares = weights / weights.sum()
    means = shares @ x
    is_far = jnp.abs(means) > _FAR_FROM_ZERO * (shares @ jnp.abs(x - means))
    return is_intercept, jnp.where(is_far & ~is_intercept & is_intercept.any(), means, 0)


def _solve(likelihood: Likelihood, terms: Float[Array, "p n"], y: Rows, offset: Rows, weights: Rows) -> Root:
    """The root of Σ w x × the score in the index."""
    noise = 1.0 if likelihood.family_name == "binomial" else _SHARE_OF_NOISE

    def index_at(beta: Float[Array, " p"]) -> Rows:
        return only_where(weights != 0, likelihood.link, combine(terms, beta) + offset)

    def score(beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return terms @ (weights * likelihood.score(y, index_at(beta)))

    def linearise(beta: Float[Array, " p"]) -> Linearisation:
        index = index_at(beta)
        scores, by_row = likelihood.score_and_information(y, index)
        value, observed = moments(terms, weights * scores, weights * by_row)
        if likelihood.is_concave:
            return Linearisation(value, -observed, noise * _score_sd(observed, weights * scores, weights @ by_row))
        # Where the likelihood curves upward, Newton's step may lead downhill. Fisher's never does.
        expected_by_row = likelihood.expected_information(index)
        _, expected = moments(terms, weights, weights * expected_by_row)
        steering = jnp.where(invert_negative_definite(-observed).singular, expected, observed)
        scale = noise * _score_sd(expected, weights * scores, weights @ expected_by_row)
        return Linearisation(value, -observed, scale, -steering)

    start = starting_point(likelihood, *stop_gradient((terms, y, offset, weights)))
    return find_root(score, start, linearise=linearise, easy=likelihood.is_concave, fallback=not likelihood.is_concave)


def _score_sd(
    information: Float[Array, "p p"], weighted_scores: Rows, total_information: Float[Array, ""]
) -> Float[Array, " p"]:
    """Roughly the standard deviation of each equation, with one dispersion for all the rows."""
    dispersion = weighted_scores @ weighted_scores / jnp.where(total_information > 0, total_information, 1)
    return jnp.sqrt(jnp.abs(jnp.diag(information)) * dispersion)
