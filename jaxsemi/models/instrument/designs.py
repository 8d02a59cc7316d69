"""The simulation designs of the paper's section 3.3, and some with two mismeasured covariates.

The paper's designs have one instrument S ~ N(0, 1), for which m = 1 + S.
"""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsemi.aliases import Options
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.models.instrument.estimators import Instrumental, InstrumentData, Method
from jaxsemi.models.instrument.working import Link
from jaxsemi.study.design import Columns, Design, OnColumns

Vector = Float[Array, " n"]
NoiseLaw = Literal["normal", "skew", "t5"]

# How many normal draws each law of ε takes, beyond the first.
_FURTHER_DRAWS = {"normal": 0, "skew": 1, "t5": 5}
# In the design "arms": the differences of three arms from the reference arm, and then that arm's own value.
_ARM_SLOPES = np.array([-0.5, 0.6, -0.4, 0.3])
_ARM_LEVELS = np.array([1, -1, 0.5, -0.5])
_ARM_NAMES = ("beta1", "beta2", "beta3", "beta4", "betac1", "betac2", "betac3", "betac4")
_FIRST_STAGE_TRUTH = {"alpha1": 1, "alpha2": 1}


def _binary_outcome(index: Vector, normal: Vector, link: Link) -> Vector:
    """Y, from a standard normal draw."""
    if link == "probit":
        return (normal < index).astype(float)
    return (jax.scipy.special.ndtr(normal) < jax.nn.sigmoid(index)).astype(float)


def _first_stage_noise(law: NoiseLaw, s: Vector, normal: Vector, further: list[Vector]) -> Vector:
    """ε, from standard normal draws. Its variance is 5|S|/9 for "t5", and otherwise S²/2."""
    if law == "t5":
        chi_square = sum(draw**2 for draw in further)
        return normal / jnp.sqrt(chi_square / 5) * jnp.sqrt(jnp.abs(s) / 3)
    # The skewed law is an exponential one, centred.
    standardised = normal if law == "normal" else (normal**2 + further[0] ** 2) / 2 - 1
    return standardised * jnp.abs(s) / 2**0.5


def _generate(
    key: PRNGKeyArray, n: int, beta: Array, gamma: Array, error_variance: Array, *, law: NoiseLaw, link: Link
) -> Columns:
    """Section 3.3.1."""
    s, z, for_epsilon, u, for_y, *further = jax.random.normal(key, (5 + _FURTHER_DRAWS[law], n))
    x = 1 + s + _first_stage_noise(law, s, for_epsilon, further)
    y = _binary_outcome(beta * x + gamma * z, for_y, link)
    return {"y": y, "w": x + jnp.sqrt(error_variance) * u, "z": z, "s": s}


def _arm_terms(arm: Int[Array, " n"]) -> Float[Array, "n 4"]:
    """Indicators of the arms 1, 2 and 3, and then a constant."""
    return jnp.column_stack([arm[:, None] == jnp.arange(1, 4), jnp.ones(len(arm))])


def _generate_arms(key: PRNGKeyArray, n: int) -> Columns:
    """Section 3.3.2: four equally likely arms, each with its own slope and level."""
    s, coin, other_coin, for_epsilon, u, for_y = jax.random.normal(key, (6, n))
    arm = 2 * (coin > 0) + (other_coin > 0)
    x = 1 + s + for_epsilon * jnp.abs(s) / 8**0.5
    terms = _arm_terms(arm)
    index = x * (terms @ _ARM_SLOPES) + terms @ _ARM_LEVELS
    return {"y": _binary_outcome(index, for_y, "logit"), "w": x + 0.4**0.5 * u, "arm": arm, "s": s}


def _arrays(columns: Columns) -> InstrumentData:
    """The terms are those that multiply X, followed by the error-free ones."""
    ones = jnp.ones_like(columns["s"])[:, None]
    if "arm" in columns:
        times_x = _arm_terms(columns["arm"])
        error_free = times_x
    else:
        times_x = ones
        error_free = columns["z"][:, None]
    return InstrumentData(
        y=columns["y"],
        w=columns["w"],
        at_zero=jnp.hstack([0 * times_x, error_free]),
        per_x=jnp.hstack([times_x, 0 * error_free]),
        first_stage=jnp.column_stack([ones, columns["s"]]),
    )


class _Named(Wrapper):
    """The outcome model's coefficients, under the names that they have in the paper's tables."""

    inner: Instrumental
    names: tuple[str, ...]

    def estimate(self, data: InstrumentData, weights: Float[Array, " n"]) -> Estimate:
        result = self.inner.estimate(data, weights)
        return Estimate(dict(zip(self.names, result.params, strict=True)), result.status)


class _FirstStageOnly(Wrapper):
    """The first stage's two coefficients, which the paper's tables also report."""

    inner: Instrumental

    def estimate(self, data: InstrumentData, weights: Float[Array, " n"]) -> Estimate:
        alpha = self.inner.fit_first_stage(data, weights / weights.sum()).alpha[0]
        return Estimate({"alpha1": alpha[0], "alpha2": alpha[1]})


def _estimators(link: Link, names: tuple[str, ...]) -> dict[str, OnColumns]:
    """Each method by its own name; each with each first stage, by the tables' names; and the first stages alone."""
    stages: dict[str, Options] = {
        "known": {"first_stage_coefficients": np.ones(2)},
        "ols": {},
        "wls": {"first_stage_method": "wls"},
    }
    methods_by_label: dict[str, Method] = {"semi": "working"}
    if link == "logit":
        methods_by_label["adjusted"] = "adjusted"

    estimators: dict[str, Wrapper] = {}
    for method in methods_by_label.values():
        estimators[method] = _Named(Instrumental(link, method), names)
    for stage, settings in stages.items():
        for label, method in methods_by_label.items():
            estimators[f"{label}-{stage}"] = _Named(Instrumental(link, method, **settings), names)
    for stage in ("ols", "wls"):
        estimators[stage] = _FirstStageOnly(Instrumental(link, **stages[stage]))
    return {name: OnColumns(estimator, _arrays) for name, estimator in estimators.items()}


def _truth(beta: float, gamma: float, error_variance: float) -> dict[str, float]:
    return {"beta": beta, "gamma": gamma, **_FIRST_STAGE_TRUTH}


def _design(law: NoiseLaw, link: Link, error_variance: float = 0.6) -> Design:
    return Design(
        partial(_generate, law=law, link=link),
        _truth,
        n=1000,
        parameters={"beta": 0.3, "gamma": 0.5, "error_variance": error_variance},
        estimators=_estimators(link, ("beta", "gamma")),
        defaults=("working", "adjusted") if link == "logit" else ("working",),
        description=f"{link}, no intercept; {law} first-stage noise; error variance {error_variance}",
    )


def _generate_two(key: PRNGKeyArray, n: int, beta_a: Array, beta_b: Array, overlap: Array, *, link: Link) -> Columns:
    """Each instrument moves one covariate, and `overlap` times as much the other. ε and U have correlated parts."""
    normal_key, count_key = jax.random.split(key)
    s1, s2, z, e1, e2, u1, u2, for_y = jax.random.normal(normal_key, (8, n))
    a = s1 + overlap * s2 + 0.3 * z + 0.6 * e1
    b = overlap * s1 + s2 + 0.3 * e1 + 0.5 * e2
    index = 0.2 + beta_a * a + beta_b * b + 0.5 * z
    if link == "log":
        y = jax.random.poisson(count_key, jnp.exp(index)).astype(float)
    elif link == "identity":
        y = index + for_y
    else:
        y = _binary_outcome(index, for_y, link)
    return {"y": y, "a": a + 0.6 * u1, "b": b + 0.2 * u1 + 0.5 * u2, "z": z, "s1": s1, "s2": s2}


def _arrays_of_two(columns: Columns) -> InstrumentData:
    """The terms are (1, a, b, z)."""
    z = columns["z"]
    return InstrumentData(
        y=columns["y"],
        w=jnp.column_stack([columns["a"], columns["b"]]),
        at_zero=jnp.column_stack([jnp.ones_like(z), 0 * z, 0 * z, z]),
        per_x=jnp.broadcast_to(jnp.eye(4)[1:3], (len(z), 2, 4)),
        first_stage=jnp.column_stack([jnp.ones_like(z), columns["s1"], columns["s2"], z]),
    )


def _truth_of_two(beta_a: float, beta_b: float, overlap: float, *, link: Link) -> dict[str, float]:
    """The log link's intercept absorbs half the variance that the errors add to the index."""
    index_variance = (0.6 * beta_a + 0.2 * beta_b) ** 2 + (0.5 * beta_b) ** 2
    shift = index_variance / 2 if link == "log" else 0
    return {"intercept": 0.2 + shift, "beta_a": beta_a, "beta_b": beta_b, "gamma": 0.5}


def _design_of_two(link: Link) -> Design:
    methods: tuple[Method, ...] = ("adjusted", "working") if link == "logit" else ("auto",)
    estimators = [Instrumental(link, method) for method in methods]
    return Design(
        partial(_generate_two, link=link),
        partial(_truth_of_two, link=link),
        n=5000,
        parameters={"beta_a": 0.8, "beta_b": -0.6, "overlap": 0.4},
        estimators={estimator.chosen: OnColumns(estimator, _arrays_of_two) for estimator in estimators},
        description=f"{link}; two mismeasured covariates, with correlated errors, and two instruments",
    )


DESIGNS = {
    "normal": _design("normal", "logit"),
    "t5": _design("t5", "logit"),
    "skew": _design("skew", "logit"),
    "normal-probit": _design("normal", "probit"),
    "t5-probit": _design("t5", "probit"),
    "noisy": _design("normal", "logit", error_variance=8),
    "arms": Design(
        _generate_arms,
        dict(zip(_ARM_NAMES, [*_ARM_SLOPES, *_ARM_LEVELS], strict=True)) | _FIRST_STAGE_TRUTH,
        n=1000,
        estimators=_estimators("logit", _ARM_NAMES),
        defaults=("working", "adjusted"),
        description="logit; the slope differs between four arms",
    ),
    "two": _design_of_two("logit"),
    "two-probit": _design_of_two("probit"),
    "two-identity": _design_of_two("identity"),
    "two-log": _design_of_two("log"),
}
