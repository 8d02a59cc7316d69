"""Cumulative incidence when some causes are unknown, with no model of any hazard.

Each failure is shared among the causes, by the doubly robust event weight of Lu's equation (3.27), once for each cause:

    e_c = ρ_c + R (D_c − ρ_c)/π.

R is 1 if the cause is known, and D_c is 1 if it is known to be c. Among failures, π is the chance of a known cause, by
logistic regression, and ρ_c that of the cause c, by multinomial regression. The shares sum to 1, and may be negative.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.batches import in_batches
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.logistic import logistic_root, multinomial_chances, multinomial_root
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution, with_numbers
from jaxsemi.engine.subjects import Spells
from jaxsemi.hazards.first_events import FirstEvents, cause_indicators
from jaxsemi_kernels import Status

UNKNOWN = -1
"""The `event` of a failure whose cause is unknown."""


class UnknownCauseData(NamedTuple):
    """Competing risks with unknown causes. The two design matrices begin with their intercepts."""

    time: Float[ArrayLike, " n"]
    event: Int[ArrayLike, " n"]
    """0 for a censored row, −1 for a failure of unknown cause, and otherwise the number of the cause, from 1."""
    missing_terms: Float[ArrayLike, "n a"]
    """The terms of the logistic model for the chance that a failure's cause is known."""
    cause_terms: Float[ArrayLike, "n b"] | None = None
    """The terms of the multinomial model for its cause. None means `missing_terms`."""
    entry: Float[ArrayLike, " n"] | None = None
    strata: Int[ArrayLike, " n"] | None = None
    """Those of Gray's test. The curves do not read them."""

    @property
    def spells(self) -> Spells | None:
        return None if self.entry is None else Spells(self.entry, self.time, self.event)


def _terms(data: UnknownCauseData) -> tuple[Float[Array, "n a"], Float[Array, "n b"]]:
    missing_terms = jnp.asarray(data.missing_terms, float)
    return missing_terms, missing_terms if data.cause_terms is None else jnp.asarray(data.cause_terms, float)


def _in_use(columns: Float[Array, "n k"], weights: Float[Array, " n"]) -> Bool[Array, " k"]:
    return jnp.any((columns != 0) & (weights > 0)[:, None], axis=0)


class CauseModels(NamedTuple):
    """The two fitted models."""

    coefficients: Float[Array, " q"]
    """Those of π, and then those of ρ."""
    modelled: Bool[Array, " n"]
    """The failures that the models speak of: those with weight, if the cause of any is unknown."""
    possible: Bool[Array, " c"]
    """The causes that some failure is known to have."""
    statuses: Int[Array, " 2"]

    @classmethod
    def fitted(cls, data: UnknownCauseData, weights: Float[Array, " n"], causes: int) -> Self:
        event = jnp.asarray(data.event)
        known = (event > 0).astype(float)
        missing_terms, cause_terms = _terms(data)
        # With no cause unknown neither model gets any weight, and the shares are the indicators.
        any_unknown = jnp.any((event == UNKNOWN) & (weights > 0))
        modelled = (event != 0) & (weights > 0) & any_unknown
        failure_weights = weights * modelled
        of_pi = logistic_root(missing_terms, known, failure_weights, ~_in_use(missing_terms, failure_weights))

        known_weights = failure_weights * known
        D = cause_indicators(event, causes)
        possible = _in_use(D, known_weights)
        is_reference = jnp.arange(causes) == jnp.argmax(known_weights @ D)
        free = _in_use(cause_terms, known_weights)[:, None] & (possible & ~is_reference)[None]
        of_rho = multinomial_root(cause_terms, D, known_weights, possible, free)
        status_of_rho = jnp.where(any_unknown & ~possible.any(), int(Status.SINGULAR), of_rho.status)
        return cls(jnp.concatenate([of_pi.x, of_rho.x]), modelled, possible, jnp.stack([of_pi.status, status_of_rho]))

    @property
    def separated(self) -> Bool[Array, " 2"]:
        """Under separation a model's coefficients diverge, but its probabilities can be used."""
        return self.statuses == int(Status.RUNAWAY)

    @property
    def status(self) -> Int[Array, ""]:
        return first_failure(*jnp.where(self.separated, 0, self.statuses))

    def pi(self, data: UnknownCauseData) -> Float[Array, " n"]:
        missing_terms, _ = _terms(data)
        logit = missing_terms @ self.coefficients[: missing_terms.shape[1]]
        return jnp.where(self.modelled, jax.nn.sigmoid(logit), 1)

    def shares(self, data: UnknownCauseData) -> Float[Array, "n c"]:
        """e_c, which is 0 for a censored row."""
        event = jnp.asarray(data.event)
        missing_terms, cause_terms = _terms(data)
        gamma = self.coefficients[missing_terms.shape[1] :].reshape(cause_terms.shape[1], -1)
        rho = multinomial_chances(cause_terms, gamma, self.possible)
        D = cause_indicators(event, len(self.possible))
        inverse_pi = (event > 0) / jnp.where(event > 0, self.pi(data), 1)
        return jnp.where(self.modelled[:, None], rho + inverse_pi[:, None] * (D - rho), D)

    def diagnostics(self, data: UnknownCauseData) -> dict[str, Array]:
        return {"least_pi": self.pi(data).min(), "separated": self.separated}


class DoublyRobustIncidence(Estimator):
    """Cumulative incidence, as `times` by `causes`, from `UnknownCauseData`."""

    times: Float[ArrayLike, " k"]
    causes: int = eqx.field(static=True)

    @property
    def _grid(self) -> Float[Array, " k"]:
        return jnp.atleast_1d(jnp.asarray(self.times, float))

    def _counts(self, data: UnknownCauseData, weights: Float[Array, " n"], models: CauseModels) -> FirstEvents:
        entry = None if data.entry is None else jnp.asarray(data.entry, float)
        return FirstEvents.of(jnp.asarray(data.time, float), models.shares(data), entry, weights)

    def _curves(self, data: UnknownCauseData, weights: Float[Array, " n"], models: CauseModels) -> Float[Array, "k c"]:
        counts = self._counts(data, weights, models)
        return counts.incidence()[counts.position(self._grid)]

    def estimate(self, data: UnknownCauseData, weights: Float[Array, " n"]) -> Estimate:
        models = CauseModels.fitted(data, weights, self.causes)
        return Estimate(self._curves(data, weights, models), models.status, diagnostics=models.diagnostics(data))

    def infer(self, data: UnknownCauseData, sampling: Sampling, *, joint: bool = True) -> Solution:
        """Without `joint`, the variance at every time from a few passes over the rows.

        Let z be a unit's influence on the curves at fixed coefficients α, a its influence on α, and B = ∂F/∂α. Then

            var F = Σ z² + 2 B Σ a z + B (Σ a a') B'.

        The first sum has Aalen and Johansen's closed form. Each column of B, and of Σ a z, is one forward pass.
        """
        if joint:
            return super().infer(data, sampling)
        weights = sampling.case_weights

        def fitted(weights: Array) -> tuple[Array, CauseModels]:
            models = CauseModels.fitted(data, weights, self.causes)
            return models.coefficients, models

        def curves(weights: Array, alpha: Array) -> Array:
            return self._curves(data, weights, models._replace(coefficients=alpha))

        alpha, pull_back, models = jax.vjp(fitted, weights, has_aux=True)
        F, change = jax.linearize(curves, weights, alpha)
        axes = jnp.eye(len(alpha))
        width = max(len(weights) * self.causes, F.size)
        a = sampling.independent_terms(in_batches(lambda j: pull_back(axes[j])[0], len(alpha), width))
        a_of_row = a if sampling.clusters is None else a[:, sampling.clusters]

        def through_coefficient(j: Int[Array, ""]) -> Float[Array, "k c"]:
            slope = change(jnp.zeros_like(weights), axes[j])
            return slope * change(2 * sampling.term_weights * a_of_row[j], a @ a[j])

        through_models = in_batches(through_coefficient, len(alpha), width).sum(axis=0)
        counts = self._counts(data, weights, models)
        at_fixed_models = lax.map(lambda c: counts.incidence_variance(c, self._grid, sampling), jnp.arange(self.causes))
        solution = from_variance(F.ravel(), (at_fixed_models.T + through_models).ravel(), models.status, Layout.of(F))
        return with_numbers(solution, diagnostics=models.diagnostics(data))
