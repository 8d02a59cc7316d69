"""A trial whose treatment effect fades, and an observational study with a confounder."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsemi.hazards.standardised import StandardisedHazardData, StandardisedSurvival
from jaxsemi.models.survival import noisy_designs, unknown_cause_designs
from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.study.design import Columns, Design, OnColumns, log, mean_over_uniform, uniforms

_CENSORING_RATE = 0.4
_CONFOUNDING = 0.8  # the slope in x of the log odds of treatment, and of the log hazard
_STANDARDISED_AT = 1.0


def _fading(key: PRNGKeyArray, n: int, beta: float, theta: float) -> Columns:
    """The hazard is exp{arm (β + θ log t)}, which is Weibull's."""
    u = uniforms(key, 3, n)
    arm = (u[0] < 0.5).astype(float)
    exponential = -log(u[1:])
    shape = 1 + theta * arm
    failure = (shape * exponential[0] * jnp.exp(-beta * arm)) ** (1 / shape)
    censoring = exponential[1] / _CENSORING_RATE
    return {"time": jnp.minimum(failure, censoring), "event": (failure <= censoring).astype(float), "arm": arm}


def _arrays(columns: Columns) -> SurvivalData:
    time = columns["time"]
    arm = columns["arm"]
    return SurvivalData(time, columns["event"], jnp.column_stack([arm, arm]), time_factors=log(time)[:, None])


def _truth(beta: float, theta: float) -> dict[str, float]:
    return {"beta": beta, "theta": theta}


def _hazard(shift: Float[ArrayLike, "*n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.exp(shift + _CONFOUNDING * x)


def _confounded(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """x is uniform on (−2, 2), and raises both the chance of treatment and a constant hazard."""
    u = uniforms(key, 4, n)
    x = 4 * u[0] - 2
    treated = (u[1] < jax.nn.sigmoid(_CONFOUNDING * x)).astype(float)
    exponential = -log(u[2:])
    failure = exponential[0] / _hazard(beta * treated, x)
    censoring = exponential[1] / _CENSORING_RATE
    event = (failure <= censoring).astype(float)
    return {"time": jnp.minimum(failure, censoring), "event": event, "treated": treated, "x": x}


def _standardised_arrays(columns: Columns) -> StandardisedHazardData:
    terms = jnp.column_stack([columns["treated"], columns["x"]])
    as_set = jnp.stack([terms.at[:, 0].set(0), terms.at[:, 0].set(1)], axis=1)
    return StandardisedHazardData(SurvivalData(columns["time"], columns["event"], terms), as_set)


def _standardised_truth(beta: float) -> dict[str, Float[Array, ""]]:
    def survival(shift: float, x: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.exp(-_STANDARDISED_AT * _hazard(shift, x))

    return {
        "untreated": mean_over_uniform(partial(survival, 0.0), -2, 2),
        "treated": mean_over_uniform(partial(survival, beta), -2, 2),
    }


_STANDARDISED = StandardisedSurvival(Cox("breslow"), np.full(2, _STANDARDISED_AT), np.arange(2))

DESIGNS = {
    "varying": Design(
        _fading,
        _truth,
        n=1000,
        parameters={"beta": -0.4, "theta": 0.3},
        estimators={"cox": OnColumns(Cox("breslow"), _arrays)},
        description="a log hazard ratio of beta + theta log t",
    ),
    "standardised": Design(
        _confounded,
        _standardised_truth,
        n=500,
        parameters={"beta": -0.5},
        estimators={"cox": OnColumns(_STANDARDISED, _standardised_arrays)},
        description="survival to t = 1 if no one, and if everyone, were treated",
    ),
    **noisy_designs.DESIGNS,
    **unknown_cause_designs.DESIGNS,
}
