"""The simulation designs of Lu's sections 1.5, 2.4 and 3.8, and four that exercise options which Lu does not have.

In all of them X is a fair coin. T2 is the time to the cause of interest, with log hazard ratio β; T1 is the time to the
other cause; and C is the time to censoring. A is an auxiliary variable.
"""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.hazards.standardised import StandardisedHazardData
from jaxsemi.models.missing_cause import subdistribution_designs
from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import NUISANCE_MODELS, Method, MissingCause
from jaxsemi.models.missing_cause.standardised import StandardisedIncidence
from jaxsemi.study.design import Columns, Design, OnColumns, log, mean_over_uniform, uniforms

Vector = Float[Array, " n"]
LogisticModel = Literal["pi", "rho"]
_CHANGE_TIME = 0.3  # when the effect changes in the design "varying"
_STANDARDISED_AT = 1.0  # the time of the incidence in the design "standardised"


def _coin(uniform: Vector) -> Vector:
    return (uniform < 0.5).astype(float)


def _observe(t2: Vector, t1: Vector, c: Vector) -> tuple[Vector, Vector]:
    """The observed time, and the true status: 0 if censored, and otherwise the cause."""
    # The cause is not found by `time == t2`, since XLA may compute t2 twice and round it differently each time.
    failure_time = jnp.minimum(t2, t1)
    cause = jnp.where(t2 <= t1, 2.0, 1.0)
    return jnp.minimum(failure_time, c), jnp.where(failure_time > c, 0.0, cause)


def _hide_causes(status: Vector, logit_known: Vector, uniform: Vector) -> Vector:
    """The status as it is recorded, with NaN for the failures whose cause is lost."""
    known = (status == 0) | (uniform < jax.nn.sigmoid(logit_known))
    return jnp.where(known, status, jnp.nan)


def _lu1(key: PRNGKeyArray, n: int, beta: float, *, psi: tuple[float, ...], weibull: bool) -> Columns:
    """Section 1.5. The log odds of an unknown cause are ψ'(1, T, X, A), and T1 is Gompertz or Weibull."""
    u = uniforms(key, 6, n)
    x = _coin(u[0])
    a = ndtri(u[1])
    exponential = -log(u[2])
    if weibull:
        t1 = (0.5 * exponential * jnp.exp(0.8 + 0.7 * x + 2 * a)) ** 2
    else:
        t1 = 5 * jnp.log1p(0.2 * exponential * jnp.exp(1 + 0.7 * x + 2 * a))
    c = -jnp.log1p(u[3] * jnp.expm1(-0.01 * 5)) / 0.01  # exponential with rate 0.01, given that it is below 5
    t2 = -log(u[4]) * jnp.exp(-beta * x)
    time, status = _observe(t2, t1, c)
    logit_unknown = psi[0] + psi[1] * time + psi[2] * x + psi[3] * a
    return {"time": time, "cause": _hide_causes(status, -logit_unknown, u[5]), "x": x, "a": a}


def _exponential_times(u: Float[Array, "3 n"], log_risk_2: Vector, log_risk_1: Vector) -> tuple[Vector, Vector, Vector]:
    """T2, T1 and C of section 2.4, whose baseline rates are 0.8, 1 and 0.4."""
    exponentials = -log(u)
    t2 = exponentials[0] * jnp.exp(-log_risk_2) / 0.8
    t1 = exponentials[1] * jnp.exp(-log_risk_1)
    c = exponentials[2] / 0.4
    return t2, t1, c


def _lu2(key: PRNGKeyArray, n: int, beta: float, *, psi: tuple[float, ...], gamma: float) -> Columns:
    """Section 2.4. The log odds of a known cause are ψ'(1, T, X), and T1 has the log hazard ratio γ."""
    u = uniforms(key, 5, n)
    x = _coin(u[0])
    t2, t1, c = _exponential_times(u[1:4], beta * x, gamma * x)
    time, status = _observe(t2, t1, c)
    logit_known = psi[0] + psi[1] * time + psi[2] * x
    return {"time": time, "cause": _hide_causes(status, logit_known, u[4]), "x": x}


def _lu3(key: PRNGKeyArray, n: int, beta: float, *, correct: LogisticModel) -> Columns:
    """Section 3.8. Of the two logistic models in (1, T, X, A), only the `correct` one holds."""
    u = uniforms(key, 6, n)
    x = _coin(u[0])
    exponentials = -log(u[1:5])
    t2 = exponentials[0] * jnp.exp(-beta * x)
    if correct == "pi":
        t1 = jnp.exp((log(1.4 * exponentials[1]) - 0.2 * x) / 1.4)
    else:
        t1 = 2 * jnp.log1p(0.5 * exponentials[1] * jnp.exp(0.5 * x))
    c = exponentials[2] / 0.3
    time, status = _observe(t2, t1, c)
    a = exponentials[3] / (1 + status)
    time_effect = time if correct == "pi" else jnp.sqrt(time)
    logit_known = 1 + time_effect - 2 * x + a
    return {"time": time, "cause": _hide_causes(status, logit_known, u[5]), "x": x, "a": a}


def _missing_by_cause(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """As `_lu2`, but the log odds of an unknown cause are higher by 1 for the cause of interest."""
    u = uniforms(key, 5, n)
    x = _coin(u[0])
    t2, t1, c = _exponential_times(u[1:4], beta * x, -0.5 * x)
    time, status = _observe(t2, t1, c)
    logit_known = 2 - 2 * x - (status == 2)
    return {"time": time, "cause": _hide_causes(status, logit_known, u[4]), "x": x}


def _changing_effect(key: PRNGKeyArray, n: int, beta: float, theta: float) -> Columns:
    """As `_lu2`, but the log hazard ratio of interest is β at first, and β + θ later."""
    u = uniforms(key, 5, n)
    x = _coin(u[0])
    unchanged_t2, t1, c = _exponential_times(u[1:4], beta * x, -0.5 * x)
    changed_t2 = _CHANGE_TIME + (unchanged_t2 - _CHANGE_TIME) * jnp.exp(-theta * x)
    t2 = jnp.where(unchanged_t2 <= _CHANGE_TIME, unchanged_t2, changed_t2)
    time, status = _observe(t2, t1, c)
    return {"time": time, "cause": _hide_causes(status, 0.5 + time, u[4]), "x": x}


def _separate_covariates(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """As `_lu2`, but the other cause depends on A alone, which is related to X."""
    u = uniforms(key, 6, n)
    x = _coin(u[0])
    a = x + ndtri(u[5])
    t2, t1, c = _exponential_times(u[1:4], beta * x, a - 0.5)
    time, status = _observe(t2, t1, c)
    return {"time": time, "cause": _hide_causes(status, 0.5 + time, u[4]), "x": x, "a": a}


def _with_a_risk_factor(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """As `_lu2`, but A is uniform on (−1, 1), and has the log hazard ratios 1 and −0.5."""
    u = uniforms(key, 6, n)
    x = _coin(u[0])
    a = 2 * u[5] - 1
    t2, t1, c = _exponential_times(u[1:4], beta * x + a, -0.5 * a)
    time, status = _observe(t2, t1, c)
    return {"time": time, "cause": _hide_causes(status, 0.5 + time, u[4]), "x": x, "a": a}


def _arrays(columns: Columns, intercept_only: LogisticModel | None = None) -> MissingCauseData:
    """Both logistic models have the terms W = (1, T, X, A), unless one is to have an intercept only."""
    time = columns["time"]
    cause = columns["cause"]
    predictors = [columns[name] for name in ("time", "x", "a") if name in columns]
    w = jnp.stack([jnp.ones_like(time), *predictors], axis=1)
    data = MissingCauseData(
        time, failed=cause != 0, known=~jnp.isnan(cause), of_interest=cause == 2, x=columns["x"][:, None]
    )
    if intercept_only == "pi":
        return data._replace(missing_terms=w[:, :1], cause_terms=w)
    if intercept_only == "rho":
        return data._replace(missing_terms=w, cause_terms=w[:, :1])
    return data._replace(missing_terms=w)


def _varying_arrays(columns: Columns) -> MissingCauseData:
    data = _arrays(columns)
    x = columns["x"]
    late = (columns["time"] > _CHANGE_TIME).astype(float)
    return data._replace(
        x=jnp.column_stack([x, x]),
        time_factors=late[:, None],
        missing_terms=jnp.column_stack([jnp.asarray(data.missing_terms), late, x * late]),
        ratio_terms=jnp.column_stack([jnp.ones_like(late), late]),
    )


def _competing_arrays(columns: Columns) -> MissingCauseData:
    return _arrays(columns)._replace(competing_x=columns["a"][:, None])


def _standardised_arrays(columns: Columns) -> StandardisedHazardData:
    terms = jnp.column_stack([columns["x"], columns["a"]])
    as_set = jnp.stack([terms.at[:, 0].set(0), terms.at[:, 0].set(1)], axis=1)
    return StandardisedHazardData(_arrays(columns)._replace(x=terms), as_set)


def _standardised_truth(beta: float) -> dict[str, Float[Array, ""]]:
    def incidence(shift: float, a: Vector) -> Vector:
        own = 0.8 * jnp.exp(shift + a)
        total = own + jnp.exp(-0.5 * a)
        return -own / total * jnp.expm1(-total * _STANDARDISED_AT)

    return {
        "untreated": mean_over_uniform(partial(incidence, 0.0), -1, 1),
        "treated": mean_over_uniform(partial(incidence, beta), -1, 1),
    }


def _truth(beta: float) -> dict[str, float]:
    return {"beta": beta}


def _varying_truth(beta: float, theta: float) -> dict[str, float]:
    return {"beta": beta, "theta": theta}


def _estimators(methods: Iterable[Method], arrays: Callable[[Columns], MissingCauseData]) -> dict[str, OnColumns]:
    return {method: OnColumns(MissingCause(method), arrays) for method in methods}


def _design(
    generate: Callable[..., Columns], beta: float, description: str, intercept_only: LogisticModel | None = None
) -> Design:
    arrays = partial(_arrays, intercept_only=intercept_only)
    estimators = _estimators(NUISANCE_MODELS, arrays)
    for imputations in (1, 10):
        estimators[f"mi-{imputations}"] = OnColumns(MissingCause("mi", imputations=imputations), arrays)
    return Design(
        generate,
        _truth,
        n=500,
        parameters={"beta": beta},
        estimators=estimators,
        defaults=("cc", "ipwcc", "ipwdr"),
        description=description,
    )


def _not_at_random_design() -> Design:
    design = _design(_missing_by_cause, 0.5, "causes missing not at random, with a shift of 1")
    estimators = dict(design.estimators)
    for method in ("ipwdr", "ipwle", "mi"):
        estimators[f"{method}-shifted"] = OnColumns(MissingCause(method, shift=1.0), _arrays)
    return dataclasses.replace(design, estimators=estimators, defaults=("ipwdr", "ipwdr-shifted"))


_STANDARDISED = StandardisedIncidence(MissingCause("ipwdr"), np.full(2, _STANDARDISED_AT), np.arange(2))

DESIGNS = {
    "lu1-mcar": _design(partial(_lu1, psi=(-1, 0, 0, 0), weibull=False), -0.2, "causes missing completely at random"),
    "lu1-mar1": _design(partial(_lu1, psi=(-1, 1, -3, 2), weibull=False), -0.2, "missing by time, arm and auxiliary"),
    "lu1-mar2": _design(partial(_lu1, psi=(-1, 2, -3, 2), weibull=False), -0.2, "as mar1, more strongly by time"),
    "lu1-weibull": _design(partial(_lu1, psi=(-1, 2, -3, 2), weibull=True), -0.2, "as mar2, with a wrong cause model"),
    "lu2-mcar": _design(partial(_lu2, psi=(1, 0, 0), gamma=0.9), 0.5, "proportional baselines; missing at random"),
    "lu2-time": _design(partial(_lu2, psi=(5, -8, 0), gamma=0.9), 0.5, "proportional baselines; missing by time"),
    "lu2-time-x": _design(partial(_lu2, psi=(1, 1, -1.5), gamma=-0.5), 0.5, "as lu2-time, missing by arm too"),
    "lu3-pi-good": _design(partial(_lu3, correct="pi"), 0.4, "right missingness model, close cause model"),
    "lu3-pi-poor": _design(partial(_lu3, correct="pi"), 0.4, "right missingness model, constant cause model", "rho"),
    "lu3-rho-good": _design(partial(_lu3, correct="rho"), 0.4, "right cause model, close missingness model"),
    "lu3-rho-poor": _design(partial(_lu3, correct="rho"), 0.4, "right cause model, constant missingness model", "pi"),
    "not-at-random": _not_at_random_design(),
    "varying": Design(
        _changing_effect,
        _varying_truth,
        n=1000,
        parameters={"beta": 0.5, "theta": -0.5},
        estimators=_estimators(NUISANCE_MODELS, _varying_arrays),
        defaults=("ipwdr",),
        description="a log hazard ratio of beta, and of beta + theta after t = 0.3",
    ),
    "competing": Design(
        _separate_covariates,
        _truth,
        n=500,
        parameters={"beta": 0.5},
        estimators=_estimators(("epl", "gr"), _competing_arrays),
        description="the other cause has a covariate of its own",
    ),
    "standardised": Design(
        _with_a_risk_factor,
        _standardised_truth,
        n=500,
        parameters={"beta": 0.5},
        estimators={"ipwdr": OnColumns(_STANDARDISED, _standardised_arrays)},
        description="the incidence by t = 1 if X were 0, and if it were 1, for everyone",
    ),
    **subdistribution_designs.DESIGNS,
}
