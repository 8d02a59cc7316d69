"""Designs for `Latent`: regressions on a noisy covariate of several kinds, and a panel."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi import laws
from jaxsemi.aliases import DataRow, Params
from jaxsemi.engine.m_estimator import solve
from jaxsemi.engine.solution import Solution
from jaxsemi.models.latent.estimator import Latent
from jaxsemi.study.design import Columns, Design, OnColumns, PureFit, uniforms

Draw = Callable[[Float[Array, "4 n"]], Float[Array, " n"]]
"""From four rows of uniforms to X."""
Error = Callable[[Array], laws.Normal | laws.LogNormal]
"""From X to the law of its measurement."""
_PERIODS = 4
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
    init = dict.fromkeys(truth, 0.0)
    estimators: dict[str, PureFit] = {
        "latent": OnColumns(Latent(model, init), _as_given),
        "wrong-working": OnColumns(Latent(model, init, _WRONG_WORKING), _as_given),
        "naive": partial(_naive, tuple(truth), counts),
    }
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
        estimators={
            "latent": OnColumns(Latent(_panel, {"b": 0.0}), _as_given),
            "wrong-working": OnColumns(Latent(_panel, {"b": 0.0}, _WRONG_WORKING), _as_given),
        },
        defaults=("latent",),
        description="a logit panel of four periods, with an effect for each subject",
    ),
}
