"""Quantities derived from the curves. Each is an estimator itself, so it costs one reverse pass per number."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.mixture.estimators import MixtureData, regression_rows
from jaxsemi_kernels import Status

_LEAST_SURVIVAL = 1e-9  # a survival below this may be a 0 with rounding error, and is no divisor


class Contrast(Wrapper):
    """A combination of the populations' curves, at each time."""

    wrapped_field: ClassVar[str] = "curves"

    curves: Estimator
    coefficients: Float[ArrayLike, " p"]

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        curves = self.curves.estimate(data, weights)
        undefined = None if curves.undefined is None else curves.undefined[:, 0]
        return Estimate(curves.params @ self.coefficients, curves.status, undefined=undefined)

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n 1"]:
        return (regression_rows(data, weights) @ self.coefficients)[:, None] ** 2


class SurvivalSums(Wrapper):
    """Σ_t by_time[k, t] S(t), mixed over populations by `by_population`, plus a constant.

    With `given_alive`, each survival curve is first divided by its value at the first time.
    """

    wrapped_field: ClassVar[str] = "curves"

    curves: Estimator
    by_time: Float[ArrayLike, "k t"]
    by_population: Float[ArrayLike, "p r"]
    constant: Float[ArrayLike, ""]
    given_alive: bool = eqx.field(static=True)

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        curves = self.curves.estimate(data, weights)
        S = 1 - curves.params
        defined = jnp.asarray(True) if curves.undefined is None else ~curves.undefined.any()
        if self.given_alive:
            anyone_alive = S[0] > _LEAST_SURVIVAL
            is_used = jnp.any(self.by_population, axis=1)
            S = S / jnp.where(anyone_alive, S[0], 1)
            defined &= (anyone_alive | ~is_used).all()
        status = first_failure(curves.status, jnp.where(defined, 0, int(Status.SINGULAR)))
        return Estimate(self.constant + self.by_time @ S @ self.by_population, status)

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n r"]:
        return (regression_rows(data, weights) @ self.by_population) ** 2
