"""Garcia's two models under four noise laws, and four harder designs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.models.measurement_error import further_designs
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData
from jaxsemi.study.design import Columns, Design, OnColumns

_METHODS: Any = ("semipar", "naive", "basis", "tm-hom")
Draw = Callable[[Array], tuple[Array, Array, Array]]
"""From rows of standard normals to X, Z and ε."""


def _model_1(x: Array, z: Array, beta: Array) -> Array:
    return 0.7 * jnp.exp(-beta[0] * x**2)


def _model_2(x: Array, z: Array, beta: Array) -> Array:
    return beta[1] * jnp.exp(-beta[0] * x**2)


def _nutrition(x: Array, z: Array, beta: Array) -> Array:
    return beta[0] * jnp.exp(x) + beta[1]


def _quadratic(x: Array, z: Array, beta: Array) -> Array:
    return beta[0] + beta[1] * x + beta[2] * x**2


def _logistic(x: Array, z: Array, beta: Array) -> Array:
    return jax.nn.sigmoid(beta[0] + beta[1] * x)


def _with_z(x: Array, z: Array, beta: Array) -> Array:
    return beta[1] * jnp.exp(-beta[0] * x**2 + beta[2] * x * z[0]) + beta[3] * z[0]


def _uniform(normal: Array, half_width: float) -> Array:
    return half_width * jax.scipy.special.erf(normal / 2**0.5)


def _garcia(g: Array, noise: str, spread: str) -> tuple[Array, Array, Array]:
    x = 1.1 + _uniform(g[0], 0.9**0.5)
    e = 0.4 * g[1] / jnp.sqrt(jnp.mean(g[2:7] ** 2, axis=0)) if noise == "t5" else 0.4 * g[1] + 0.5 * jnp.sign(g[2])
    return x, g[:0], e * x if spread == "het" else e


def _generate(key: PRNGKeyArray, n: int, beta: Array, *, mean: Callable, draw: Draw, error_sd: float) -> Columns:
    g = jax.random.normal(key, (8, n))
    x, z, noise = draw(g)
    return {"y": mean(x, z, beta) + noise, "w": x + error_sd * g[7], **({"z": z[0]} if len(z) else {})}


def _arrays(columns: Columns) -> MeasurementErrorData:
    return MeasurementErrorData(columns["y"], columns["w"], columns.get("z"))


def _design(
    mean: Callable, beta: list, start: list, draw: Draw, error_sd: float, about: str, support: Any = None, **grid: Any
) -> Design:
    """Only a design whose X has a `support` clear of 0 can offer "tm-het"."""
    methods: Any = dict.fromkeys(_METHODS) | ({} if support is None else {"tm-het": support})
    estimators = {
        method: OnColumns(
            MeasurementError(mean, start, error_sd=error_sd, method=method, bounds=bounds, **grid), _arrays
        )
        for method, bounds in methods.items()
    }
    return Design(
        partial(_generate, mean=mean, draw=draw, error_sd=error_sd),
        further_designs.numbered,
        n=500,
        parameters={"beta": beta},
        estimators=estimators,
        defaults=("semipar", "naive"),
        description=about,
    )


def _skewed(g: Array) -> tuple[Array, Array, Array]:
    gamma = jnp.sum(g[2:6] ** 2, axis=0) / 2
    return (gamma - 2) / 2**0.5, g[:0], 0.5 * g[1]


def _normal(g: Array, x_variance: float, noise_variance: float) -> tuple[Array, Array, Array]:
    return x_variance**0.5 * g[0], g[:0], noise_variance**0.5 * g[1]


def _given_z(g: Array) -> tuple[Array, Array, Array]:
    return 1.1 + 0.25 * g[2] + _uniform(g[0], 0.85), g[2:3], 0.3 * g[1]


_MODELS = {"m1": (_model_1, [0.5], "0.7 exp(-beta x^2)"), "m2": (_model_2, [0.5, 0.7], "beta2 exp(-beta1 x^2)")}
DESIGNS = {
    f"{model}-{noise}-{spread}": _design(
        mean,
        beta,
        [1.0] * len(beta),
        partial(_garcia, noise=noise, spread=spread),
        0.1**0.5,
        f"{formula}; {'t5' if noise == 't5' else 'bimodal'} noise{', times x' if spread == 'het' else ''}",
        support=(1.1 - 0.9**0.5, 1.1 + 0.9**0.5),
        nodes=28,
    )
    for model, (mean, beta, formula) in _MODELS.items()
    for noise in ("t5", "mix")
    for spread in ("hom", "het")
} | {
    "nutrition": _design(
        _nutrition,
        [1.6, -1.8],
        [1.0, 0.0],
        partial(_normal, x_variance=0.316, noise_variance=0.29),
        0.332,
        "beta1 exp(x) + beta2",
    ),
    "quad-skew": _design(_quadratic, [1, 1, 0.5], [0.0] * 3, _skewed, 0.5, "a quadratic in a skewed x"),
    "logistic": _design(
        _logistic,
        [0.5, 2],
        [0.0, 1.0],
        partial(_normal, x_variance=1, noise_variance=0.01),
        0.5,
        "a logistic curve with little noise",
    ),
    "with-z": _design(
        _with_z,
        [0.5, 1.5, 0.3, 0.5],
        [1.0, 1.0, 0.0, 0.0],
        _given_z,
        0.1**0.5,
        "x interacts with a continuous error-free z",
        nodes=28,
        interpolate=0,
    ),
}
DESIGNS |= further_designs.DESIGNS
