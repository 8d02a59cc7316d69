"""The Yang-Prentice estimator. With e = exp(−β), the hazard ratio at control survival s is 1/{e1 s + e2 (1 − s)}."""

import dataclasses
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.augmentation import Augmented, RootEstimator
from jaxsemi.engine.estimator import Estimate, Estimator, held
from jaxsemi.engine.sampling import without_padding
from jaxsemi.errors import check_choice
from jaxsemi.hazards.product_limit import Timeline, lagged, safe_ratio
from jaxsemi_kernels import Linearisation, Root, cumulative_product, cumulative_sum, find_root, invert
from jaxsemi_kernels.for_numpy import traced_once

Model = Literal["full", "equal", "proportional-odds"]
CONSTRAINTS = {"full": np.eye(2), "equal": np.ones((2, 1)), "proportional-odds": np.eye(2, 1)}
"""C, in β = Cθ."""
_SCORING_STEPS = 4
_BOUND = 10.0


class TwoArmData(NamedTuple):
    """Censored times, with `arm` 0 for control and 1 for treatment."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    arm: Float[ArrayLike, " n"]


class _Tables(eqx.Module):
    """Deaths d and numbers at risk K by arm, at each time. d is divided by K0 + K1."""

    timeline: Timeline
    d0: Float[Array, " n"]
    d1: Float[Array, " n"]
    K0: Float[Array, " n"]
    K1: Float[Array, " n"]

    @classmethod
    def of(cls, data: TwoArmData, weights: Float[Array, " n"]) -> "_Tables":
        time, event, arm = without_padding(data, weights)
        timeline = Timeline.of(time, event)
        counts = timeline.count(weights[:, None] * jnp.column_stack([1.0 - arm, arm]))
        d0, d1 = safe_ratio(counts.deaths.T, counts.at_risk.sum(axis=1))
        return cls(timeline, d0, d1, *counts.at_risk.T)

    def control_survival(self, beta: Float[Array, "2"]) -> Float[Array, " n"]:
        """1/(1 + R) for the odds R_k = (R_{k−1} + a_k)/(1 − b_k), in a form that reaches 0 without dividing by 0."""
        a, b = self.d0 + jnp.exp(-beta[0]) * self.d1, self.d0 + jnp.exp(-beta[1]) * self.d1
        P = cumulative_product(jnp.where(b < 1, 1 - b, 0))
        return P / (P + cumulative_sum(lagged(P, 1.0) * a))

    @traced_once
    def _weights(self, beta: Float[Array, "2"]) -> tuple[Float[Array, "2 n"], Float[Array, " n"]]:
        """g and h, from control survival just before each time."""
        s = lagged(self.control_survival(beta), 1.0)
        parts = jnp.exp(-beta)[:, None] * jnp.stack([s, 1 - s])
        h = 1 / (parts[0] + parts[1])
        return parts * h, h

    def score(self, beta: Float[Array, "2"]) -> Float[Array, "2"]:
        g, h = self._weights(beta)
        return jnp.sum(g * (self.K0 * self.d1 - self.K1 * self.d0 * h), axis=1)

    def information(self, beta: Float[Array, "2"]) -> Float[Array, "2 2"]:
        g, h = self._weights(beta)
        variance = safe_ratio((self.d0 + self.d1) * self.K0 * self.K1 * h, self.K0 + self.K1 * h)
        return jnp.sum(g[:, None] * g * variance, axis=2)


class YangPrentice(RootEstimator):
    """The log short-term and long-term hazard ratios, from `TwoArmData`. The fields are those of `yang_prentice`."""

    model: Model = eqx.field(static=True, default="full")
    _: dataclasses.KW_ONLY
    ridge: Float[ArrayLike, ""] = 0.0

    def __check_init__(self) -> None:
        check_choice("model", self.model, CONSTRAINTS)

    def _value(self, tables: _Tables, theta: Float[Array, " p"]) -> Float[Array, " p"]:
        C = jnp.asarray(CONSTRAINTS[self.model])
        return tables.score(C @ theta) @ C - self.ridge * theta

    def value(self, theta: Float[Array, " p"], data: TwoArmData, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        return self._value(_Tables.of(data, weights), theta)

    def root(
        self, data: TwoArmData, weights: Float[Array, " n"], target: Any = 0.0, start: Array | None = None
    ) -> Root:
        """A spurious second root often exists, which this search from 0 does not reach."""
        tables, C = _Tables.of(data, weights), jnp.asarray(CONSTRAINTS[self.model])
        event_times = jnp.maximum(1, jnp.sum(tables.d0 + tables.d1 > 0))

        def value(theta: Array) -> Array:
            return self._value(tables, theta) - target

        def information(theta: Array) -> Array:
            return C.T @ tables.information(C @ theta) @ C + self.ridge * jnp.eye(len(theta))

        def scoring_step(_: Array, theta: Array) -> Array:
            step = held(invert(information(theta)).inverse @ value(theta))
            return theta + step / jnp.maximum(1, jnp.abs(step).max())

        def linearise(theta: Array) -> Linearisation:
            J, U = jax.jacfwd(lambda theta: (value(theta),) * 2, has_aux=True)(theta)
            stable = (jnp.trace(J) < 0) & (len(J) == 1 or J[0, 0] * J[1, 1] > J[0, 1] * J[1, 0])
            expected = information(theta)
            # An event of weight w adds about w/8. The largest weight can overstate the noise, and end the search early.
            typical_weight = 8 * jnp.trace(expected) / event_times
            return Linearisation(U, J, jnp.sqrt(jnp.diag(expected) * typical_weight), jnp.where(stable, J, -expected))

        if start is None:
            start = lax.fori_loop(0, _SCORING_STEPS, scoring_step, jnp.zeros(C.shape[1]))
        return find_root(value, start, linearise=linearise, max_step=1.0, bound=_BOUND, max_steps=60, backtrack=False)


class Curves(Estimator):
    """The hazard ratio, or the survival of both arms, at `times`."""

    estimator: YangPrentice | Augmented
    times: Float[ArrayLike, " t"]
    survival: bool = eqx.field(static=True)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        fit, plain = self.estimator.estimate(data, weights), self.estimator
        if isinstance(plain, Augmented):
            plain, data = plain.estimator, data.outcomes  # type: ignore[assignment]
        beta, tables = jnp.asarray(CONSTRAINTS[plain.model]) @ fit.params, _Tables.of(data, weights)  # type: ignore[union-attr]
        s = tables.timeline.read(tables.control_survival(beta), jnp.asarray(self.times), 1.0)
        if not self.survival:
            return Estimate(1 / (jnp.exp(-beta[0]) * s + jnp.exp(-beta[1]) * (1 - s)), fit.status)
        treated = jnp.exp(-jnp.exp(beta[1]) * jnp.log1p(jnp.exp(beta[0] - beta[1]) * safe_ratio(1 - s, s)))
        return Estimate(jnp.column_stack([s, jnp.where(s > 0, treated, 0)]), fit.status)
