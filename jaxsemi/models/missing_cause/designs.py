"""The simulation designs of Lu's three chapters. Cause 2 is the cause of interest, and X is a fair coin."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.models.missing_cause.data import MissingCauseData
from jaxsemi.models.missing_cause.estimators import NUISANCE_MODELS, Method, MissingCause
from jaxsemi.study.design import Columns, Design, OnColumns, log, uniforms

Vector = Float[Array, " n"]
_CHANGE = 0.3  # the time at which the effect changes in the design "varying"


def _observe(t2: Vector, t1: Vector, c: Vector) -> tuple[Vector, Vector]:
    """The time and the true status: 0 for censored, else the cause."""
    # Not `time == t2`: XLA may compute t2 twice, and round it differently each time.
    failure = jnp.minimum(t2, t1)
    return jnp.minimum(failure, c), jnp.where(failure > c, 0.0, jnp.where(t2 <= t1, 2.0, 1.0))


def _mask(status: Vector, logit_known: Vector, uniform: Vector) -> Vector:
    return jnp.where((status == 0) | (uniform < jax.nn.sigmoid(logit_known)), status, jnp.nan)


def _lu1(key: PRNGKeyArray, n: int, beta: float, *, psi: tuple[float, ...], weibull: bool) -> Columns:
    u = uniforms(key, 6, n)
    x, a, e = (u[0] < 0.5).astype(float), jax.scipy.special.ndtri(u[1]), -log(u[2])
    if weibull:
        t1 = (0.5 * e * jnp.exp(0.8 + 0.7 * x + 2 * a)) ** 2
    else:
        t1 = 5 * jnp.log1p(0.2 * e * jnp.exp(1 + 0.7 * x + 2 * a))
    c = -jnp.log1p(u[3] * jnp.expm1(-0.01 * 5)) / 0.01  # exponential with rate 0.01, given that it is below 5
    time, status = _observe(-log(u[4]) * jnp.exp(-beta * x), t1, c)
    logit_missing = psi[0] + psi[1] * time + psi[2] * x + psi[3] * a
    return {"time": time, "cause": _mask(status, -logit_missing, u[5]), "x": x, "a": a}


def _lu2(key: PRNGKeyArray, n: int, beta: float, *, psi: tuple[float, ...], gamma: float) -> Columns:
    u = uniforms(key, 5, n)
    x, e = (u[0] < 0.5).astype(float), -log(u[1:4])
    time, status = _observe(e[0] * jnp.exp(-beta * x) / 0.8, e[1] * jnp.exp(-gamma * x), e[2] / 0.4)
    return {"time": time, "cause": _mask(status, psi[0] + psi[1] * time + psi[2] * x, u[4]), "x": x}


def _by_cause(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """As `_lu2`, but the odds of an unknown cause are e times as high for the cause of interest."""
    u = uniforms(key, 5, n)
    x, e = (u[0] < 0.5).astype(float), -log(u[1:4])
    time, status = _observe(e[0] * jnp.exp(-beta * x) / 0.8, e[1] * jnp.exp(0.5 * x), e[2] / 0.4)
    return {"time": time, "cause": _mask(status, 2 - 2 * x - (status == 2), u[4]), "x": x}


def _fading(key: PRNGKeyArray, n: int, beta: float, theta: float) -> Columns:
    """The log hazard ratio of interest is β at first, and β + θ later."""
    u = uniforms(key, 5, n)
    x, e = (u[0] < 0.5).astype(float), -log(u[1:4])
    early = e[0] * jnp.exp(-beta * x) / 0.8
    t2 = jnp.where(early <= _CHANGE, early, _CHANGE + (early - _CHANGE) * jnp.exp(-theta * x))
    time, status = _observe(t2, e[1] * jnp.exp(0.5 * x), e[2] / 0.4)
    return {"time": time, "cause": _mask(status, 0.5 + time, u[4]), "x": x}


def _own_risks(key: PRNGKeyArray, n: int, beta: float) -> Columns:
    """The other cause depends on `a` alone, which is related to x."""
    u = uniforms(key, 6, n)
    x, e = (u[0] < 0.5).astype(float), -log(u[1:4])
    a = x + jax.scipy.special.ndtri(u[5])
    time, status = _observe(e[0] * jnp.exp(-beta * x) / 0.8, e[1] * jnp.exp(0.5 - a), e[2] / 0.4)
    return {"time": time, "cause": _mask(status, 0.5 + time, u[4]), "x": x, "a": a}


def _lu3(key: PRNGKeyArray, n: int, beta: float, *, correct: str) -> Columns:
    u = uniforms(key, 6, n)
    x, e = (u[0] < 0.5).astype(float), -log(u[1:5])
    if correct == "pi":
        t1 = jnp.exp((log(1.4 * e[1]) - 0.2 * x) / 1.4)
    else:
        t1 = 2 * jnp.log1p(0.5 * e[1] * jnp.exp(0.5 * x))
    time, status = _observe(e[0] * jnp.exp(-beta * x), t1, e[2] / 0.3)
    a = e[3] / (1 + status)
    logit_known = 1 + (time if correct == "pi" else jnp.sqrt(time)) - 2 * x + a
    return {"time": time, "cause": _mask(status, logit_known, u[5]), "x": x, "a": a}


def _arrays(columns: Columns, intercept_only: str | None) -> MissingCauseData:
    time, cause = columns["time"], columns["cause"]
    w = jnp.stack([jnp.ones_like(time), *(columns[name] for name in ("time", "x", "a") if name in columns)], axis=1)
    pi_terms, rho_terms = {None: (w, None), "pi": (w[:, :1], w), "rho": (w, w[:, :1])}[intercept_only]
    return MissingCauseData(time, cause != 0, ~jnp.isnan(cause), cause == 2, columns["x"][:, None], pi_terms, rho_terms)


def _varying_arrays(columns: Columns) -> MissingCauseData:
    data, x, g = _arrays(columns, None), columns["x"], (columns["time"] > _CHANGE).astype(float)
    return data._replace(
        x=jnp.column_stack([x, x]),
        time_factors=g[:, None],
        missing_terms=jnp.column_stack([jnp.asarray(data.missing_terms), g, x * g]),
        ratio_terms=jnp.column_stack([jnp.ones_like(g), g]),
    )


def _competing_arrays(columns: Columns) -> MissingCauseData:
    return _arrays(columns, None)._replace(competing_x=columns["a"][:, None])


def _truth(beta: float) -> dict[str, float]:
    return {"beta": beta}


def _with_trend(beta: float, theta: float) -> dict[str, float]:
    return {"beta": beta, "theta": theta}


def _design(generate: Callable[..., Columns], beta: float, about: str, intercept_only: str | None = None) -> Design:
    arrays = partial(_arrays, intercept_only=intercept_only)
    methods: dict[str, MissingCause] = {method: MissingCause(method) for method in NUISANCE_MODELS}
    methods |= {f"mi-{count}": MissingCause("mi", imputations=count) for count in (1, 10)}
    estimators = {name: OnColumns(method, arrays) for name, method in methods.items()}
    return Design(
        generate,
        _truth,
        n=500,
        parameters={"beta": beta},
        estimators=estimators,
        defaults=("cc", "ipwcc", "ipwdr"),
        description=about,
    )


def _not_at_random() -> Design:
    plain, arrays = (
        _design(_by_cause, 0.5, "causes missing not at random, with a shift of 1"),
        partial(_arrays, intercept_only=None),
    )
    shifted = {
        f"{method}-shifted": OnColumns(MissingCause(method, shift=1.0), arrays) for method in ("ipwdr", "ipwle", "mi")
    }
    return dataclasses.replace(plain, estimators={**plain.estimators, **shifted}, defaults=("ipwdr", "ipwdr-shifted"))


def _of_methods(methods: Iterable[Method], arrays: Callable[[Columns], MissingCauseData]) -> dict[str, OnColumns]:
    return {method: OnColumns(MissingCause(method), arrays) for method in methods}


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
    "not-at-random": _not_at_random(),
    "varying": Design(
        _fading,
        _with_trend,
        n=1000,
        parameters={"beta": 0.5, "theta": -0.5},
        estimators=_of_methods(NUISANCE_MODELS, _varying_arrays),
        defaults=("ipwdr",),
        description="a log hazard ratio of beta, and of beta + theta after t = 0.3",
    ),
    "competing": Design(
        _own_risks,
        _truth,
        n=500,
        parameters={"beta": 0.5},
        estimators=_of_methods(("epl", "gr"), _competing_arrays),
        description="the other cause has a covariate of its own",
    ),
}
