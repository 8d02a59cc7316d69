"""Conditional scores. An animal is caught Y ~ Binomial(J, H(α + βX + γ'Z)) times, and V = X + N(0, τ).

Given Δ = V + Yτβ, the law of Y is free of X. That still holds with an intercept for each occasion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.models.capture_recapture.occasions import OccasionEffects
from jaxsemi_kernels import gauss_hermite

_AVERAGING_NODES = 10


class Animal(NamedTuple):
    """One animal that was seen."""

    y: Float[Array, ""]
    w: Float[Array, " slots"]
    """Its measurements in order, then zeros."""
    measured: Float[Array, ""]
    z: Float[Array, " k"]

    @property
    def mean(self) -> Float[Array, ""]:
        return self.w.sum(axis=-1) / self.measured


class Model(eqx.Module):
    """θ = (α, β, γ), and the SD σ of one measurement. With `effects`, the scores for δ follow those for θ."""

    theta: Float[Array, " p"]
    sd: Float[Array, ""]
    occasions: int = eqx.field(static=True)
    effects: OccasionEffects | None = None

    @property
    def log_ways(self) -> Float[Array, " J"]:
        """log C(J, y) for y = 1, ..., J; or what takes its place if the occasions differ."""
        if self.effects is not None:
            return self.effects.log_ways
        return jnp.asarray([math.log(math.comb(self.occasions, y)) for y in range(1, self.occasions + 1)])

    def offset(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        return self.theta[0] + z @ self.theta[2:]

    def _log_odds(self, animal: Animal, v: Array, tau: Array) -> tuple[Array, Float[Array, " J"]]:
        """Δ, and log{pr(Y = y | Δ)/pr(Y = 0 | Δ)} for y = 1, ..., J."""
        beta, y = self.theta[1], jnp.arange(1, self.occasions + 1)
        delta = v + animal.y * tau * beta
        index = self.offset(animal.z) + beta * delta
        return delta, self.log_ways + y * index - (y * beta) ** 2 * tau / 2

    def score(self, animal: Animal, v: Array, tau: Array, least: Array | int = 1) -> Float[Array, " q"]:
        """I(Y ≥ k)(Y − E)(1, Δ − Eτβ, Z), where E = E(Y | Δ, Y ≥ k) and k is `least`.

        That for the occasions' effects is E(h | Y) − E(h | Δ, Y ≥ k).
        """
        (delta, log_odds), y = self._log_odds(animal, v, tau), jnp.arange(1, self.occasions + 1)
        chances = jax.nn.softmax(jnp.where(y >= least, log_odds, -jnp.inf))
        expected = chances @ y
        design = jnp.concatenate([jnp.array([1, delta - expected * tau * self.theta[1]]), animal.z])
        score = (animal.y >= least) * (animal.y - expected) * design
        if self.effects is None:
            return score
        for_effects = self.effects.history_given(animal.y) - chances @ self.effects.mean_history
        return jnp.concatenate([score, (animal.y >= least) * for_effects])

    def inverse_chance_seen(self, animal: Animal, v: Array) -> Float[Array, ""]:
        """ω, whose sum over the animals seen is unbiased for N."""
        return 1 + jnp.exp(-jax.nn.logsumexp(self._log_odds(animal, v, self.sd**2)[1]))

    def averaged(self, term: Callable[[Array], Array], animal: Animal) -> Array:
        """The mean of `term(W₁)` given W̄. It keeps an unbiased term unbiased, and frees it of the order of captures."""
        rule = gauss_hermite(
            _AVERAGING_NODES, animal.mean, self.sd * jax.lax.stop_gradient(jnp.sqrt(1 - 1 / animal.measured))
        )
        return rule.weights @ jax.vmap(term)(rule.nodes)

    def averaged_score(self, animal: Animal) -> Float[Array, " q"]:
        return self.averaged(lambda v: self.score(animal, v, self.sd**2), animal)

    def moment_sets(self, animal: Animal, running_means: bool) -> Float[Array, "sets q"]:
        """For k = 1, ..., J − 1: the score on the k-th measurement (GMM1), or on the mean of the first k (GMM2)."""
        k = jnp.arange(1, min(self.occasions - 1, len(animal.w)) + 1)
        w = animal.w[: len(k)]
        v, tau = (
            (jnp.tril(jnp.ones((len(k), len(k)))) @ w / k, self.sd**2 / k) if running_means else (w, self.sd**2 + 0 * k)
        )
        return jax.vmap(lambda v, tau, k: self.score(animal, v, tau, k))(v, tau, k)
