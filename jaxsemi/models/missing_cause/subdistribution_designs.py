"""Fine and Gray's design, with some causes hidden."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from jaxsemi.models.missing_cause.subdistribution import FineGray, FineGrayData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

_EVENTUAL_RISK = 0.4  # of cause 1, when both covariates are 0
_LATEST_CENSORING = 3


def _subdistribution(key: PRNGKeyArray, n: int, arm: float, x: float) -> Columns:
    """Cause 1 has the incidence 1 − {1 − 0.4(1 − exp(−t))}^r, where log r is linear in the covariates.

    Whether a cause is recorded follows a logistic model in time, the arm and A, which is a noisy sign of the cause.
    """
    u = uniforms(key, 7, n)
    columns = {"arm": (u[0] < 0.5).astype(float), "x": ndtri(u[1])}
    r = jnp.exp(arm * columns["arm"] + x * columns["x"])
    is_first_cause = u[2] < 1 - (1 - _EVENTUAL_RISK) ** r
    # Given cause 1, u[2] is uniform up to its eventual risk, so the time is where the incidence reaches u[2].
    reached = jnp.where(is_first_cause, 1 - (1 - u[2]) ** (1 / r), 0)
    first_cause_time = -jnp.log1p(-reached / _EVENTUAL_RISK)
    other_time = -log(u[3]) * jnp.exp(0.5 * columns["x"])
    failure = jnp.where(is_first_cause, first_cause_time, other_time)
    censoring = _LATEST_CENSORING * u[4]

    time = jnp.minimum(failure, censoring)
    true_cause = jnp.where(failure > censoring, 0.0, jnp.where(is_first_cause, 1.0, 2.0))
    a = (true_cause == 1) + ndtri(u[5])
    known = (true_cause == 0) | (u[6] < jax.nn.sigmoid(1 + 0.5 * time - columns["arm"] + 0.5 * a))
    return columns | {"time": time, "cause": jnp.where(known, true_cause, jnp.nan), "true_cause": true_cause, "a": a}


def _arrays(columns: Columns, cause: str) -> FineGrayData:
    x = jnp.column_stack([columns["arm"], columns["x"]])
    return FineGrayData(columns["time"], columns[cause] != 0, columns[cause] == 1, x)


def _with_unknown_causes(columns: Columns) -> FineGrayData:
    data = _arrays(columns, "cause")
    terms = jnp.column_stack([jnp.ones_like(data.time), data.time, data.x, columns["a"]])
    return data._replace(known=~jnp.isnan(columns["cause"]), missing_terms=terms)


def _truth(arm: float, x: float) -> dict[str, float]:
    return {"arm": arm, "x": x}


DESIGNS = {
    "fine-gray": Design(
        _subdistribution,
        _truth,
        n=500,
        parameters={"arm": -0.5, "x": 0.4},
        estimators={
            "all-known": OnColumns(FineGray(), partial(_arrays, cause="true_cause")),
            "doubly-robust": OnColumns(FineGray(), _with_unknown_causes),
            "as-competing": OnColumns(FineGray(), partial(_arrays, cause="cause")),
        },
        description="proportional subdistribution hazards, with some causes unknown",
    )
}
