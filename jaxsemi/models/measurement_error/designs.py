"""Garcia's two models under four noise laws, and four harder designs."""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.aliases import Function, Numbers
from jaxsemi.models.measurement_error import further_designs, linear_designs
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData, Method
from jaxsemi.models.measurement_error.further_designs import numbered, uniform
from jaxsemi.study.design import Columns, Design, OnColumns

_METHODS: tuple[Method, ...] = ("semipar", "naive", "basis", "tm-hom")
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


def _no_z(normals: Array) -> Float[Array, "0 n"]:
    return normals[:0]


def _garcia(normals: Array, noise: str, spread: str) -> tuple[Array, Array, Array]:
    """X is uniform. The noise is 0.4 t₅, or an equal mixture of two normals; "het" multiplies it by X."""
    x = 1.1 + uniform(normals[0], 0.9**0.5)
    if noise == "t5":
        e = 0.4 * normals[1] / jnp.sqrt(jnp.mean(normals[2:7] ** 2, axis=0))
    else:
        e = 0.4 * normals[1] + 0.5 * jnp.sign(normals[2])
    return x, _no_z(normals), e * x if spread == "het" else e


def _generate(key: PRNGKeyArray, n: int, beta: Array, *, mean: Function, draw: Draw, error_sd: float) -> Columns:
    normals = jax.random.normal(key, (8, n))
    x, z, noise = draw(normals)
    columns = {"y": mean(x, z, beta) + noise, "w": x + error_sd * normals[7]}
    if len(z):
        columns["z"] = z[0]
    return columns


def _arrays(columns: Columns) -> MeasurementErrorData:
    return MeasurementErrorData(columns["y"], columns["w"], columns.get("z"))


def _design(
    mean: Function,
    beta: list[float],
    start: list[float],
    draw: Draw,
    error_sd: float,
    about: str,
    support: tuple[float, float] | None = None,
    **settings: Numbers,
) -> Design:
    """Only a design whose X has a `support` clear of 0 can offer "tm-het"."""

    def estimator(method: Method, bounds: Numbers = None) -> OnColumns:
        pure = MeasurementError(mean, start, error_sd=error_sd, method=method, bounds=bounds, **settings)
        return OnColumns(pure, _arrays)

    estimators: dict[str, OnColumns] = {method: estimator(method) for method in _METHODS}
    if support is not None:
        estimators["tm-het"] = estimator("tm-het", support)
    return Design(
        partial(_generate, mean=mean, draw=draw, error_sd=error_sd),
        numbered,
        n=500,
        parameters={"beta": beta},
        estimators=estimators,
        defaults=("semipar", "naive"),
        description=about,
    )


def _skewed(normals: Array) -> tuple[Array, Array, Array]:
    gamma = jnp.sum(normals[2:6] ** 2, axis=0) / 2
    return (gamma - 2) / 2**0.5, _no_z(normals), 0.5 * normals[1]


def _normal(normals: Array, x_variance: float, noise_variance: float) -> tuple[Array, Array, Array]:
    return x_variance**0.5 * normals[0], _no_z(normals), noise_variance**0.5 * normals[1]


def _given_z(normals: Array) -> tuple[Array, Array, Array]:
    x = 1.1 + 0.25 * normals[2] + uniform(normals[0], 0.85)
    return x, normals[2:3], 0.3 * normals[1]


_MODELS = {"m1": (_model_1, [0.5], "0.7 exp(-beta x^2)"), "m2": (_model_2, [0.5, 0.7], "beta2 exp(-beta1 x^2)")}
_NOISES = {"t5": "t5 noise", "mix": "bimodal noise"}
_SPREADS = {"hom": "", "het": ", times x"}


def _garcias_design(model: str, noise: str, spread: str) -> Design:
    mean, beta, formula = _MODELS[model]
    return _design(
        mean,
        beta,
        start=[1.0] * len(beta),
        draw=partial(_garcia, noise=noise, spread=spread),
        error_sd=0.1**0.5,
        about=f"{formula}; {_NOISES[noise]}{_SPREADS[spread]}",
        support=(1.1 - 0.9**0.5, 1.1 + 0.9**0.5),
        nodes=28,
    )


DESIGNS = {"-".join(parts): _garcias_design(*parts) for parts in itertools.product(_MODELS, _NOISES, _SPREADS)}
DESIGNS |= {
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
DESIGNS |= linear_designs.DESIGNS
