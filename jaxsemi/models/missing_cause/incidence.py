"""The pure estimator of the cumulative incidence that follows from a fit."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.estimator import Estimate, first_failure, held
from jaxsemi.hazards.fitted_hazard import ProfileCurves
from jaxsemi.hazards.product_limit import lagged
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi_kernels import Status, cumulative_product, cumulative_sum


class IncidenceData(NamedTuple):
    """`rival` numbers the known competing causes from 0."""

    causes: MissingCauseData
    rival: Int[ArrayLike, " n"] | None


class _Steps(NamedTuple):
    """The jumps of each profile's curve, at sorted times."""

    time: Float[Array, "*k n"]
    jumps: Float[Array, "n k"]
    status: Int[ArrayLike, ""]
    infinite: Bool[Array, " p"]
    """The other causes' coefficients that have no finite estimate."""


class Incidence(ProfileCurves):
    """F2(t | x) = Σ_{u ≤ t} S(u− | x) dΛ2(u | x), from a `MissingCause` model.

    Attributes:
        competing: whether any failure has another cause.
        rivals: how many other causes there are, if their separate fits can disagree with this one about S.
        competing_profiles, competing_offsets: the same subjects, in the other causes' terms.
    """

    competing: bool = eqx.field(static=True)
    rivals: int = eqx.field(static=True)
    competing_profiles: Float[ArrayLike, "k r"]
    competing_offsets: Float[ArrayLike, " k"]

    def of_profiles(self, chosen: Int[np.ndarray, " j"]) -> Self:
        profiles, offsets = map(np.asarray, (self.competing_profiles, self.competing_offsets))
        own = super().of_profiles(chosen)
        return dataclasses.replace(own, competing_profiles=profiles[chosen], competing_offsets=offsets[chosen])

    def _steps(self, data: MissingCauseData, weights: Float[Array, " n"]) -> _Steps:
        fit = self.model.fit(data, weights)
        time, own = self.jumps(fit.hazard, data)
        total, status, runaway = own, fit.estimate.status, jnp.zeros(len(fit.competing.centre), bool)
        if self.competing:
            gamma = jnp.zeros(0)
            if len(runaway):
                other = fit.competing.likelihood.root()
                # With no competing failure at some level, a coefficient diverges but the hazards converge.
                diverged = other.status == int(Status.RUNAWAY)
                gamma, runaway = other.x, other.runaway
                status = first_failure(status, jnp.where(diverged, 0, other.status))
            theirs = dataclasses.replace(self, profiles=self.competing_profiles, offsets=self.competing_offsets)
            total = own + theirs.jumps(fit.competing.hazard(gamma, status), data)[1]
        # A profile of high risk can have jumps that add up to over 1. No more than all who are left can fail.
        excess = jnp.maximum(total, 1)
        S = cumulative_product(1 - total / excess)
        return _Steps(time, lagged(S, 1.0) * own / excess, status, runaway)

    def _within_one(self, jumps: Float[Array, "n k"], data: IncidenceData, weights: Float[Array, " n"]) -> Array:
        """Cut the jumps where the incidences of all causes, each from its own fit, would pass 1 together."""

        def rival(code: Array) -> Array:
            steps = self._steps(data.causes._replace(of_interest=data.rival == code), held(weights))
            return jnp.where(steps.status == 0, steps.jumps, 0)

        together = cumulative_sum(held(jumps + lax.map(rival, jnp.arange(self.rivals)).sum(axis=0)))
        before = lagged(together, 0.0)
        allowed = (jnp.minimum(together, 1) - jnp.minimum(before, 1)) / (together - before)
        return jumps * jnp.where(together == before, together < 1, allowed)

    def estimate(self, data: IncidenceData, weights: Float[Array, " n"]) -> Estimate:
        time, jumps, status, infinite = self._steps(data.causes, weights)
        if self.rivals:
            jumps = self._within_one(jumps, data, weights)
        return Estimate(self.summed(time, jumps), status, diagnostics={"infinite": infinite})
