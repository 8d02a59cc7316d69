"""A trial whose treatment effect fades."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

_CENSORING_RATE = 0.4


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


DESIGNS = {
    "varying": Design(
        _fading,
        _truth,
        n=1000,
        parameters={"beta": -0.4, "theta": 0.3},
        estimators={"cox": OnColumns(Cox("breslow"), _arrays)},
        description="a log hazard ratio of beta + theta log t",
    )
}
