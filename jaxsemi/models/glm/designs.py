"""An observational study, in which one covariate affects both the treatment and the outcome."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.models.glm.estimators import GLM, GLMData
from jaxsemi.study.design import Columns, Design, OnColumns, uniforms

_INTERCEPT = -0.5
_SLOPE = 1.0
_PARAMETERS = {"effect": 0.5, "confounding": 0.8}


def _confounded(key: PRNGKeyArray, n: int, effect: float, confounding: float) -> Columns:
    """x is uniform on (−2, 2), and the treatment and the outcome follow logistic models."""
    u = uniforms(key, 3, n)
    x = 4 * u[0] - 2
    treated = (u[1] < jax.nn.sigmoid(confounding * x)).astype(float)
    y = (u[2] < jax.nn.sigmoid(_INTERCEPT + effect * treated + _SLOPE * x)).astype(float)
    return {"y": y, "treated": treated, "x": x}


def _with_intercept(*columns: Float[Array, " n"]) -> Float[Array, "n p"]:
    return jnp.column_stack([jnp.ones_like(columns[0]), *columns])


def _outcome_arrays(columns: Columns) -> GLMData:
    return GLMData(columns["y"], _with_intercept(columns["treated"], columns["x"]))


def _coefficients(effect: float, confounding: float) -> dict[str, float]:
    return {"Intercept": _INTERCEPT, "treated": effect, "x": _SLOPE}


DESIGNS = {
    "logistic": Design(
        _confounded,
        _coefficients,
        n=500,
        parameters=_PARAMETERS,
        estimators={"glm": OnColumns(GLM("binomial"), _outcome_arrays)},
        description="a binary outcome, a treatment and a confounder",
    ),
}
