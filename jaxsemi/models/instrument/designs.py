"""Regression with one instrument S ~ N(0, 1), for which m = 1 + S; and with two mismeasured covariates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.aliases import Options
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData
from jaxsemi.study.design import Columns, Design, OnColumns

_ARM_SLOPES, _ARM_LEVELS = np.array([-0.5, 0.6, -0.4, 0.3]), np.array([1, -1, 0.5, -0.5])
"""Differences for three arms, then the reference arm's own value."""


def _outcome(index: Array, normal: Array, link: str) -> Array:
    below = normal < index if link == "probit" else jax.scipy.special.ndtr(normal) < jax.nn.sigmoid(index)
    return below.astype(float)


def _generate(
    key: PRNGKeyArray, n: int, beta: Array, gamma: Array, error_variance: Array, *, law: str, link: str
) -> Columns:
    s, z, e, u, threshold, *more = jax.random.normal(key, ({"normal": 5, "skew": 6, "t5": 10}[law], n))
    if law == "t5":
        epsilon = e / jnp.sqrt(sum(each**2 for each in more) / 5) * jnp.sqrt(jnp.abs(s) / 3)
    else:
        epsilon = (e if law == "normal" else (e**2 + more[0] ** 2) / 2 - 1) * jnp.abs(s) / 2**0.5
    x = 1 + s + epsilon
    return {"y": _outcome(beta * x + gamma * z, threshold, link), "w": x + jnp.sqrt(error_variance) * u, "z": z, "s": s}


def _arm_terms(arm: Array) -> Float[Array, "n 4"]:
    return jnp.column_stack([arm[:, None] == jnp.arange(1, 4), jnp.ones(len(arm))])


def _generate_arms(key: PRNGKeyArray, n: int) -> Columns:
    s, coin, other_coin, e, u, threshold = jax.random.normal(key, (6, n))
    arm, x = 2 * (coin > 0) + (other_coin > 0), 1 + s + e * jnp.abs(s) / 8**0.5
    index = x * (_arm_terms(arm) @ _ARM_SLOPES) + _arm_terms(arm) @ _ARM_LEVELS
    return {"y": _outcome(index, threshold, "logit"), "w": x + 0.4**0.5 * u, "arm": arm, "s": s}


def _arrays(columns: Columns) -> InstrumentData:
    ones = jnp.ones_like(columns["s"])[:, None]
    error_free, slopes = (_arm_terms(columns["arm"]),) * 2 if "arm" in columns else (columns["z"][:, None], ones)
    at_zero, per_x = jnp.hstack([0 * slopes, error_free]), jnp.hstack([slopes, 0 * error_free])
    return InstrumentData(columns["y"], columns["w"], at_zero, per_x, jnp.column_stack([ones, columns["s"]]))


class _Named(Estimator):
    """The outcome model under the table's names, or the first stage alone."""

    inner: Instrumental
    names: tuple[str, ...] | None

    def estimate(self, data: InstrumentData, weights: Float[Array, " n"]) -> Estimate:
        if self.names is None:
            alpha = self.inner.fit_first_stage(data, weights / weights.sum()).alpha[0]
            return Estimate({"alpha1": alpha[0], "alpha2": alpha[1]})
        result = self.inner.estimate(data, weights)
        return Estimate(dict(zip(self.names, result.params, strict=True)), result.status)


def _estimators(link: Any, names: tuple[str, ...]) -> dict[str, OnColumns]:
    stages: Options = {
        "known": {"first_stage_coefficients": np.ones(2)},
        "ols": {},
        "wls": {"first_stage_method": "wls"},
    }
    methods: Options = {"semi": "working"} | ({"adjusted": "adjusted"} if link == "logit" else {})
    fits = {method: _Named(Instrumental(link, method), names) for method in methods.values()}
    for stage, settings in stages.items():
        fits |= {
            f"{label}-{stage}": _Named(Instrumental(link, method, **settings), names)
            for label, method in methods.items()
        }
    fits |= {stage: _Named(Instrumental(link, **stages[stage]), None) for stage in ("ols", "wls")}
    return {name: OnColumns(fit, _arrays) for name, fit in fits.items()}


def _truth(beta: float, gamma: float, error_variance: float) -> dict[str, float]:
    return {"beta": beta, "gamma": gamma, "alpha1": 1, "alpha2": 1}


def _design(law: str, link: str, error_variance: float = 0.6) -> Design:
    return Design(
        partial(_generate, law=law, link=link),
        _truth,
        n=1000,
        parameters={"beta": 0.3, "gamma": 0.5, "error_variance": error_variance},
        estimators=_estimators(link, ("beta", "gamma")),
        defaults=("working", "adjusted") if link == "logit" else ("working",),
        description=f"{link}, no intercept; {law} first-stage noise; error variance {error_variance}",
    )


def _generate_two(key: PRNGKeyArray, n: int, beta_a: Array, beta_b: Array, overlap: Array, *, link: str) -> Columns:
    """Each instrument moves one covariate, and `overlap` times as much the other. ε and U have correlated parts."""
    normal_key, count_key = jax.random.split(key)
    s1, s2, z, e1, e2, u1, u2, threshold = jax.random.normal(normal_key, (8, n))
    a = s1 + overlap * s2 + 0.3 * z + 0.6 * e1
    b = overlap * s1 + s2 + 0.3 * e1 + 0.5 * e2
    index = 0.2 + beta_a * a + beta_b * b + 0.5 * z
    if link == "log":
        y = jax.random.poisson(count_key, jnp.exp(index)).astype(float)
    else:
        y = index + threshold if link == "identity" else _outcome(index, threshold, link)
    return {"y": y, "a": a + 0.6 * u1, "b": b + 0.2 * u1 + 0.5 * u2, "z": z, "s1": s1, "s2": s2}


def _arrays_of_two(columns: Columns) -> InstrumentData:
    y, z = columns["y"], columns["z"]
    at_zero = jnp.column_stack([jnp.ones_like(z), 0 * z, 0 * z, z])
    per_x = jnp.broadcast_to(jnp.eye(4)[1:3], (len(y), 2, 4))
    first_stage = jnp.column_stack([jnp.ones_like(z), columns["s1"], columns["s2"], z])
    return InstrumentData(y, jnp.column_stack([columns["a"], columns["b"]]), at_zero, per_x, first_stage)


def _truth_of_two(beta_a: float, beta_b: float, overlap: float, *, link: str) -> dict[str, float]:
    error_variance = (0.6 * beta_a + 0.2 * beta_b) ** 2 + (0.5 * beta_b) ** 2
    shift = error_variance / 2 if link == "log" else 0  # which that link's intercept absorbs
    return {"intercept": 0.2 + shift, "beta_a": beta_a, "beta_b": beta_b, "gamma": 0.5}


def _design_of_two(link: Any) -> Design:
    methods: Any = ("adjusted", "working") if link == "logit" else ("auto",)
    fits = [Instrumental(link, method) for method in methods]
    return Design(
        partial(_generate_two, link=link),
        partial(_truth_of_two, link=link),
        n=5000,
        parameters={"beta_a": 0.8, "beta_b": -0.6, "overlap": 0.4},
        estimators={fit.chosen: OnColumns(fit, _arrays_of_two) for fit in fits},
        description=f"{link}; two mismeasured covariates, with correlated errors, and two instruments",
    )


_ARM_NAMES = tuple(f"{stem}{k}" for stem in ("beta", "betac") for k in range(1, 5))
DESIGNS = {
    "normal": _design("normal", "logit"),
    "t5": _design("t5", "logit"),
    "skew": _design("skew", "logit"),
    "normal-probit": _design("normal", "probit"),
    "t5-probit": _design("t5", "probit"),
    "noisy": _design("normal", "logit", 8),
    "arms": Design(
        _generate_arms,
        dict(zip(_ARM_NAMES, [*_ARM_SLOPES, *_ARM_LEVELS], strict=True)) | {"alpha1": 1, "alpha2": 1},
        n=1000,
        estimators=_estimators("logit", _ARM_NAMES),
        defaults=("working", "adjusted"),
        description="logit; the slope differs between four arms",
    ),
    "two": _design_of_two("logit"),
    **{f"two-{link}": _design_of_two(link) for link in ("probit", "identity", "log")},
}
