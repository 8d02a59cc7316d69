"""Symmetric laws on the whole line."""

import math

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.laws.base import Law
from jaxsemi_kernels import Rule, gauss_hermite, gauss_laguerre

_KINK_WIDTH = 0.5
"""In units of a Laplace law's scale. One of 0.3 gives SDs 2% smaller, but its slope rests on fewer rows."""


class Normal(Law):
    """With mean `loc` and standard deviation `scale`."""

    loc: Float[ArrayLike, ""]
    scale: Float[ArrayLike, ""]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - jnp.log(math.sqrt(2 * math.pi) * self.scale)

    def rule(self, size: int) -> Rule:
        return gauss_hermite(size, self.loc, self.scale)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return z * self.scale + self.loc

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return log_ndtr((jnp.asarray(value, float) - self.loc) / self.scale)

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return log_ndtr((-jnp.asarray(value, float) + self.loc) / self.scale)


class Laplace(Law):
    """With median `loc` and mean absolute deviation `scale`. Its standard deviation is √2 `scale`."""

    loc: Float[ArrayLike, ""]
    scale: Float[ArrayLike, ""]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return -jnp.abs(value - self.loc) / self.scale - jnp.log(2.0 * self.scale)

    def rule(self, size: int) -> Rule:
        distances, weights = gauss_laguerre(size)
        return Rule(jnp.concatenate([-distances, distances]) * self.scale + self.loc, jnp.tile(weights / 2, 2))

    def smooth_log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        distance = (value - self.loc) / self.scale
        return -jnp.sqrt(distance**2 + _KINK_WIDTH**2) - jnp.log(2.0 * self.scale)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        distance = -math.log(2) - log_ndtr(-jnp.abs(z))
        return jnp.sign(z) * distance * self.scale + self.loc

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return _log_laplace_below((jnp.asarray(value, float) - self.loc) / self.scale)

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return _log_laplace_below((-jnp.asarray(value, float) + self.loc) / self.scale)


def _log_laplace_below(standard: Float[Array, ""]) -> Float[Array, ""]:
    is_low = standard < 0
    log_tail = jnp.where(is_low, standard, -standard) - math.log(2)
    return jnp.where(is_low, log_tail, jnp.log1p(-jnp.exp(log_tail)))
