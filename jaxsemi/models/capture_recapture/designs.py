"""Closed populations. n is the population size, and animals never caught are padding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.models.capture_recapture.estimators import METHODS, CaptureData, CaptureRecapture
from jaxsemi.study.design import Columns, Design, OnColumns, uniforms

_INTERCEPTS = np.array([-1.0, 0.0, -0.5, 0.5, -1.5])


def _generate(
    key: PRNGKeyArray, n: int, alpha: Array, beta: Array, error_sd: Array, *, occasions: int, mean: float | None
) -> Columns:
    """X is uniform on (−3, 3), or normal about `mean` with SD 1."""
    u = uniforms(key, 1 + 2 * occasions, n)
    x = 6 * u[0] - 3 if mean is None else mean + ndtri(u[0])
    captures = (u[1 : 1 + occasions] < jax.nn.sigmoid(alpha + beta * x)).sum(axis=0)
    w = jnp.where(jnp.arange(occasions)[:, None] < captures, x + error_sd * ndtri(u[1 + occasions :]), jnp.nan)
    return {"captures": captures, "w": w.T, "present": captures > 0}


def _arrays(columns: Columns) -> CaptureData:
    return CaptureData(columns["captures"], columns["w"])


def _as_captures(columns: Columns) -> Columns:
    """A row per capture, as `capture_recapture` takes them."""
    animals, occasions = columns["w"].shape
    w = columns["w"].ravel()
    return {"id": jnp.repeat(jnp.arange(animals), occasions), "w": w, "present": ~jnp.isnan(w)}


def _truth(n: int, alpha: float, beta: float, error_sd: float) -> dict[str, float]:
    return {"alpha": alpha, "beta": beta, "N": n}


def _design(
    size: int, occasions: int, mean: float | None, alpha: float, beta: float, error_sd: float, about: str
) -> Design:
    methods: Any = METHODS
    estimators = {method: CaptureRecapture(occasions, method) for method in methods}
    estimators |= {"semi-nor": estimators["semipar"], "semi-uni": CaptureRecapture(occasions, working_law="uniform")}
    return Design(
        partial(_generate, occasions=occasions, mean=mean),
        _truth,
        n=size,
        parameters={"alpha": alpha, "beta": beta, "error_sd": error_sd},
        estimators={name: OnColumns(estimator, _arrays) for name, estimator in estimators.items()},
        defaults=("semipar", "cs", "naive"),
        as_frame=_as_captures,
        description=f"{occasions} occasions; {about}",
    )


def _generate_by_occasion(key: PRNGKeyArray, n: int, beta: Array, error_sd: Array) -> Columns:
    """X is skewed, as a gamma of shape 4, with mean 0 and SD 1. `w` has a column for each occasion."""
    for_x, for_capture, for_error = jnp.split(uniforms(key, 4 + 2 * len(_INTERCEPTS), n), [4, 4 + len(_INTERCEPTS)])
    x = (-jnp.log(for_x.prod(axis=0)) - 4) / 2
    caught = for_capture < jax.nn.sigmoid(_INTERCEPTS[:, None] + beta * x)
    return {"w": jnp.where(caught, x + error_sd * ndtri(for_error), jnp.nan).T, "present": caught.any(axis=0)}


def _history_arrays(columns: Columns) -> CaptureData:
    caught = ~jnp.isnan(columns["w"])
    in_order = jnp.take_along_axis(columns["w"], jnp.argsort(~caught, axis=1, stable=True), axis=1)
    return CaptureData(caught.sum(axis=1), in_order, caught=caught)


def _as_histories(columns: Columns) -> Columns:
    """A row per animal, with its captures in c1, c2, ... and its measurements in w1, w2, ..."""
    w = dict(enumerate(columns["w"].T, 1))
    caught = {f"c{j}": 1 - jnp.isnan(values) for j, values in w.items()}
    return caught | {f"w{j}": values for j, values in w.items()} | {"present": columns["present"]}


def _truth_by_occasion(n: int, beta: float, error_sd: float) -> dict[str, float]:
    return {f"alpha{j}": alpha for j, alpha in enumerate(_INTERCEPTS, 1)} | {"beta": beta, "N": n}


def _design_by_occasion() -> Design:
    methods: Any = METHODS
    estimators = {method: CaptureRecapture(len(_INTERCEPTS), method, by_occasion=True) for method in methods}
    return Design(
        _generate_by_occasion,
        _truth_by_occasion,
        n=2000,
        parameters={"beta": 1.0, "error_sd": 0.6},
        estimators={name: OnColumns(estimator, _history_arrays) for name, estimator in estimators.items()},
        defaults=("semipar", "cs", "naive"),
        as_frame=_as_histories,
        description="5 occasions, each with its own catchability; a skewed covariate",
    )


DESIGNS = {
    "high": _design(500, 5, None, 0.2, 1, 0.6, "most animals are seen"),
    "low": _design(500, 3, 0, -1, 1, 0.6, "three in five are seen"),
    "bird": _design(913, 12, 45.2, -36.34, 0.72, 0.8, "sparse captures, as in a bird survey"),
    "occasions": _design_by_occasion(),
}
