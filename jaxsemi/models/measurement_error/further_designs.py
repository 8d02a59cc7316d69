"""Designs beyond the paper's: a generalised linear model, and errors that vary, multiply or are correlated."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.aliases import Function, Numbers
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData
from jaxsemi.models.measurement_error.linear_mean import Factor, Group, LinearMean
from jaxsemi.study.design import Columns, Design, OnColumns

_Z = ("z1", "z2", "z3")
_COV = np.array([[0.25, 0.15], [0.15, 0.25]])


def uniform(normal: Array, half_width: float) -> Array:
    """A uniform variable about 0, from a standard normal one."""
    return half_width * jax.scipy.special.erf(normal / 2**0.5)


def skewed(normals: Array) -> Array:
    """Gamma with mean 0 and variance 1."""
    return (jnp.sum(normals**2, axis=0) - len(normals)) / np.sqrt(2 * len(normals))


def _counts(key: PRNGKeyArray, n: int, beta: Array) -> Columns:
    first, second = jax.random.split(key)
    normals = jax.random.normal(first, (5, n))
    x = 0.3 * normals[2] + uniform(normals[0], 1.5)
    z = normals[2:]
    y = jax.random.poisson(second, jnp.exp(beta[0] + beta[1] * x + jnp.asarray(beta[2:]) @ z))
    return {"y": y.astype(float), "w": x + 0.5 * normals[1], **dict(zip(_Z, z, strict=True))}


def _curve(x: Array, z: Array, beta: Array) -> Array:
    return beta[0] + beta[1] * jnp.tanh(x)


def _sd_by_row(key: PRNGKeyArray, n: int, beta: Array) -> Columns:
    """The error is larger where X is, and a tenth of the rows have none."""
    normals = jax.random.normal(key, (12, n))
    x = skewed(normals[4:])
    sd = jnp.where(normals[3] > 1.28, 0, 0.3 + 0.4 * jax.nn.sigmoid(x + normals[2]))
    return {"y": _curve(x, normals[:0], beta) + 0.5 * normals[0], "w": x + sd * normals[1], "sd": sd}


def _line(x: Array, z: Array, beta: Array) -> Array:
    return beta[0] + jnp.atleast_1d(x) @ jnp.asarray(beta[1:])


def _multiplied(key: PRNGKeyArray, n: int, beta: Array) -> Columns:
    normals = jax.random.normal(key, (3, n))
    x = 2.25 + uniform(normals[2], 1.75)
    return {"y": beta[0] + beta[1] * x + normals[0], "w": x * jnp.exp(0.25 * normals[1])}


def _correlated(key: PRNGKeyArray, n: int, beta: Array) -> Columns:
    normals = jax.random.normal(key, (5, n))
    first, second = uniform(normals[3:], 1.5)
    x = jnp.stack([first, 0.5 * first + second])
    w = x + np.linalg.cholesky(_COV) @ normals[1:3]
    return {"y": beta[0] + jnp.asarray(beta[1:]) @ x + normals[0], "w1": w[0], "w2": w[1]}


def _arrays(columns: Columns) -> MeasurementErrorData:
    w = columns["w"] if "w" in columns else jnp.column_stack([columns["w1"], columns["w2"]])[..., None]
    z = jnp.column_stack([columns[name] for name in _Z]) if _Z[0] in columns else None
    return MeasurementErrorData(columns["y"], w, z, columns.get("sd"))


def numbered(beta: list[float]) -> dict[str, float]:
    """The true values, by the names that a study's table shows."""
    if len(beta) == 1:
        return {"beta": beta[0]}
    return {f"beta{k}": value for k, value in enumerate(beta, 1)}


def _design(generate: Function, mean: Function, beta: list[float], about: str, **settings: Numbers) -> Design:
    estimators = {
        method: OnColumns(MeasurementError(mean, np.zeros(len(beta)), method=method, **settings), _arrays)
        for method in ("semipar", "naive")
    }
    return Design(generate, numbered, n=1000, parameters={"beta": beta}, estimators=estimators, description=about)


_LOG_LINEAR = LinearMean(
    "log",
    (
        Group(factors=(), alone=0, terms=(2, 3, 4), columns=(0, 1, 2)),
        Group(factors=(Factor(covariate=0, table=None),), alone=1, terms=(), columns=()),
    ),
)
"""exp(β₁ + β₂x + β₃z₁ + β₄z₂ + β₅z₃)."""
DESIGNS = {
    "log-link": _design(
        _counts,
        _LOG_LINEAR,
        [0.5, 0.5, 0.3, -0.2, 0.0],
        "Poisson counts, with three error-free covariates",
        error_sd=0.5,
        counts=True,
        by_index=1,
        nodes=28,
    ),
    "sd-by-row": _design(_sd_by_row, _curve, [0.5, 1.5], "an error SD for each row, which grows with x", nodes=56),
    "lognormal": _design(
        _multiplied, _line, [1, 1], "a line, with multiplicative error", error_sd=0.25, error="lognormal"
    ),
    "correlated": _design(
        _correlated,
        _line,
        [0, 1, -1],
        "two covariates whose errors have a correlation of 0.6",
        error_cov=_COV,
        nodes=14,
    ),
}
