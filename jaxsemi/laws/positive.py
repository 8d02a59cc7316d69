"""Laws of positive numbers, such as times and concentrations."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr, ndtr
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.laws import incomplete_gamma
from jaxsemi.laws.base import LEAST_POSITIVE, Law, log_zero_if
from jaxsemi.laws.symmetric import Normal
from jaxsemi_kernels import Rule

_LOG_TINY_HAZARD = -36.0
"""Below this, 1 − exp(−H) is H to the last digit."""
_LOG_HUGE_HAZARD = 4.0
"""Above this, it is 1."""


def _log(value: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """Finite even at a limit of 0."""
    return jnp.log(jnp.maximum(value, LEAST_POSITIVE))


def _log_chance_of_event(log_hazard: Float[Array, ""]) -> Float[Array, ""]:
    """log{1 − exp(−H)}, from the logarithm of the cumulative hazard H."""
    hazard = jnp.exp(jnp.clip(log_hazard, _LOG_TINY_HAZARD, _LOG_HUGE_HAZARD))
    return jnp.where(log_hazard < _LOG_TINY_HAZARD, log_hazard, jnp.log(-jnp.expm1(-hazard)))


def _hazard_at(z: Float[Array, ""]) -> Float[Array, ""]:
    """The cumulative hazard at which the chance of an event is Φ(z), with its digits kept in both tails."""
    return jnp.where(z < 0, -jnp.log1p(-ndtr(jnp.minimum(z, 0))), -log_ndtr(-z))


class LogNormal(Law):
    """Its logarithm is normal, with mean `loc` and standard deviation `scale`."""

    loc: Float[ArrayLike, ""]
    scale: Float[ArrayLike, ""]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        log = jnp.log(jnp.where(value > 0, value, 1))
        return Normal(self.loc, self.scale).log_prob(log) + (log_zero_if(value <= 0) - log)

    def rule(self, size: int) -> Rule:
        logs, weights = Normal(self.loc, self.scale).rule(size)
        return Rule(jnp.exp(logs), weights)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(z * self.scale + self.loc)

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return Normal(self.loc, self.scale).log_at_most(_log(value))

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return Normal(self.loc, self.scale).log_at_least(_log(value))


class Exponential(Law):
    """A time with the constant hazard `rate`, and so with mean 1 / `rate`."""

    rate: Float[ArrayLike, ""]

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.log(self.rate) - value * self.rate + log_zero_if(value < 0)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return _hazard_at(z) / self.rate

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return _log_chance_of_event(jnp.log(self.rate) + _log(value))

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return -jnp.maximum(value, 0.0) * self.rate


class Weibull(Law):
    """A time t with the cumulative hazard (t / `scale`) ** `shape`."""

    scale: Float[ArrayLike, ""] = eqx.field(kw_only=True)
    shape: Float[ArrayLike, ""] = eqx.field(kw_only=True)

    def _log_hazard(self, log_time: Float[Array, ""]) -> Float[Array, ""]:
        return (log_time - jnp.log(self.scale)) * self.shape

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        log_time = jnp.log(jnp.where(value > 0, value, 1))
        log_hazard = self._log_hazard(log_time)
        return jnp.log(self.shape) + log_hazard - jnp.exp(log_hazard) + (log_zero_if(value <= 0) - log_time)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return _hazard_at(z) ** (1 / self.shape) * self.scale

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return _log_chance_of_event(self._log_hazard(_log(value)))

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return -jnp.exp(self._log_hazard(_log(value)))


class Gamma(Law):
    """With mean `shape` / `rate`, and variance `shape` / `rate` ** 2."""

    shape: Float[ArrayLike, ""] = eqx.field(kw_only=True)
    rate: Float[ArrayLike, ""] = eqx.field(kw_only=True)

    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        log = jnp.log(jnp.where(value > 0, value, 1))
        constant = jnp.where(
            jnp.greater(self.shape, 0), jnp.log(self.rate) * self.shape - gammaln(1.0 * self.shape), jnp.nan
        )
        return constant + log * (self.shape - 1) - value * self.rate + log_zero_if(value <= 0)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.exp(incomplete_gamma.log_quantile(self.shape, z)) / self.rate

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return incomplete_gamma.log_tails(self.shape, _log(value) + jnp.log(self.rate)).lower

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        return incomplete_gamma.log_tails(self.shape, _log(value) + jnp.log(self.rate)).upper
