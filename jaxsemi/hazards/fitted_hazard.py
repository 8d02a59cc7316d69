"""A fitted proportional hazards model, and the cumulative hazard that follows from it."""

import dataclasses
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.by_profile import ByProfile
from jaxsemi.engine.estimator import Estimate
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi.hazards.product_limit import step_function
from jaxsemi_kernels import cumulative_sum


class FittedHazard(NamedTuple):
    """A partial likelihood and the coefficients at which to read it, both differentiable in the case weights."""

    likelihood: PartialLikelihood
    beta: Float[Array, " p"]
    status: Int[ArrayLike, ""]
    centre: Float[Array, " p"]
    """What was taken off x in the likelihood."""
    rows: Int[Array, " m"]
    """The row of the data behind each row of the likelihood."""


class HazardModel(Protocol):
    """An estimator of a proportional hazards model, such as `Cox` or `MissingCause`."""

    def hazard(self, data: Data, weights: Float[Array, " n"]) -> FittedHazard:
        """Fit the model."""


class FromHazard(Wrapper):
    """The base of the estimators of anything that follows from a fitted `model`."""

    wrapped_field: ClassVar[str] = "model"

    model: HazardModel


class HazardRatios(FromHazard):
    """exp(c'β), for each row c of `contrasts`."""

    contrasts: Float[ArrayLike, "t p"]

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, weights)
        return Estimate(jnp.exp(self.contrasts @ fit.beta), fit.status)


class ProfileCurves(FromHazard, ByProfile):
    """The base of curves at `times`, one for each row of `profiles` with its offset.

    Attributes:
        stratum: one for all the profiles, or one for each.
    """

    times: Float[ArrayLike, " t"]
    profiles: Float[ArrayLike, "k p"]
    offsets: Float[ArrayLike, " k"]
    stratum: Int[ArrayLike, "*k"]

    @property
    def profile_count(self) -> int:
        return np.shape(self.offsets)[0]

    def of_profiles(self, chosen: Int[np.ndarray, " j"]) -> Self:
        strata = np.asarray(self.stratum)
        return dataclasses.replace(
            self,
            profiles=np.asarray(self.profiles)[chosen],
            offsets=np.asarray(self.offsets)[chosen],
            stratum=strata[chosen] if strata.ndim else strata,
        )

    def knots(self, fit: FittedHazard, data: RiskSetData) -> Float[Array, "*k m"]:
        """The times of the likelihood's rows, in order: one list, or one for each profile if their strata differ.

        Rows of an earlier stratum get the time −∞, and those of a later one +∞, which keeps the list sorted.
        """
        time = jnp.asarray(data.time)[fit.rows]
        if data.strata is None:
            return time
        of_rows = jnp.asarray(data.strata)[fit.rows]
        of_profiles = jnp.asarray(self.stratum)[..., None]
        return jnp.select([of_rows < of_profiles, of_rows > of_profiles], [-jnp.inf, jnp.inf], time)

    def jumps(self, fit: FittedHazard, data: RiskSetData) -> tuple[Float[Array, "*k m"], Float[Array, "m k"]]:
        """The `knots`, and the jumps of each profile's hazard there. Tied rows are counted at the first of them."""
        risk = fit.likelihood.risk
        knots = self.knots(fit, data)
        is_first_tied = risk.first_tied == jnp.arange(len(fit.rows))
        in_stratum = jnp.isfinite(jnp.atleast_2d(knots)).T
        jumps = fit.likelihood.hazard_jumps(fit.beta, jnp.asarray(self.profiles) - fit.centre, self.offsets)
        return knots, jnp.where(is_first_tied[:, None] & in_stratum, risk.tied(jumps), 0)

    def summed(self, knots: Float[Array, "*k m"], jumps: Float[Array, "m k"]) -> Float[Array, "t k"]:
        """Each profile's sum of the jumps up to each of `times`."""

        def read(knots: Float[Array, " m"], running: Float[Array, "m *k"]) -> Float[Array, "t *k"]:
            return step_function(knots, running, jnp.asarray(self.times), 0.0)

        running = cumulative_sum(jumps)
        if knots.ndim == 1:
            return read(knots, running)
        return jax.vmap(read, in_axes=(0, 1), out_axes=1)(knots, running)


class CumulativeHazard(ProfileCurves):
    """Λ(t | x), or with `survival` exp{−Λ(t | x)}."""

    survival: bool = eqx.field(static=True, default=False)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, weights)
        hazard = self.summed(*self.jumps(fit, data))
        return Estimate(jnp.exp(-hazard) if self.survival else hazard, fit.status)
