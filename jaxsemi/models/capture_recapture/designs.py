"""Three closed populations. n is the population size, and animals never caught are padding."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.models.capture_recapture.estimators import METHODS, CaptureData, CaptureRecapture
from jaxsemi.study.design import Columns, Design, OnColumns, uniforms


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


DESIGNS = {
    "high": _design(500, 5, None, 0.2, 1, 0.6, "most animals are seen"),
    "low": _design(500, 3, 0, -1, 1, 0.6, "three in five are seen"),
    "bird": _design(913, 12, 45.2, -36.34, 0.72, 0.8, "sparse captures, as in a bird survey"),
}
