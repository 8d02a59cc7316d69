"""Means of the logistic function H(η + s t) over a standard normal t, by Gauss-Hermite quadrature."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.quadrature import gauss_hermite

_NODES = 20


def _at_nodes(eta: Float[Array, " n"], s: Float[Array, " n"]) -> tuple[Array, Array, Float[Array, "3 nodes"]]:
    """H and 1 − H, with a row for each node; and the weights times 1, t and t²."""
    t, weights = gauss_hermite(_NODES)
    odds = jnp.exp(jnp.clip(eta + s * t[:, None], -300, 300))
    zero = 1 / (1 + odds)
    return odds * zero, zero, jnp.stack([weights, weights * t, weights * t**2])


@jax.custom_jvp
def logistic_means(eta: Float[Array, " n"], s: Float[Array, " n"]) -> tuple[Array, ...]:
    """EH, E(1 − H), EH′ and EtH′. A derivative takes one more pass over the nodes, in however many directions."""
    one, zero, powers = _at_nodes(eta, s)
    return powers[0] @ one, powers[0] @ zero, *(powers[:2] @ (one * zero))


@logistic_means.defjvp
@with_standard_promotion
def _logistic_means_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (one, zero, powers), (d_eta, d_s) = _at_nodes(*primals), tangents
    means, curvatures = logistic_means(*primals), powers @ (one * zero * (zero - one))
    change = means[2] * d_eta + means[3] * d_s
    return means, (change, -change, *(curvatures[k] * d_eta + curvatures[k + 1] * d_s for k in range(2)))
