"""Means of the logistic function H(η + s t) over a standard normal t, by Gauss-Hermite quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_POWERS = _WEIGHTS / _WEIGHTS.sum() * _NODES ** np.arange(3)[:, None]


def _at_nodes(eta: Float[Array, " n"], s: Float[Array, " n"]) -> tuple[Float[Array, "20 n"], Float[Array, "20 n"]]:
    """H and 1 − H."""
    odds = jnp.exp(jnp.clip(eta + s * _NODES[:, None], -300, 300))
    zero = 1 / (1 + odds)
    return odds * zero, zero


@jax.custom_jvp
def logistic_means(eta: Float[Array, " n"], s: Float[Array, " n"]) -> tuple[Array, ...]:
    """EH, E(1 − H), EH′ and EtH′. A derivative takes one more pass over the nodes, in however many directions."""
    one, zero = _at_nodes(eta, s)
    return _POWERS[0] @ one, _POWERS[0] @ zero, *(_POWERS[:2] @ (one * zero))


@logistic_means.defjvp
def _logistic_means_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (one, zero), (d_eta, d_s) = _at_nodes(*primals), tangents
    means, curvatures = logistic_means(*primals), _POWERS @ (one * zero * (zero - one))
    change = means[2] * d_eta + means[3] * d_s
    return means, (change, -change, *(curvatures[k] * d_eta + curvatures[k + 1] * d_s for k in range(2)))
