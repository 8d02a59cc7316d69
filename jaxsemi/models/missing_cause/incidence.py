"""The pure estimator of the cumulative incidence that follows from a fit.

The fit pools the other causes into one. A "rival" is one of those causes, taken alone.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.hazards.fitted_hazard import ProfileCurves
from jaxsemi.hazards.product_limit import lagged
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import FittedCauses, MissingCause
from jaxsemi_kernels import Status, cumulative_product, cumulative_sum


class IncidenceData(NamedTuple):
    """The data of the fit, and which competing cause each row has."""

    causes: MissingCauseData
    rival: Int[ArrayLike, " n"] | None
    """The code of a row's known competing cause, counted from 0; or −1. None if `Incidence.rivals` is 0."""


class _IncidenceJumps(NamedTuple):
    """The jumps of each profile's curve, at sorted times."""

    time: Float[Array, "*k n"]
    jumps: Float[Array, "n k"]
    status: Int[ArrayLike, ""]
    infinite: Bool[Array, " r"]
    """Marks the other causes' coefficients that have no finite estimate."""


class CompetingFit(NamedTuple):
    """The Cox fit of the other causes."""

    gamma: Float[Array, " r"]
    status: Int[ArrayLike, ""]
    """It includes the status of the fit for the cause of interest."""
    infinite: Bool[Array, " r"]


def fit_competing(fit: FittedCauses) -> CompetingFit:
    """Solve the other causes' partial likelihood."""
    if len(fit.competing.centre) == 0:
        return CompetingFit(jnp.zeros(0), fit.estimate.status, jnp.zeros(0, bool))
    root = fit.competing.likelihood.root()
    # With no competing failure at some level of a term, its coefficient diverges but the hazards converge.
    diverged = root.status == int(Status.RUNAWAY)
    status = first_failure(fit.estimate.status, jnp.where(diverged, 0, root.status))
    return CompetingFit(root.x, status, root.runaway)


class Incidence(ProfileCurves):
    """F2(t | x) = Σ_{u ≤ t} S(u− | x) dΛ2(u | x), from a `MissingCause` model.

    Λ2 is the hazard of the cause of interest, Λ1 that of the other causes, and S = Π(1 − dΛ1 − dΛ2). Without covariate
    effects this is the estimator of Aalen and Johansen (1978).

    Attributes:
        competing: whether any failure has another cause.
        rivals: how many other causes there are, if their separate fits can disagree with this one about S; or else 0.
        competing_profiles, competing_offsets: the same subjects as `profiles`, in the other causes' terms.
    """

    model: MissingCause
    competing: bool = eqx.field(static=True)
    rivals: int = eqx.field(static=True)
    competing_profiles: Float[ArrayLike, "k r"]
    competing_offsets: Float[ArrayLike, " k"]

    def of_profiles(self, chosen: Int[np.ndarray, " j"]) -> Self:
        return dataclasses.replace(
            super().of_profiles(chosen),
            competing_profiles=np.asarray(self.competing_profiles)[chosen],
            competing_offsets=np.asarray(self.competing_offsets)[chosen],
        )

    def estimate(self, data: IncidenceData, weights: Float[Array, " n"]) -> Estimate:
        curve = self._incidence_jumps(data.causes, weights)
        jumps = self._capped_at_one(curve.jumps, data, weights) if self.rivals else curve.jumps
        return Estimate(self.summed(curve.time, jumps), curve.status, diagnostics={"infinite": curve.infinite})

    def _incidence_jumps(self, data: MissingCauseData, weights: Float[Array, " n"]) -> _IncidenceJumps:
        fit = self.model.fit(data, weights)
        time, hazard_of_interest = self.jumps(fit.hazard, data)
        if self.competing:
            gamma, status, infinite = fit_competing(fit)
            for_others = dataclasses.replace(self, profiles=self.competing_profiles, offsets=self.competing_offsets)
            _, competing_hazard = for_others.jumps(fit.competing.hazard(gamma, status), data)
            total_hazard = hazard_of_interest + competing_hazard
        else:
            status = fit.estimate.status
            infinite = jnp.zeros(len(fit.competing.centre), bool)
            total_hazard = hazard_of_interest
        # A profile of high risk can have hazard jumps that add up to over 1. They are scaled down to a total of 1,
        # since no more can fail than are left.
        divisor = jnp.maximum(total_hazard, 1)
        S = cumulative_product(1 - total_hazard / divisor)
        return _IncidenceJumps(time, lagged(S, 1.0) * hazard_of_interest / divisor, status, infinite)

    def _capped_at_one(
        self, jumps: Float[Array, "n k"], data: IncidenceData, weights: Float[Array, " n"]
    ) -> Float[Array, "n k"]:
        """Cut the jumps where the incidences of all causes, each from its own fit, would together pass 1."""

        def jumps_of_rival(code: Array) -> Array:
            rival_as_cause = data.causes._replace(of_interest=data.rival == code)
            curve = self._incidence_jumps(rival_as_cause, stop_gradient(weights))
            return jnp.where(curve.status == 0, curve.jumps, 0)

        rival_jumps = lax.map(jumps_of_rival, jnp.arange(self.rivals)).sum(axis=0)
        total_after = cumulative_sum(stop_gradient(jumps + rival_jumps))
        total_before = lagged(total_after, 0.0)
        share_below_one = (jnp.minimum(total_after, 1) - jnp.minimum(total_before, 1)) / (total_after - total_before)
        return jumps * jnp.where(total_after == total_before, total_after < 1, share_below_one)
