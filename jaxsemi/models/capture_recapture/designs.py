"""The simulation designs of the paper's section 2.4, and one whose occasions differ.

Here n is the size of the population. The animals never caught are rows that are not `present`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxsemi.models.capture_recapture.estimators import METHODS, CaptureData, CaptureRecapture
from jaxsemi.study.design import Columns, Design, OnColumns, uniforms

# In the design "occasions": their intercepts, and the shape of the gamma law of X.
_INTERCEPTS = np.array([-1.0, 0.0, -0.5, 0.5, -1.5])
_GAMMA_SHAPE = 4


def _generate(
    key: PRNGKeyArray, n: int, alpha: Array, beta: Array, error_sd: Array, *, occasions: int, mean: float | None
) -> Columns:
    """X is uniform on (−3, 3), or normal about `mean` with SD 1."""
    u = uniforms(key, 1 + 2 * occasions, n)
    for_capture = u[1 : 1 + occasions]
    for_error = u[1 + occasions :]
    x = 6 * u[0] - 3 if mean is None else mean + ndtri(u[0])
    captures = (for_capture < jax.nn.sigmoid(alpha + beta * x)).sum(axis=0)
    measured = jnp.arange(occasions)[:, None] < captures
    w = jnp.where(measured, x + error_sd * ndtri(for_error), jnp.nan)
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
    *, size: int, occasions: int, mean: float | None, alpha: float, beta: float, error_sd: float, about: str
) -> Design:
    estimators: dict[str, CaptureRecapture] = {method: CaptureRecapture(occasions, method) for method in METHODS}
    # The paper's tables name the semiparametric estimator by its working law.
    estimators["semi-nor"] = estimators["semipar"]
    estimators["semi-uni"] = CaptureRecapture(occasions, working_law="uniform")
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
    """X has a gamma law, standardised to mean 0 and SD 1. `w` has a column for each occasion."""
    occasions = len(_INTERCEPTS)
    u = uniforms(key, _GAMMA_SHAPE + 2 * occasions, n)
    for_x, for_capture, for_error = jnp.split(u, [_GAMMA_SHAPE, _GAMMA_SHAPE + occasions])
    gamma = -jnp.log(for_x.prod(axis=0))
    x = (gamma - _GAMMA_SHAPE) / _GAMMA_SHAPE**0.5
    caught = for_capture < jax.nn.sigmoid(_INTERCEPTS[:, None] + beta * x)
    w = jnp.where(caught, x + error_sd * ndtri(for_error), jnp.nan)
    return {"w": w.T, "present": caught.any(axis=0)}


def _history_arrays(columns: Columns) -> CaptureData:
    caught = ~jnp.isnan(columns["w"])
    gaps_last = jnp.argsort(~caught, axis=1, stable=True)
    in_order = jnp.take_along_axis(columns["w"], gaps_last, axis=1)
    return CaptureData(caught.sum(axis=1), in_order, caught=caught)


def _as_histories(columns: Columns) -> Columns:
    """A row per animal, with its captures in c1, c2, ... and its measurements in w1, w2, ..."""
    by_occasion = dict(enumerate(columns["w"].T, 1))
    caught = {f"c{j}": 1 - jnp.isnan(w) for j, w in by_occasion.items()}
    measurements = {f"w{j}": w for j, w in by_occasion.items()}
    return caught | measurements | {"present": columns["present"]}


def _truth_by_occasion(n: int, beta: float, error_sd: float) -> dict[str, float]:
    return {f"alpha{j}": alpha for j, alpha in enumerate(_INTERCEPTS, 1)} | {"beta": beta, "N": n}


def _design_by_occasion() -> Design:
    estimators = {method: CaptureRecapture(len(_INTERCEPTS), method, by_occasion=True) for method in METHODS}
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
    "high": _design(size=500, occasions=5, mean=None, alpha=0.2, beta=1, error_sd=0.6, about="most animals are seen"),
    "low": _design(size=500, occasions=3, mean=0, alpha=-1, beta=1, error_sd=0.6, about="three in five are seen"),
    "bird": _design(
        size=913,
        occasions=12,
        mean=45.2,
        alpha=-36.34,
        beta=0.72,
        error_sd=0.8,
        about="sparse captures, as in a bird survey",
    ),
    "occasions": _design_by_occasion(),
}
