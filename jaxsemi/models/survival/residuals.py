"""A Cox fit's residuals, and a smooth of them in time."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.hazards.fitted_hazard import FittedHazard, FromHazard
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi_kernels import solve


def _scaled(fit: FittedHazard, schoenfeld: Float[Array, "m p"]) -> Float[Array, "m p"]:
    """The scaled residuals β + d I⁻¹ r, whose mean at time t is about β(t).

    r is a Schoenfeld residual, I the information, and d the events' total weight.
    """
    fixed = stop_gradient(fit)
    information = -fixed.likelihood.linearise(fixed.beta).jacobian / fixed.likelihood.events.sum()
    return fit.beta + solve(information, schoenfeld.T).T


class Residuals(FromHazard):
    """An estimator whose diagnostics are the residuals of one copy of each row, in the order of the data."""

    def estimate(self, data: SurvivalData, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data, stop_gradient(weights))
        # A row's copies all have one residual. Padding is sent past the end, and dropped.
        rows = jnp.where(fit.likelihood.exposure > 0, fit.rows, len(weights))

        def unsorted(values: Array) -> Array:
            return jnp.zeros((len(weights), *values.shape[1:])).at[rows].set(values, mode="drop")

        residuals = {"martingale": jnp.asarray(data.event) - unsorted(fit.likelihood.expected_events(fit.beta))}
        if len(fit.beta):
            schoenfeld = fit.likelihood.schoenfeld(fit.beta)
            residuals["schoenfeld"] = unsorted(schoenfeld)
            residuals["scaled"] = unsorted(_scaled(fit, schoenfeld))
        return Estimate(fit.beta, fit.status, diagnostics=residuals)


class SmoothedResiduals(FromHazard):
    """Least squares of one `column` of scaled Schoenfeld residuals on a basis in time, read at the rows of `grid`.

    Its data are the model's, and each row's basis.
    """

    column: Int[ArrayLike, ""]
    grid: Float[ArrayLike, "t k"]

    def wrapped_data(self, data: tuple[SurvivalData, Float[Array, "n k"]]) -> SurvivalData:
        return data[0]

    def estimate(self, data: tuple[SurvivalData, Float[Array, "n k"]], weights: Float[Array, " n"]) -> Estimate:
        rows, basis_by_row = data
        fit = self.model.hazard(rows, weights)
        basis = basis_by_row[fit.rows]
        residuals = _scaled(fit, fit.likelihood.schoenfeld(fit.beta))[:, self.column]
        weighted = basis.T * fit.likelihood.events
        return Estimate(self.grid @ solve(weighted @ basis, weighted @ residuals), fit.status)
