"""Inverse probability weights from a binomial model."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.errors import DataError
from jaxsemi.fitting.weights_from_fit import weights_from_fit
from jaxsemi.frames.estimated_weights import EstimatedWeights
from jaxsemi.frames.weighting import Weighting
from jaxsemi.models.glm.estimators import GLM, GLMData
from jaxsemi.results.fit import Fit


class InverseProbability(eqx.Module):
    """1 / P(the row's own outcome), as the `weight` of a `Reweighted` estimator."""

    model: GLM

    def __call__(self, beta: Float[Array, " p"], row: GLMData) -> Float[Array, ""]:
        chance = self.model.mean(beta, row.x, row.offset)
        return 1 / jnp.where(row.y == 1, chance, 1 - chance)


def inverse_probability(fit: Fit, stabilised: bool) -> EstimatedWeights:
    """The weights of a binomial `GLMFit`."""
    y = fit.problem.data.y
    if not np.isin(y, (0, 1)).all():
        raise DataError("Inverse probability weights need an outcome of 0 or 1 in each row, not proportions.")
    weights = _weighting(fit)
    if not stabilised:
        return EstimatedWeights(weights)
    # The numerator is the chance under the model with no covariates, and is an estimate too.
    intercept = GLMData(y, np.ones((len(y), 1)))
    problem = dataclasses.replace(fit.problem, estimator=GLM("binomial"), data=intercept, small_sample=False)
    marginal = problem.fit(fit.method, ["Intercept"], problem.solve())
    return EstimatedWeights(weights.times(_weighting(marginal).reciprocal()))


def _weighting(fit: Fit) -> Weighting:
    problem = fit.problem
    return weights_from_fit(fit, InverseProbability(problem.estimator), problem.data, problem.sample)
