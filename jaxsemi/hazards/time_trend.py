"""The score for letting each log hazard ratio drift with a function of time, β + θ g(t), at θ = 0."""

import dataclasses

from jaxtyping import Array, Float

from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.fitted_hazard import FromHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import solve


class TrendScore(FromHazard):
    """Σ e_i g(T_i) {x_i − S1/S0}, less its projection on the score for β. Its data are the model's, and each row's g.

    The projection is 0 where β is that score's root. For any other consistent β it makes the origin of g irrelevant.
    """

    def wrapped_data(self, data: tuple[RiskSetData, Float[Array, " n"]]) -> RiskSetData:
        return data[0]

    def estimate(self, data: tuple[RiskSetData, Float[Array, " n"]], weights: Float[Array, " n"]) -> Estimate:
        rows, g = data
        fit = self.model.hazard(rows, weights)
        # The projected score has no slope in β, so fixing β changes no derivative, and spares each pass n × p sums.
        beta = stop_gradient(fit.beta)

        def events_times_g(power: int) -> PartialLikelihood:
            return dataclasses.replace(fit.likelihood, events=fit.likelihood.events * g[fit.rows] ** power)

        def information(power: int) -> Float[Array, "p p"]:
            return -stop_gradient(events_times_g(power)).linearise(beta).jacobian

        # The three blocks of the information of (β, θ).
        of_beta = information(0)
        between = information(1)
        of_trend = information(2)
        slopes = solve(of_beta, between).T
        score = events_times_g(1).score(beta) - slopes @ fit.likelihood.score(beta)
        diagnostics = {"information": of_trend - slopes @ between, "unadjusted_information": of_trend}
        return Estimate(score, fit.status, diagnostics=diagnostics)
