"""Conditional scores (the paper's section 2.2), for a measurement V = X + N(0, τ) whose τ does not depend on Y.

Given Δ = V + Yτβ, the law of Y is free of X. That still holds with an intercept for each occasion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsemi.models.capture_recapture.occasions import OccasionEffects
from jaxsemi_kernels import gauss_hermite

Scalar = Float[Array, ""]
# Gauss-Hermite nodes for W₁ given W̄. The terms are smooth over one error SD, so few are needed.
_AVERAGING_NODES = 10


class Animal(NamedTuple):
    """One animal that was seen; or all of them, with a first axis for the animals."""

    y: Scalar
    w: Float[Array, " slots"]
    """Its measurements in order, then zeros."""
    measured: Scalar
    """How many measurements it has."""
    z: Float[Array, " k"]
    known_offset: Scalar | None = None
    """A part of its index that has no coefficient."""

    @property
    def mean(self) -> Scalar:
        return self.w.sum(axis=-1) / self.measured


class Model(eqx.Module):
    """θ = (α, β, γ), and the SD σ of one measurement. With `effects`, the scores for δ follow those for θ."""

    theta: Float[Array, " p"]
    sd: Scalar
    occasions: int = eqx.field(static=True)
    effects: OccasionEffects | None = None

    @property
    def beta(self) -> Scalar:
        return self.theta[1]

    @property
    def log_ways(self) -> Float[Array, " J"]:
        """log C(J, y) for y = 1, ..., J; or what takes its place if the occasions differ."""
        if self.effects is not None:
            return self.effects.log_ways
        return jnp.asarray([math.log(math.comb(self.occasions, y)) for y in range(1, self.occasions + 1)])

    def offset(self, animal: Animal) -> Scalar:
        """α + γ'Z and any known offset: the part of the index that is free of X."""
        fitted = self.theta[0] + animal.z @ self.theta[2:]
        return fitted if animal.known_offset is None else fitted + animal.known_offset

    def _conditional_law(self, animal: Animal, v: Scalar, tau: Scalar) -> tuple[Scalar, Float[Array, " J"]]:
        """The sufficient statistic Δ, and log{pr(Y = y | Δ)/pr(Y = 0 | Δ)} for y = 1, ..., J."""
        beta = self.beta
        y = jnp.arange(1, self.occasions + 1)
        statistic = v + animal.y * tau * beta
        index = self.offset(animal) + beta * statistic
        return statistic, self.log_ways + y * index - (y * beta) ** 2 * tau / 2

    def score(self, animal: Animal, v: Scalar, tau: Scalar, least: Int[Array, ""] | int = 1) -> Float[Array, " q"]:
        """I(Y ≥ k)(Y − E)(1, Δ − Eτβ, Z), where E = E(Y | Δ, Y ≥ k) and k is `least`.

        The score for the occasions' effects is E(h | Y) − E(h | Δ, Y ≥ k), where h is the animal's history.
        """
        statistic, log_odds = self._conditional_law(animal, v, tau)
        y = jnp.arange(1, self.occasions + 1)
        chances = jax.nn.softmax(jnp.where(y >= least, log_odds, -jnp.inf))
        expected = chances @ y
        terms = jnp.concatenate([jnp.array([1, statistic - expected * tau * self.beta]), animal.z])
        included = animal.y >= least
        for_theta = included * (animal.y - expected) * terms
        if self.effects is None:
            return for_theta
        for_effects = self.effects.history_given(animal.y) - chances @ self.effects.mean_history
        return jnp.concatenate([for_theta, included * for_effects])

    def naive_score(self, animal: Animal) -> Float[Array, " q"]:
        """Huggins' conditional likelihood score, which takes W̄ for X."""
        return self.score(animal, animal.mean, jnp.zeros(()))

    def first_measurement_score(self, animal: Animal) -> Float[Array, " q"]:
        return self.score(animal, animal.w[0], self.sd**2)

    def averaged_score(self, animal: Animal) -> Float[Array, " q"]:
        return self.averaged(lambda v: self.score(animal, v, self.sd**2), animal)

    def inverse_chance_seen(self, animal: Animal, v: Scalar) -> Scalar:
        """ω = 1/pr(Y ≥ 1 | Δ), whose sum over the animals seen is unbiased for N (the paper's equation 2.4)."""
        _, log_odds = self._conditional_law(animal, v, self.sd**2)
        return 1 + jnp.exp(-jax.nn.logsumexp(log_odds))

    def averaged(self, term: Callable[[Scalar], Array], animal: Animal) -> Array:
        """The mean of `term(W₁)` given W̄. It keeps an unbiased term unbiased, and frees it of the order of captures."""
        # The square root has an infinite slope for an animal that was measured once.
        sd_given_mean = self.sd * jax.lax.stop_gradient(jnp.sqrt(1 - 1 / animal.measured))
        rule = gauss_hermite(_AVERAGING_NODES, animal.mean, sd_given_mean)
        return rule.weights @ jax.vmap(term)(rule.nodes)

    def moment_sets(self, animal: Animal, running_means: bool) -> Float[Array, "sets q"]:
        """For k = 1, ..., J − 1: the score on the k-th measurement (GMM1), or on the mean of the first k (GMM2).

        Set k uses the animals with Y ≥ k. That for k = J would be identically 0.
        """
        sets = min(self.occasions - 1, len(animal.w))
        k = jnp.arange(1, sets + 1)
        w = animal.w[:sets]
        if running_means:
            v = jnp.tril(jnp.ones((sets, sets))) @ w / k
            tau = self.sd**2 / k
        else:
            v = w
            tau = jnp.broadcast_to(self.sd**2, (sets,))
        return jax.vmap(self.score, in_axes=(None, 0, 0, 0))(animal, v, tau, k)
