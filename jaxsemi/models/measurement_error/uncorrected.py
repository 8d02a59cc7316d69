"""The fit that takes W for X, with the weights that the corrected fit has in the limit of a small error."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsemi.engine.m_estimator import root_of
from jaxsemi.engine.row_sums import sum_rows
from jaxsemi.models.measurement_error.starts import Fitted
from jaxsemi.models.measurement_error.working import Row
from jaxsemi_kernels import Root
from jaxsemi_kernels.minimise import Quadratic, descend

_SHRINKAGE = (1, 0.5, 0.1, 0.01, 0.001)


def least_squares(
    fitted: Fitted, rows: Row, weights: Float[Array, " n"], start: Float[Array, " p"], variance: Callable[[Row], Array]
) -> Root:
    def score(beta: Array, row: Row) -> Array:
        m, gradient = fitted(beta, row)
        return (row.y - m) / variance(row) * gradient

    return root_of(score, rows, start, weights)


def bernoulli(
    fitted: Fitted, rows: Row, weights: Float[Array, " n"], squares: Float[Array, " p"], init: Float[Array, " p"]
) -> tuple[Root, Bool[Array, ""]]:
    """The maximum likelihood fit to a 0/1 response, and whether there is such a thing.

    A mean that leaves [0, 1] is no probability, and keeps its least-squares fit `squares`.
    """
    share = weights / weights.sum()

    def term(beta: Array, row: Row) -> Quadratic:
        m, gradient = fitted(beta, row)
        chance = _chance(row.y, m)
        slope = (1 - 2 * row.y) * gradient / chance
        return Quadratic(-jnp.log(chance), slope, jnp.outer(slope, slope))

    def loss(beta: Array) -> Quadratic:
        return sum_rows(lambda row: term(beta, row), rows, share, 1)

    # Least squares cares little for an outlier, and may give it a chance that rounds to 0.
    starts = jax.lax.stop_gradient(jnp.vstack([jnp.outer(jnp.array(_SHRINKAGE), squares), init]))
    losses = jax.vmap(lambda beta: loss(beta).value)(starts)
    best, _ = descend(loss, starts[jnp.argmin(jnp.where(jnp.isfinite(losses), losses, jnp.inf))])
    means = jax.vmap(lambda row: fitted(best, row)[0])(rows)
    exists = ((means >= 0) & (means <= 1)).all()

    def score(beta: Array, row: Row) -> Array:
        """(Y − m)/{m(1 − m)} is ±1 over the chance of Y, which stays finite where m rounds to Y."""
        m, gradient = fitted(beta, row)
        chance = jnp.where(exists, _chance(row.y, m), 1)
        return jnp.where(exists, (2 * row.y - 1) / chance, row.y - m) * gradient

    return root_of(score, rows, jnp.where(exists, best, squares), weights), exists


def _chance(y: Array, m: Array) -> Array:
    return jnp.where(y == 1, m, 1 - m)
