"""A trial whose treatment effect fades."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsemi.models.survival.estimators import Cox, SurvivalData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms


def _fading(key: PRNGKeyArray, n: int, beta: float, theta: float) -> Columns:
    """The hazard is exp{arm (β + θ log t)}, which is Weibull's."""
    u = uniforms(key, 3, n)
    arm, e = (u[0] < 0.5).astype(float), -log(u[1:])
    shape = 1 + theta * arm
    failure, censoring = (shape * e[0] * jnp.exp(-beta * arm)) ** (1 / shape), e[1] / 0.4
    return {"time": jnp.minimum(failure, censoring), "event": (failure <= censoring).astype(float), "arm": arm}


def _arrays(columns: Columns) -> SurvivalData:
    time, arm = columns["time"], columns["arm"]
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
