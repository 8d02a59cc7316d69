"""The fit that takes W for X, with the weights that the corrected fit has in the limit of a small error."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.m_estimator import root_of
from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.measurement_error.starts import Fitted
from jaxsemi.models.measurement_error.working import Row
from jaxsemi_kernels import Root
from jaxsemi_kernels.minimise import Quadratic, descend

_SHRINKAGE = (1, 0.5, 0.1, 0.01, 0.001)
"""Each gives a start from the least-squares fit, which may leave an outlier with a chance that rounds to 0."""
_SIGNS = np.array([1.0, -1.0])
"""The derivatives in m of the chances of a success and of a failure."""


def quasi_likelihood(
    fitted: Fitted,
    rows: Row,
    weights: Float[Array, " n"],
    start: Float[Array, " p"],
    variance: Callable[[Row, Array], Array | float],
) -> Root:
    """`variance(row, m)` may depend on the mean."""

    def score(beta: Array, row: Row) -> Array:
        m, gradient = fitted(beta, row)
        return (row.y - m) / variance(row, m) * gradient

    return root_of(score, rows, start, weights)


def bernoulli(
    fitted: Fitted, rows: Row, weights: Float[Array, " n"], squares: Float[Array, " p"], init: Float[Array, " p"]
) -> tuple[Root, Bool[Array, ""]]:
    """The maximum likelihood fit to a 0/1 response or a proportion, and whether there is such a thing.

    A mean that leaves [0, 1] is no probability, and keeps its least-squares fit `squares`.
    """
    share = weights / weights.sum()

    def term(beta: Array, row: Row) -> Quadratic:
        m, gradient = fitted(beta, row)
        parts, chances = _outcomes(row.y, m)
        curvature = (gradient[:, None] / chances * parts) @ (gradient / chances[:, None])
        return Quadratic(-parts @ jnp.log(chances), -_SIGNS @ (parts / chances) * gradient, curvature)

    def loss(beta: Array) -> Quadratic:
        return sum_rows(lambda row: term(beta, row), rows, share, width=1)

    starts = jax.lax.stop_gradient(jnp.vstack([jnp.outer(jnp.array(_SHRINKAGE), squares), init]))
    losses = jax.vmap(lambda beta: loss(beta).value)(starts)
    best_start = starts[jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf))]
    best, _ = descend(loss, best_start)
    means = jax.vmap(lambda row: fitted(best, row)[0])(rows)
    exists = ((means >= 0) & (means <= 1)).all()

    def score(beta: Array, row: Row) -> Array:
        """(Y − m)/{m(1 − m)} is ±1 over the chance of Y, which stays finite where m rounds to Y."""
        m, gradient = fitted(beta, row)
        parts, chances = _outcomes(row.y, m)
        of_likelihood = _SIGNS @ (parts / jnp.where(exists, chances, 1))
        return jnp.where(exists, of_likelihood, row.y - m) * gradient

    return root_of(score, rows, jnp.where(exists, best, squares), weights), exists


def _outcomes(y: Array, m: Array) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """Y's parts in a success and a failure, and the chance of each; but 1 where Y has no part, so that its log is 0."""
    parts = jnp.stack([y, 1 - y])
    return parts, jnp.where(parts > 0, jnp.stack([m, 1 - m]), 1)
