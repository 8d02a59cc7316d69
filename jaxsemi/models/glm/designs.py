"""An observational study, in which one covariate affects both the treatment and the outcome."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsemi.models.glm.estimators import GLM, GLMData
from jaxsemi.models.glm.standardised import StandardisedData, StandardisedMeans
from jaxsemi.study.design import Columns, Design, OnColumns, mean_over_uniform, uniforms

_INTERCEPT = -0.5
_SLOPE = 1.0
_PARAMETERS = {"effect": 0.5, "confounding": 0.8}


def _risk(shift: Float[ArrayLike, "*n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jax.nn.sigmoid(_INTERCEPT + shift + _SLOPE * x)


def _confounded(key: PRNGKeyArray, n: int, effect: float, confounding: float) -> Columns:
    """x is uniform on (−2, 2), and the treatment and the outcome follow logistic models."""
    u = uniforms(key, 3, n)
    x = 4 * u[0] - 2
    treated = (u[1] < jax.nn.sigmoid(confounding * x)).astype(float)
    y = (u[2] < _risk(effect * treated, x)).astype(float)
    return {"y": y, "treated": treated, "x": x}


def _with_intercept(*columns: Float[Array, " n"]) -> Float[Array, "n p"]:
    return jnp.column_stack([jnp.ones_like(columns[0]), *columns])


def _outcome_arrays(columns: Columns) -> GLMData:
    return GLMData(columns["y"], _with_intercept(columns["treated"], columns["x"]))


def _standardised_arrays(columns: Columns, *, in_outcome: bool = True, in_propensity: bool = True) -> StandardisedData:
    """The confounder is in both models, unless one of them is to be wrong."""
    treated = columns["treated"]
    x = columns["x"]

    def terms(treatment: Float[Array, " n"]) -> Float[Array, "n p"]:
        return _with_intercept(treatment, x) if in_outcome else _with_intercept(treatment)

    as_set = jnp.stack([terms(jnp.zeros_like(x)), terms(jnp.ones_like(x))], axis=1)
    treatment = GLMData(treated, _with_intercept(x) if in_propensity else jnp.ones((len(x), 1)))
    return StandardisedData(GLMData(columns["y"], terms(treated)), as_set, treatment=treatment)


def _means(effect: float, confounding: float) -> dict[str, Float[Array, ""]]:
    return {
        "untreated": mean_over_uniform(partial(_risk, 0.0), -2, 2),
        "treated": mean_over_uniform(partial(_risk, effect), -2, 2),
    }


def _coefficients(effect: float, confounding: float) -> dict[str, float]:
    return {"Intercept": _INTERCEPT, "treated": effect, "x": _SLOPE}


_DOUBLY_ROBUST = StandardisedMeans(GLM("binomial"), GLM("binomial"))

DESIGNS = {
    "logistic": Design(
        _confounded,
        _coefficients,
        n=500,
        parameters=_PARAMETERS,
        estimators={"glm": OnColumns(GLM("binomial"), _outcome_arrays)},
        description="a binary outcome, a treatment and a confounder",
    ),
    "standardised": Design(
        _confounded,
        _means,
        n=500,
        parameters=_PARAMETERS,
        estimators={
            "g-formula": OnColumns(StandardisedMeans(GLM("binomial")), _standardised_arrays),
            "aipw": OnColumns(_DOUBLY_ROBUST, _standardised_arrays),
            "aipw-wrong-outcome": OnColumns(_DOUBLY_ROBUST, partial(_standardised_arrays, in_outcome=False)),
            "aipw-wrong-propensity": OnColumns(_DOUBLY_ROBUST, partial(_standardised_arrays, in_propensity=False)),
        },
        description="as logistic; the risks if no one, and if everyone, were treated",
    ),
}
