"""A treatment whose chance, like the outcome, depends on the covariates in ways that are not linear."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.aliases import DataRow, Function, Params
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.learners import Learner, Network
from jaxsemi.models.cross_fitting.estimator import CrossFitted
from jaxsemi.study.design import Columns, Design, OnColumns, uniforms

_COVARIATES = ["u", "v"]


def _confounded(key: PRNGKeyArray, n: int, effect: float) -> Columns:
    """The chance of treatment lies between 0.14 and 0.86, and the effect is the same for everyone."""
    draws = uniforms(key, 4, n)
    u, v, noise = ndtri(draws[:3])
    chance = jax.nn.sigmoid(1.8 * jnp.tanh((u + jnp.abs(v) - 0.8) / 2))
    treated = (draws[3] < chance).astype(float)
    return {"y": effect * treated + u + jnp.sin(u) + v**2 / 2 + noise, "treated": treated, "u": u, "v": v}


def _aipw(theta: Params, row: DataRow) -> Float[Array, ""]:
    """The augmented inverse probability weighted score of the average effect."""
    if_treated = row["mean_1"] + row["treated"] * (row["y"] - row["mean_1"]) / row["chance"]
    if_not = row["mean_0"] + (1 - row["treated"]) * (row["y"] - row["mean_0"]) / (1 - row["chance"])
    return if_treated - if_not - theta["effect"]


def _partially_linear(theta: Params, row: DataRow) -> Float[Array, ""]:
    """Robinson's score: the slope of the outcome's residual on the treatment's."""
    residual = row["treated"] - row["chance"]
    return residual * (row["y"] - row["mean_y"] - theta["effect"] * residual)


class _Effect(Estimator):
    """The root of a score. An `MEstimator` holds a JAX array, so to build one at import would start JAX's backend."""

    psi: Function

    def estimate(self, data: Columns, weights: Float[Array, " n"]) -> Estimate:
        return MEstimator(self.psi, {"effect": 0.0}, fallback=False).estimate(data, weights)


def _columns(columns: Columns) -> Columns:
    return columns


def _cross_fitted(psi: Function, outcome_means: Mapping[str, Learner]) -> OnColumns:
    learners = {"chance": Network("treated", _COVARIATES), **outcome_means}
    return OnColumns(CrossFitted(_Effect(psi), learners), _columns)


def _truth(effect: float) -> dict[str, float]:
    return {"effect": effect}


_BY_ARM = {f"mean_{arm}": Network("y", _COVARIATES, where={"treated": arm}) for arm in (0, 1)}

DESIGNS = {
    "confounded": Design(
        _confounded,
        _truth,
        n=500,
        parameters={"effect": 1.0},
        estimators={
            "aipw": _cross_fitted(_aipw, _BY_ARM),
            "partially-linear": _cross_fitted(_partially_linear, {"mean_y": Network("y", _COVARIATES)}),
        },
        defaults=("aipw",),
        description="a treatment's effect under confounding that is not linear",
    )
}
