"""Pure estimators of the cumulative hazard and the cumulative incidence that follow from a fit."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.sampling import Sampling
from jaxsemi.equations.partial_likelihood import PartialLikelihood
from jaxsemi.equations.product_limit import lagged, step_function
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import MissingCause
from jaxsemi_kernels import Status, cumulative_product, cumulative_sum


class HazardsData(NamedTuple):
    """`rival` numbers the known competing causes from 0."""

    causes: MissingCauseData
    rival: Int[ArrayLike, " n"] | None


class _Steps(NamedTuple):
    """The jumps of each profile's curve, at sorted times."""

    time: Float[Array, " n"]
    jumps: Float[Array, "n k"]
    status: Int[ArrayLike, ""]
    infinite: Bool[Array, " p"]
    """The other causes' coefficients that have no finite estimate."""


class Hazards(Estimator):
    """Λ2(t | x), or the incidence F2(t | x) = Σ_{u ≤ t} S(u− | x) dΛ2(u | x), for each row x of `profiles`.

    Attributes:
        offsets: each profile's offset.
        competing: whether any failure has another cause.
        rivals: how many other causes there are, if their separate fits can disagree with this one about S.
    """

    estimator: MissingCause
    times: Float[ArrayLike, " t"]
    profiles: Float[ArrayLike, "k p"]
    offsets: Float[ArrayLike, " k"]
    stratum: Int[ArrayLike, ""]
    incidence: bool = eqx.field(static=True)
    competing: bool = eqx.field(static=True)
    rivals: int = eqx.field(static=True)

    def bound(self, sampling: Sampling) -> "Hazards":
        return dataclasses.replace(self, estimator=self.estimator.bound(sampling))

    def _steps(self, data: MissingCauseData, weights: Float[Array, " n"]) -> _Steps:
        fit = self.estimator.fit(data, weights)
        risk, status = fit.of_interest.risk, fit.estimate.status
        time, strata = risk.sort((jnp.asarray(data.time), data.strata))
        counted = risk.first_tied == jnp.arange(len(time))
        if strata is not None:  # other strata's rows go before or after all times, which keeps them sorted
            counted &= strata == self.stratum
            time = jnp.select([strata < self.stratum, strata > self.stratum], [-jnp.inf, jnp.inf], time)

        def hazard(likelihood: PartialLikelihood, beta: Array) -> Float[Array, "n k"]:
            index = (self.profiles - fit.centre) @ beta + self.offsets
            return jnp.where(counted[:, None], risk.tied(likelihood.hazard_jumps(beta, index)), 0)

        runaway = jnp.zeros(len(fit.centre), bool)
        own = total = hazard(fit.of_interest, fit.estimate.params)
        if not self.incidence:
            return _Steps(time, own, status, runaway)
        if self.competing:
            other = fit.competing.root()
            # With no competing failure at some level, a coefficient diverges but the hazards converge.
            diverged = other.status == int(Status.RUNAWAY)
            total = own + hazard(fit.competing, other.x)
            status, runaway = first_failure(status, jnp.where(diverged, 0, other.status)), other.runaway
        # A profile of high risk can have jumps that add up to over 1. No more than all who are left can fail.
        excess = jnp.maximum(total, 1)
        S = cumulative_product(1 - total / excess)
        return _Steps(time, lagged(S, 1.0) * own / excess, status, runaway)

    def _within_one(self, jumps: Float[Array, "n k"], data: HazardsData, weights: Float[Array, " n"]) -> Array:
        """Cut the jumps where the incidences of all causes, each from its own fit, would pass 1 together."""

        def rival(code: Array) -> Array:
            steps = self._steps(data.causes._replace(of_interest=data.rival == code), held(weights))
            return jnp.where(steps.status == 0, steps.jumps, 0)

        together = cumulative_sum(held(jumps + lax.map(rival, jnp.arange(self.rivals)).sum(axis=0)))
        before = lagged(together, 0.0)
        allowed = (jnp.minimum(together, 1) - jnp.minimum(before, 1)) / (together - before)
        return jumps * jnp.where(together == before, together < 1, allowed)

    def estimate(self, data: HazardsData, weights: Float[Array, " n"]) -> Estimate:
        time, jumps, status, infinite = self._steps(data.causes, weights)
        if self.rivals:
            jumps = self._within_one(jumps, data, weights)
        curves = step_function(time, cumulative_sum(jumps), jnp.asarray(self.times), 0.0)
        return Estimate(curves, status, diagnostics={"infinite": infinite})
