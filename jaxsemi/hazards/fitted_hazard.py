"""A fitted proportional hazards model, and the cumulative hazard that follows from it."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.by_profile import ByProfile
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.sampling import Sampling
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


class FromHazard(Estimator):
    """What follows from a `model`: an estimator whose method `hazard(data, weights)` gives a `FittedHazard`."""

    model: Any

    @property
    def slow_to_run(self) -> bool:  # type: ignore[override]
        return bool(self.model.slow_to_run)

    def bound(self, sampling: Sampling) -> Self:
        return dataclasses.replace(self, model=self.model.bound(sampling))


class HazardRatios(FromHazard):
    """exp(c'β), for each row c of `contrasts`."""

    contrasts: Float[ArrayLike, "t p"]

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, weights)
        return Estimate(jnp.exp(self.contrasts @ fit.beta), fit.status)


class ProfileCurves(FromHazard, ByProfile):
    """Curves for each row of `profiles` with its offset. The data have `time` and `strata`.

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
        profiles, offsets, strata = map(np.asarray, (self.profiles, self.offsets, self.stratum))
        strata = strata[chosen] if strata.ndim else strata
        return dataclasses.replace(self, profiles=profiles[chosen], offsets=offsets[chosen], stratum=strata)

    def knots(self, fit: FittedHazard, data: Data) -> Float[Array, "*k m"]:
        """The likelihood's times. Those of other strata go before or after all times, which keeps them sorted."""
        time = jnp.asarray(data.time)[fit.rows]
        if data.strata is None:
            return time
        strata = jnp.asarray(data.strata)[fit.rows]
        own = jnp.asarray(self.stratum)[..., None]
        return jnp.select([strata < own, strata > own], [-jnp.inf, jnp.inf], time)

    def jumps(self, fit: FittedHazard, data: Data) -> tuple[Float[Array, "*k m"], Float[Array, "m k"]]:
        """Sorted times, and the jumps of each profile's hazard. Tied rows are counted at the first of them."""
        risk = fit.likelihood.risk
        time = self.knots(fit, data)
        counted = (risk.first_tied == jnp.arange(len(fit.rows)))[:, None] & jnp.isfinite(jnp.atleast_2d(time)).T
        jumps = fit.likelihood.hazard_jumps(fit.beta, jnp.asarray(self.profiles) - fit.centre, self.offsets)
        return time, jnp.where(counted, risk.tied(jumps), 0)

    def summed(self, time: Float[Array, "*k m"], jumps: Float[Array, "m k"]) -> Float[Array, "t k"]:
        def read(knots: Array, running: Array) -> Array:
            return step_function(knots, running, jnp.asarray(self.times), 0.0)

        return (read if time.ndim == 1 else jax.vmap(read, (0, 1), 1))(time, cumulative_sum(jumps))


class CumulativeHazard(ProfileCurves):
    """Λ(t | x), or with `survival` exp{−Λ(t | x)}."""

    survival: bool = eqx.field(static=True, default=False)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, weights)
        hazard = self.summed(*self.jumps(fit, data))
        return Estimate(jnp.exp(-hazard) if self.survival else hazard, fit.status)
