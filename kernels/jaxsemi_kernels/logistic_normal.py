"""Means of the logistic function H(η + s t) over a standard normal t, by Gauss-Hermite quadrature."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.quadrature import gauss_hermite

_NODES = 20  # more would keep the means accurate for a larger s, at a cost in proportion on every row
_LARGEST_LOG_ODDS = 300  # the odds and their square stay within the range of a 64-bit float


def _at_nodes(
    eta: Float[Array, " n"], s: Float[Array, " n"]
) -> tuple[Float[Array, "nodes n"], Float[Array, "nodes n"], Float[Array, "3 nodes"]]:
    """H and 1 − H, with a row for each node; and the weights times 1, t and t²."""
    t, weights = gauss_hermite(_NODES)
    odds = jnp.exp(jnp.clip(eta + s * t[:, None], -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    failure = 1 / (1 + odds)
    success = odds * failure
    return success, failure, jnp.stack([weights, weights * t, weights * t**2])


@jax.custom_jvp
def logistic_means(eta: Float[Array, " n"], s: Float[Array, " n"]) -> tuple[Float[Array, " n"], ...]:
    """EH, E(1 − H), EH′ and EtH′. A derivative takes one more pass over the nodes, in however many directions."""
    success, failure, weights = _at_nodes(eta, s)
    mean = weights[0] @ success
    complement = weights[0] @ failure
    slope, t_slope = weights[:2] @ (success * failure)
    return mean, complement, slope, t_slope


@logistic_means.defjvp
@with_standard_promotion
def _logistic_means_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    d_eta, d_s = tangents
    success, failure, weights = _at_nodes(*primals)
    means = logistic_means(*primals)
    _, _, slope, t_slope = means
    curvatures = weights @ (success * failure * (failure - success))  # EH″, EtH″ and Et²H″
    d_mean = slope * d_eta + t_slope * d_s
    d_complement = -d_mean
    d_slope = curvatures[0] * d_eta + curvatures[1] * d_s
    d_t_slope = curvatures[1] * d_eta + curvatures[2] * d_s
    return means, (d_mean, d_complement, d_slope, d_t_slope)
