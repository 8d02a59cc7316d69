"""What a law must provide, and what it may."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi_kernels import Rule, gauss_hermite

LEAST_POSITIVE = 1e-300
"""Stands in for 0 under a logarithm."""


class Law(eqx.Module):
    """The base of every law. A subclass declares its parameters as fields, and writes `log_prob` and either
    `support` or `rule`. Which values are possible must not depend on x or on a fitted parameter."""

    @abc.abstractmethod
    def log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """The log density or mass of one value, with its normalising constant. An impossible value gets −∞."""

    @property
    def support(self) -> Sequence[float] | None:
        """Every possible value as plain numbers, if there are few. None means that the law has a `rule`."""
        return None

    def rule(self, size: int) -> Rule:
        """Nodes, and weights that sum to 1, for expectations under the law. A larger `size` must be more exact."""
        if not overrides(self, "at_normal_score"):
            raise TypeError(
                f"The law {type(self).__name__} needs a method rule(size) or at_normal_score(z), or a property support."
            )
        # On this scale both tails are smooth, so even the logarithm of a time is integrated well.
        scores, weights = gauss_hermite(size)
        return Rule(jax.vmap(self.at_normal_score)(scores), weights)

    def at_normal_score(self, z: Float[Array, ""]) -> Float[Array, ""]:
        """The quantile of a continuous law at the chance Φ(z). A law that has it needs no `rule`."""
        raise TypeError(f"The law {type(self).__name__} has no method at_normal_score(z).")

    def log_at_most(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        """log P(Y ≤ value), which `Censored` needs. A law with a `support` has it already."""
        values = self._values_to_sum()
        return jax.nn.logsumexp(jax.vmap(self.log_prob)(values), where=values <= value)

    def log_at_least(self, value: Float[ArrayLike, ""]) -> Float[Array, ""]:
        """log P(Y ≥ value), likewise."""
        values = self._values_to_sum()
        return jax.nn.logsumexp(jax.vmap(self.log_prob)(values), where=values >= value)

    def smooth_log_prob(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """For a `log_prob` with a kink, a function like it that has none. It affects only precision."""
        return self.log_prob(value)

    @property
    def has_kink(self) -> bool:
        """Whether it has a `smooth_log_prob` of its own."""
        return overrides(self, "smooth_log_prob")

    def _values_to_sum(self) -> Float[Array, " values"]:
        if self.support is None:
            raise TypeError(
                f"To be censored, the law {type(self).__name__} needs the methods log_at_most(value) and "
                "log_at_least(value), or a property support."
            )
        return jnp.asarray(self.support, float)


def overrides(law: Law, method: str) -> bool:
    """Whether the law's class replaces this method of `Law`."""
    owner = next(kind for kind in type(law).__mro__ if method in vars(kind))
    return owner is not Law


def log_zero_if(impossible: Bool[Array, ""]) -> Float[Array, ""]:
    return jnp.where(impossible, -jnp.inf, 0.0)
