"""Designs for `Latent`: regressions on a noisy covariate of several kinds, some with incomplete data; and panels."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi import laws
from jaxsemi.aliases import DataRow, Params
from jaxsemi.engine.m_estimator import solve
from jaxsemi.engine.solution import Solution
from jaxsemi.models.latent.estimator import Latent
from jaxsemi.models.latent.reading import UserModel
from jaxsemi.study.design import Columns, Design, OnColumns, PureFit, uniforms

Draw = Callable[[Float[Array, "4 n"]], Float[Array, " n"]]
"""From four rows of uniforms to X."""
Error = Callable[[Array], laws.Normal | laws.LogNormal]
"""From X to the law of its measurement."""
_PERIODS = 4
_END_OF_FOLLOW_UP = 2.0
"""It censors about a quarter of the times."""
_DETECTION_LIMIT = -0.9
"""About a fifth of the readings are below it."""
_WRONG_WORKING = laws.Normal(1.0, 0.7)
"""Unlike the law of X in every design, to show that the estimate stays consistent."""


def _skewed(u: Float[Array, "4 n"]) -> Array:
    """Gamma with shape 2, standardised."""
    return (-jnp.log(u[0] * u[1]) - 2) / 2**0.5


def _bimodal(u: Float[Array, "4 n"]) -> Array:
    return jnp.where(u[0] < 0.5, -1, 1) + 0.5 * ndtri(u[1])


def _positive(u: Float[Array, "4 n"]) -> Array:
    """Gamma with shape 4 and mean 2."""
    return -jnp.log(u.prod(axis=0)) / 2


def _additive(x: Array) -> laws.Normal:
    return laws.Normal(x, 0.5)


def _multiplicative(x: Array) -> laws.LogNormal:
    return laws.LogNormal(jnp.log(x), 0.3)


def _growing(x: Array) -> laws.Normal:
    return laws.Normal(x, 0.3 * jnp.sqrt(1 + x**2))


def _polynomial(x: Array, beta: Mapping[str, Array]) -> Array:
    return beta["a"] + beta["b"] * x + (beta["c"] * x**2 if "c" in beta else 0)


def _regression(error: Error, counts: bool, x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    index = _polynomial(x, beta)
    return {"w": error(x), "y": laws.Poisson(jnp.exp(index)) if counts else laws.Bernoulli(logits=index)}


def _generate(draw: Draw, error: Error, counts: bool, key: PRNGKeyArray, n: int, **beta: Array) -> Columns:
    first, second = jax.random.split(key)
    u = uniforms(first, 6, n)
    x = draw(u[:4])
    law = error(x)
    index = _polynomial(x, beta)
    w = jnp.asarray(law.loc + law.scale * ndtri(u[4]))
    y = jax.random.poisson(second, jnp.exp(index)) if counts else u[5] < jax.nn.sigmoid(index)
    return {"w": jnp.exp(w) if isinstance(law, laws.LogNormal) else w, "y": y.astype(float)}


def _naive(names: tuple[str, ...], counts: bool, columns: Columns) -> Solution:
    def score(beta: Params, row: DataRow) -> Array:
        index = _polynomial(row["w"], beta)
        mean = jnp.exp(index) if counts else jax.nn.sigmoid(index)
        return (row["y"] - mean) * jnp.array([row["w"] ** power for power in range(len(names))])

    return solve(score, columns, dict.fromkeys(names, 0.0))


def _truth(**beta: float) -> dict[str, float]:
    return beta


def _as_given(columns: Columns) -> Columns:
    return columns


def _design(draw: Draw, error: Error, beta: tuple[float, ...], about: str, counts: bool = False) -> Design:
    truth = dict(zip("abc", beta, strict=False))
    model = partial(_regression, error, counts)
    estimators = _estimators(model, truth) | {"naive": partial(_naive, tuple(truth), counts)}
    generate = partial(_generate, draw, error, counts)
    return Design(
        generate,
        _truth,
        n=1000,
        parameters=truth,
        estimators=estimators,
        defaults=("latent", "naive"),
        description=about,
    )


def _panel(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    return {"y": laws.Bernoulli(logits=x + beta["b"] * row["z"])}


def _generate_panel(key: PRNGKeyArray, n: int, b: Array) -> Columns:
    """A subject's effect is skewed, and rises with the mean of its covariate."""
    u = uniforms(key, 2 + 2 * _PERIODS, n)
    z = ndtri(u[2 : 2 + _PERIODS])
    y = u[2 + _PERIODS :] < jax.nn.sigmoid(_skewed(u) + z.mean(axis=0) + b * z)
    return {"y": y.T.astype(float), "z": z.T}


def _generate_unbalanced(key: PRNGKeyArray, n: int, b: Array) -> Columns:
    """A visit is missed more often by a subject with a high effect. Its covariate is then empty too."""
    u = uniforms(key, 2 + 3 * _PERIODS, n)
    for_z, for_y, for_gap = u[2:].reshape(3, _PERIODS, n)
    z = ndtri(for_z)
    effect = _skewed(u) + z.mean(axis=0)
    y = for_y < jax.nn.sigmoid(effect + b * z)
    is_missed = for_gap < jax.nn.sigmoid(effect / 2 - 1.2)
    return {"y": jnp.where(is_missed, jnp.nan, y).T, "z": jnp.where(is_missed, jnp.nan, z).T}


def _median(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    return {"w": _additive(x), "y": laws.Laplace(_polynomial(x, beta), jnp.exp(beta["log_scale"]))}


def _exponential(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    return {"w": _additive(x), "y": laws.Exponential(jnp.exp(_polynomial(x, beta)))}


def _weibull(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    time = laws.Weibull(scale=jnp.exp(_polynomial(x, beta)), shape=jnp.exp(beta["log_shape"]))
    return {"w": _additive(x), "y": laws.Censored(time, above=_END_OF_FOLLOW_UP)}


def _gamma(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    shape = jnp.exp(beta["log_shape"])
    return {"w": _additive(x), "y": laws.Gamma(shape=shape, rate=shape * jnp.exp(-_polynomial(x, beta)))}


def _detection_limit(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    return {"w": laws.Censored(_additive(x), below=_DETECTION_LIMIT), "y": laws.Bernoulli(logits=_polynomial(x, beta))}


def _unknown_error(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    return {"w": laws.Normal(x, jnp.exp(beta["log_sd"])), "y": laws.Bernoulli(logits=_polynomial(x, beta))}


def _two_readings(x: Array, row: DataRow, beta: Params) -> dict[str, laws.Law]:
    first = _unknown_error(x, row, beta)
    return first | {"again": first["w"]}


def _drawn(law: laws.Law, u: Float[Array, ""]) -> Float[Array, ""]:
    """The value of a binary, continuous or censored law at a uniform."""
    if isinstance(law, laws.Censored):
        return jnp.clip(_drawn(law.law, u), law.below, law.above)
    if isinstance(law, laws.Bernoulli):
        return 1.0 * (u < jnp.exp(law.log_prob(jnp.ones(()))))
    return law.at_normal_score(ndtri(u))


def _generate_from(model: UserModel, on_some_rows: str | None, key: PRNGKeyArray, n: int, **beta: Array) -> Columns:
    """Rows from the model's own laws, with a skewed X. One column may be kept `on_some_rows`, more often at high X."""

    def one_row(u: Float[Array, " 6"]) -> dict[str, Array]:
        x = _skewed(u)
        given_x = model(x, {}, beta)
        row = {str(name): _drawn(law, u[place]) for place, (name, law) in enumerate(given_x.items(), 3)}
        if on_some_rows is not None:
            row[on_some_rows] = jnp.where(u[2] < jax.nn.sigmoid(x / 2 - 1), row.get(on_some_rows, x), jnp.nan)
        return row

    return jax.vmap(one_row)(uniforms(key, 6, n).T)


def _estimators(model: UserModel, names: Iterable[str], **settings: Any) -> dict[str, PureFit]:
    init = dict.fromkeys(names, 0.0)
    return {
        "latent": OnColumns(Latent(model, init, **settings), _as_given),
        "wrong-working": OnColumns(Latent(model, init, _WRONG_WORKING, **settings), _as_given),
    }


def _own_design(
    model: UserModel, truth: dict[str, float], about: str, on_some_rows: str | None = None, **settings: Any
) -> Design:
    """A design whose data come from the `model` that is fitted. The `settings` are those of `Latent`."""
    return Design(
        partial(_generate_from, model, on_some_rows),
        _truth,
        n=500,
        parameters=truth,
        estimators=_estimators(model, truth, **settings),
        defaults=("latent",),
        description=about,
    )


_LINE = {"a": 0.5, "b": 0.5}
_LOGIT = {"a": -0.5, "b": 1.0}
_LOGIT_AND_SD = _LOGIT | {"log_sd": math.log(0.5)}

DESIGNS = {
    "logistic": _design(_skewed, _additive, (-0.5, 1.0), "logistic regression; skewed X with normal error"),
    "quadratic-bimodal": _design(_bimodal, _additive, (-1.0, 0.7, 0.7), "quadratic logistic; bimodal X"),
    "quadratic-skewed": _design(_skewed, _additive, (-1.0, 0.7, 0.7), "quadratic logistic; skewed X"),
    "poisson": _design(_skewed, _additive, (0.5, 0.5), "Poisson regression; skewed X", counts=True),
    "lognormal": _design(_positive, _multiplicative, (-2.0, 1.0), "logistic regression; multiplicative error"),
    "growing-error": _design(_skewed, _growing, (-0.5, 1.0), "logistic regression; the error grows with |X|"),
    "panel": Design(
        _generate_panel,
        _truth,
        n=500,
        parameters={"b": 1.0},
        estimators=_estimators(_panel, ["b"]),
        defaults=("latent",),
        description="a logit panel of four periods, with an effect for each subject",
    ),
    "unbalanced-panel": Design(
        _generate_unbalanced,
        _truth,
        n=500,
        parameters={"b": 1.0},
        estimators=_estimators(_panel, ["b"], missing="keep"),
        defaults=("latent",),
        description="that panel with a quarter of its visits missed, more often at a high effect",
    ),
    "median": _own_design(_median, _LINE | {"log_scale": 0.0}, "median regression: a Laplace outcome; skewed X"),
    "exponential": _own_design(_exponential, _LINE, "exponential regression; skewed X"),
    "censored-weibull": _own_design(
        _weibull, _LINE | {"log_shape": math.log(1.5)}, "Weibull regression, with a fixed end of follow-up; skewed X"
    ),
    "gamma": _own_design(_gamma, _LINE | {"log_shape": math.log(2)}, "gamma regression; skewed X"),
    "detection-limit": _own_design(_detection_limit, _LOGIT, "logistic regression; low readings are not detected"),
    "second-reading": _own_design(
        _two_readings,
        _LOGIT_AND_SD,
        "logistic regression; a second reading on some rows gives the error's SD",
        on_some_rows="again",
        missing="keep",
        levels=2,
    ),
    "validation": _own_design(
        _unknown_error,
        _LOGIT_AND_SD,
        "logistic regression; X itself on some rows gives the error's SD",
        on_some_rows="x",
        exact="x",
    ),
}
