"""Least squares: the naive fit, and the two stages that lead from a rough start to a good one."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.integral.row_sums import sum_rows
from jaxsemi.models.measurement_error.working import OfFittedMean, Row, Working
from jaxsemi_kernels.minimise import Quadratic, descend
from jaxsemi_kernels.roots import implicit_root

Fitted = Callable[[Float[Array, " p"], Row], tuple[Float[Array, ""], Float[Array, " p"]]]


def sum_of_squares(fitted: Fitted, rows: Row, share: Float[Array, " n"], width: int) -> Callable[[Array], Quadratic]:
    """Half the mean squared residual, with Gauss-Newton curvature."""

    def term(beta: Array, row: Row) -> Quadratic:
        value, gradient = fitted(beta, row)
        return Quadratic((row.y - value) ** 2 / 2, (value - row.y) * gradient, jnp.outer(gradient, gradient))

    return lambda beta: sum_rows(lambda row: term(beta, row), rows, share, width)


def calibrate(
    working: Working, rows: Row, share: Float[Array, " n"], start: Float[Array, " p"]
) -> tuple[Array, Working]:
    """Regress Y on μ(W; β) = E{m(X; β) | W}, and scale the working variance by what is left over."""
    width = len(working.default_density)

    def posterior(row: Row) -> Float[Array, " s"]:
        return working.posterior(row.w - working.shift(row.z), row.z, row.precision)

    def fitted(beta: Array, row: Row) -> tuple[Array, Array]:
        P = posterior(row)
        m, gradient = working.averaged(beta, row.z, P)
        return P @ m, gradient

    squares = sum_of_squares(fitted, rows, share, width)
    beta = implicit_root(lambda beta: squares(beta).gradient, descend(squares, start)[0])
    if isinstance(working.variance, OfFittedMean):
        working = dataclasses.replace(working, variance=dataclasses.replace(working.variance, beta=beta))

    def variances(row: Row) -> Float[Array, "3"]:
        p, m = posterior(row), working.means(beta, row.z)[0]
        return jnp.array([(row.y - p @ m) ** 2, p @ (m - p @ m) ** 2, p @ working.noise_variance(row.z)])

    residual, from_x, shape = sum_rows(variances, rows, share, width)
    return beta, dataclasses.replace(
        working, noise=working.noise * jnp.maximum(residual - from_x, 0.1 * residual) / shape
    )
