"""Risks by time from a mixture regression: for profiles, or averaged over its rows by the g-formula."""

import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.engine.by_profile import ByProfile
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.mixture.hazard_regression.estimator import MixtureRegression, MixtureRegressionData
from jaxsemi.results.curve import RiskCurves
from jaxsemi.results.fit import Fit, mapped
from jaxsemi.running.tiers import run_small


class Points(NamedTuple):
    """Where to read the risks: at each time, in each of the populations, for each profile's terms and offsets."""

    times: Float[np.ndarray, " t"]
    populations: Int[np.ndarray, " c"]
    x: Float[np.ndarray, "m terms"]
    offset: Float[np.ndarray, "m p"]


def _risks(estimator: MixtureRegression, points: Points, model: Float[Array, " size"]) -> Float[Array, " t*c*m"]:
    risks = estimator.hazards(model, estimator.knots).risk(points.times, points.x, points.offset)
    return risks[..., points.populations].swapaxes(1, 2).ravel()


def _risks_and_slopes(
    estimator: MixtureRegression, points: Points, model: Float[Array, " size"]
) -> tuple[Float[Array, " t*c*m"], Float[Array, "t*c*m size"]]:
    risks = partial(_risks, estimator, points)
    return risks(model), jax.jacfwd(risks)(model)


def risks_at(model: Fit, points: Points, index: pd.Index, title: str) -> RiskCurves:
    """Risks are functions of `model`, the fit of every coefficient, so they need no refit."""
    estimator = model.problem.estimator
    risks, slopes = run_small(_risks_and_slopes, "small fit", estimator, points, model.params.to_numpy())
    of_vector = partial(_risks, estimator, points)
    return mapped(model, pd.Series(risks, index), slopes, of_vector, RiskCurves, method=title, stepwise=False)


class StandardisedMixtureData(NamedTuple):
    """A mixture regression's data, and each row's terms and offsets in s scenarios."""

    observed: MixtureRegressionData
    x: Float[ArrayLike, "n s terms"]
    offset: Float[ArrayLike, "n s p"]


class StandardisedRisks(Wrapper, ByProfile):
    """The mean over the rows of P(T ≤ t | x), with a row for each time and a column for each curve.

    Attributes:
        scenarios, populations: the number of each curve's scenario, and of its population.
    """

    wrapped_field: ClassVar[str] = "model"

    model: MixtureRegression
    times: Float[ArrayLike, " t"]
    scenarios: Int[ArrayLike, " curves"]
    populations: Int[ArrayLike, " curves"]

    @property
    def profile_count(self) -> int:
        return np.size(self.scenarios)

    def of_profiles(self, chosen: Int[np.ndarray, " c"]) -> Self:
        scenarios = np.asarray(self.scenarios)[chosen]
        return dataclasses.replace(self, scenarios=scenarios, populations=np.asarray(self.populations)[chosen])

    def wrapped_data(self, data: StandardisedMixtureData) -> MixtureRegressionData:
        return data.observed

    def estimate(self, data: StandardisedMixtureData, weights: Float[Array, " n"]) -> Estimate:
        fit = self.model.estimate(data.observed, weights)
        hazards = self.model.hazards(fit.nuisance["model"], fit.diagnostics["knots"])
        x, offset = without_padding((data.x, data.offset), weights)

        def curve(scenario: Int[Array, ""], population: Int[Array, ""]) -> Float[Array, " t"]:
            own = hazards._replace(gamma=hazards.gamma[:, population, None], beta=hazards.beta[:, population, None])
            risks = own.risk(self.times, x[:, scenario], offset[:, scenario, population, None])
            return risks[..., 0] @ weights / weights.sum()

        curves = jax.vmap(curve, out_axes=1)(jnp.asarray(self.scenarios), jnp.asarray(self.populations))
        return Estimate(curves, fit.status)
