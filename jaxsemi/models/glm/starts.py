"""Where the search for a generalised linear model's coefficients begins, whatever the units of the columns."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.glm.families import Likelihood, Rows, only_where
from jaxsemi_kernels import invert
from jaxsemi_kernels.products import combine, moments


def starting_point(
    likelihood: Likelihood, terms: Float[Array, "p n"], y: Rows, offset: Rows, weights: Rows
) -> Float[Array, " p"]:
    """The likelier of two least-squares fits: to the outcomes on the link's scale, and to a constant.

    The first is near the root even if the means differ by many orders of magnitude. But it may leave the range of
    the mean, as under a binomial's log link, which the second cannot if the model has an intercept.
    """
    if likelihood == ("gaussian", "identity"):
        return jnp.zeros(len(terms))  # one step solves it from anywhere
    present = weights > 0
    shares = weights / weights.sum()
    link = likelihood.link
    means = _inside_the_range(likelihood, y, shares)

    index = only_where(present, link, link.of_mean(means))
    information = weights * likelihood.expected_information(index)
    to_outcomes = _least_squares(
        terms, information * (index - offset) + weights * likelihood.score(y, index), information
    )
    level = link.of_mean(shares @ means) - _nearest_the_edge(likelihood, offset, shares)
    to_constant = _least_squares(terms, weights * level, weights)

    def log_likelihood(beta: Float[Array, " p"]) -> Float[Array, ""]:
        return weights @ likelihood.value(y, only_where(present, link, combine(terms, beta) + offset))

    of_outcomes = log_likelihood(to_outcomes)
    of_constant = log_likelihood(to_constant)
    return jnp.where((of_outcomes > of_constant) | jnp.isnan(of_constant), to_outcomes, to_constant)


def _inside_the_range(likelihood: Likelihood, y: Rows, shares: Rows) -> Rows:
    """The outcomes, moved away from 0 and 1, where a link is infinite."""
    if likelihood.family_name == "binomial":
        return (y + shares @ y) / 2
    is_positive = y > 0
    positive_shares = shares * is_positive
    geometric_mean = jnp.exp(positive_shares @ jnp.log(jnp.where(is_positive, y, 1)) / positive_shares.sum())
    return jnp.where(is_positive, y, geometric_mean * positive_shares.sum() / 2)


def _nearest_the_edge(likelihood: Likelihood, offset: Rows, shares: Rows) -> Float[Array, ""]:
    """The offset of the row whose mean would first leave its range; or the mean offset, if no one row would."""
    if likelihood == ("binomial", "log"):
        return jnp.where(shares > 0, offset, -jnp.inf).max()
    if likelihood.link_name in ("identity", "inverse") and likelihood.family_name != "binomial":
        return jnp.where(shares > 0, offset, jnp.inf).min()
    return shares @ offset


def _least_squares(terms: Float[Array, "p n"], weighted_response: Rows, weights: Rows) -> Float[Array, " p"]:
    products, squares = moments(terms, weighted_response, weights)
    return invert(squares).inverse @ products
