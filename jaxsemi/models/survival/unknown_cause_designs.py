"""Three competing causes, of which some are not recorded."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import PRNGKeyArray

from jaxsemi.models.survival.unknown_causes import UNKNOWN, DoublyRobustIncidence, UnknownCauseData
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

_HAZARDS = np.array([0.5, 0.3, 0.2])
_CENSORING_RATE = 0.4
_READ_AT = 1.0


def _three_causes(key: PRNGKeyArray, n: int) -> Columns:
    """A is a normal sign of the cause, so both models are right in time and A. The arm has no effect on any hazard."""
    u = uniforms(key, 6, n)
    failure = -log(u[0]) / _HAZARDS.sum()
    censoring = -log(u[1]) / _CENSORING_RATE
    time = jnp.minimum(failure, censoring)
    cause = 1.0 + jnp.sum(u[2][:, None] > np.cumsum(_HAZARDS / _HAZARDS.sum())[None, :-1], axis=1)
    a = cause - 2 + ndtri(u[3])
    arm = (u[4] < 0.5).astype(float)
    is_known = u[5] < jax.nn.sigmoid(0.5 + 0.5 * time - 0.7 * a)
    recorded = jnp.where(failure > censoring, 0, jnp.where(is_known, cause, jnp.nan))
    return {"time": time, "cause": recorded, "arm": arm, "a": a}


def _arrays(columns: Columns, missing_terms: int, cause_terms: int) -> UnknownCauseData:
    """Each model has the first so many of the terms 1, time and A."""
    time = columns["time"]
    event = jnp.nan_to_num(columns["cause"], nan=UNKNOWN).astype(int)
    terms = jnp.column_stack([jnp.ones_like(time), time, columns["a"]])
    return UnknownCauseData(time, event, terms[:, :missing_terms], terms[:, :cause_terms])


def _with_terms(missing_terms: int, cause_terms: int) -> OnColumns:
    estimator = DoublyRobustIncidence(np.array([_READ_AT]), len(_HAZARDS))
    return OnColumns(estimator, partial(_arrays, missing_terms=missing_terms, cause_terms=cause_terms))


_INCIDENCES = -np.expm1(-_HAZARDS.sum() * _READ_AT) * _HAZARDS / _HAZARDS.sum()

DESIGNS = {
    "unknown-causes": Design(
        _three_causes,
        {f"cause {number}": float(risk) for number, risk in enumerate(_INCIDENCES, 1)},
        n=500,
        estimators={
            "both-right": _with_terms(3, 3),
            "wrong-cause-model": _with_terms(3, 1),
            "wrong-missing-model": _with_terms(1, 3),
            "both-wrong": _with_terms(1, 1),
        },
        description="the incidence of three causes by t = 1, with some causes unknown",
    )
}
