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
"""From β and a row to its fitted mean, and that mean's gradient."""

_LEAST_NOISE_SHARE = 0.1
"""Of the mean squared residual. It keeps the noise positive where the working law of X seems to explain it all."""


def sum_of_squares(fitted: Fitted, rows: Row, share: Float[Array, " n"], width: int) -> Callable[[Array], Quadratic]:
    """Half the mean squared residual, with Gauss-Newton curvature. `width` is as for `sum_rows`."""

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
    minimum, _ = descend(squares, start)
    beta = implicit_root(lambda beta: squares(beta).gradient, minimum)
    at_beta = _with_variance_at(working, beta)

    def variances(row: Row) -> Float[Array, "3"]:
        P = posterior(row)
        m, _ = at_beta.means(beta, row.z)
        mu = P @ m
        return jnp.array([(row.y - mu) ** 2, P @ (m - mu) ** 2, P @ at_beta.noise_variance(row.z)])

    squared_residual, from_x, unscaled_noise = sum_rows(variances, rows, share, width)
    left_over = jnp.maximum(squared_residual - from_x, _LEAST_NOISE_SHARE * squared_residual)
    return beta, dataclasses.replace(at_beta, noise=at_beta.noise * left_over / unscaled_noise)


def _with_variance_at(working: Working, beta: Float[Array, " p"]) -> Working:
    """A working variance that follows the mean takes it at this β from now on."""
    if not isinstance(working.variance, OfFittedMean):
        return working
    return dataclasses.replace(working, variance=dataclasses.replace(working.variance, beta=beta))
