"""The score for letting each log hazard ratio drift with a function of time, β + θ g(t), at θ = 0."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from jaxsemi.engine.estimator import Estimate, held
from jaxsemi.hazards.fitted_hazard import FromHazard
from jaxsemi.hazards.partial_likelihood import PartialLikelihood
from jaxsemi_kernels import solve


class TrendScore(FromHazard):
    """Σ e_i g(T_i) {x_i − S1/S0}, less its projection on the score for β. Its data are the model's, and each row's g.

    The projection is 0 where β is that score's root. For any other consistent β it makes the origin of g irrelevant.
    """

    def estimate(self, data: tuple[Any, Float[Array, " n"]], weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.hazard(data[0], weights)

        def weighted(power: int) -> PartialLikelihood:
            return dataclasses.replace(fit.likelihood, events=fit.likelihood.events * data[1][fit.rows] ** power)

        # The projected score has no slope in β, so holding β changes no derivative, and spares each pass n × p sums.
        beta = held(fit.beta)
        of_beta, between, of_trend = (-held(weighted(k)).linearise(beta).jacobian for k in range(3))
        slopes = solve(of_beta, between).T
        score = weighted(1).score(beta) - slopes @ fit.likelihood.score(beta)
        diagnostics = {"information": of_trend - slopes @ between, "unadjusted_information": of_trend}
        return Estimate(score, fit.status, diagnostics=diagnostics)
