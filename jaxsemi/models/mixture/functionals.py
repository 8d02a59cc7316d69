"""Quantities derived from the curves. Each is an estimator itself, so it costs one reverse pass per number."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.engine.estimator import Estimate, Estimator, first_failure
from jaxsemi.models.mixture.estimators import MixtureData, regression_rows
from jaxsemi_kernels import Status


class Contrast(Estimator):
    """A combination of the populations' curves, at each time."""

    curves: Estimator
    coefficients: Float[ArrayLike, " p"]

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        F = self.curves.estimate(data, weights)
        return Estimate(
            F.params @ self.coefficients, F.status, undefined=None if F.undefined is None else F.undefined[:, 0]
        )

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n 1"]:
        return (regression_rows(data, weights) @ self.coefficients)[:, None] ** 2


class SurvivalSums(Estimator):
    """Σ_t by_time[k, t] S(t), mixed over populations by `by_population`, plus a constant.

    With `given_alive`, each survival curve is first divided by its value at the first time.
    """

    curves: Estimator
    by_time: Float[ArrayLike, "k t"]
    by_population: Float[ArrayLike, "p r"]
    constant: Float[ArrayLike, ""]
    given_alive: bool = eqx.field(static=True)

    def estimate(self, data: MixtureData, weights: Float[Array, " n"]) -> Estimate:
        F = self.curves.estimate(data, weights)
        S, defined = 1 - F.params, jnp.asarray(True) if F.undefined is None else ~F.undefined.any()
        if self.given_alive:
            alive = S[0] > 1e-9
            S, defined = S / jnp.where(alive, S[0], 1), defined & (alive | ~jnp.any(self.by_population, axis=1)).all()
        status = first_failure(F.status, jnp.where(defined, 0, int(Status.SINGULAR)))
        return Estimate(self.constant + self.by_time @ S @ self.by_population, status)

    def importance(self, data: MixtureData, weights: Float[Array, " n"]) -> Float[Array, "n r"]:
        return (regression_rows(data, weights) @ self.by_population) ** 2
