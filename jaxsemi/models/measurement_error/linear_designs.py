"""Designs for the conditional score and for validated rows. Every true covariate is skewed."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.engine.estimator import Estimator
from jaxsemi.models.measurement_error.conditional_score import CanonicalLink, ConditionalScore
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData
from jaxsemi.models.measurement_error.further_designs import numbered, skewed
from jaxsemi.study.design import Columns, Design, OnColumns

_NAMES = ("a", "b", "c")
_SD = 0.5
_REPEATED_SHARE = 0.3
_VALIDATED_SHARE = 0.15
_NORMALS_PER_X = 8
"""Their squares add up to a gamma variable with a skewness of 1."""


def _outcome(key: PRNGKeyArray, eta: Float[Array, " n"], link: CanonicalLink) -> Float[Array, " n"]:
    """The counts are overdispersed, and the linear model's noise is skewed."""
    first, second = jax.random.split(key)
    if link == "logit":
        return jax.random.bernoulli(first, jax.nn.sigmoid(eta)).astype(float)
    noise = skewed(jax.random.normal(first, (_NORMALS_PER_X, len(eta))))
    if link == "identity":
        return eta + noise
    return jax.random.poisson(second, jnp.exp(eta) * (1 + noise / 2)).astype(float)


def _three(key: PRNGKeyArray, n: int, beta: Array, link: CanonicalLink) -> Columns:
    """Three covariates that share a part with z. Some rows have a second reading of each."""
    for_x, for_errors, for_z, for_gaps, for_y = jax.random.split(key, 5)
    z = jax.random.normal(for_z, (n,))
    x = 0.4 * z[None] + skewed(jax.random.normal(for_x, (_NORMALS_PER_X, len(_NAMES), n)))
    first, second = x[None] + _SD * jax.random.normal(for_errors, (2, len(_NAMES), n))
    repeated = jnp.where(jax.random.bernoulli(for_gaps, _REPEATED_SHARE, x.shape), second, jnp.nan)
    columns = {"y": _outcome(for_y, beta[0] + jnp.asarray(beta[1:-1]) @ x + beta[-1] * z, link), "z": z}
    for name, reading, again in zip(_NAMES, first, repeated, strict=True):
        columns |= {name: reading, f"{name}_again": again}
    return columns


def _three_as_arrays(columns: Columns) -> MeasurementErrorData:
    w = jnp.stack([jnp.column_stack([columns[name], columns[f"{name}_again"]]) for name in _NAMES], axis=1)
    return MeasurementErrorData(columns["y"], w, columns["z"][:, None])


def _validated(key: PRNGKeyArray, n: int, beta: Array) -> Columns:
    for_x, for_error, for_shown, for_y = jax.random.split(key, 4)
    x = skewed(jax.random.normal(for_x, (_NORMALS_PER_X, n)))
    return {
        "y": _outcome(for_y, beta[0] + beta[1] * x, "logit"),
        "w": x + _SD * jax.random.normal(for_error, (n,)),
        "x": jnp.where(jax.random.bernoulli(for_shown, _VALIDATED_SHARE, (n,)), x, jnp.nan),
    }


def _validated_as_arrays(columns: Columns) -> MeasurementErrorData:
    return MeasurementErrorData(columns["y"], columns["w"], validation=columns["x"])


def _chance(x: Array, z: Array, beta: Array) -> Array:
    return jax.nn.sigmoid(beta[0] + beta[1] * x)


def _three_design(link: CanonicalLink, beta: list[float], outcome: str) -> Design:
    estimators = {"conditional-score": ConditionalScore(link), "naive": ConditionalScore(link, error_sd=0)}
    return Design(
        partial(_three, link=link),
        numbered,
        n=1000,
        parameters={"beta": beta},
        estimators={name: OnColumns(estimator, _three_as_arrays) for name, estimator in estimators.items()},
        description=f"{outcome} on three noisy covariates, with some replicates",
    )


_FOR_VALIDATED: dict[str, Estimator] = {
    "semipar": MeasurementError(_chance, np.zeros(2), binary=True),
    "conditional-score": ConditionalScore("logit"),
    "naive": MeasurementError(_chance, np.zeros(2), binary=True, method="naive"),
}
DESIGNS = {
    "three-logit": _three_design("logit", [-1, 0.7, -0.5, 0.3, 0.4], "a 0/1 outcome"),
    "three-log": _three_design("log", [0.3, 0.3, -0.3, 0.15, 0.2], "overdispersed counts"),
    "three-identity": _three_design("identity", [1, 1, -0.5, 0.3, 0.4], "a line with skewed noise"),
    "validated": Design(
        _validated,
        numbered,
        n=1000,
        parameters={"beta": [-1, 1]},
        estimators={name: OnColumns(estimator, _validated_as_arrays) for name, estimator in _FOR_VALIDATED.items()},
        description="a 0/1 outcome, with x shown on 15% of the rows",
    ),
}
