"""The Yang-Prentice estimator (Garcia 2011, chapter III).

β1 and β2 are the log short-term and long-term hazard ratios. With e = exp(−β), the hazard ratio at a time when the
control arm has survival s is h = 1/{e1 s + e2 (1 − s)}, which is the model of equation (3.2).
"""

import dataclasses
from typing import ClassVar, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.engine.augmentation import Augmented, RootEstimator, TrialData
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.sampling import without_padding
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.errors import check_choice
from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Timeline
from jaxsemi_kernels import Linearisation, Root, cumulative_product, cumulative_sum, find_root, invert
from jaxsemi_kernels.for_numpy import traced_once

Model = Literal["full", "equal", "proportional-odds"]
CONSTRAINTS = {"full": np.eye(2), "equal": np.ones((2, 1)), "proportional-odds": np.eye(2, 1)}
"""Each model's matrix C, which gives β = Cθ from its free parameters θ."""

# The search for the root starts at 0 with a few steps of Fisher scoring, since plain Newton from there often fails.
# With these settings, at most 0.7% of simulated samples had a root that the search missed and a scan over β found.
_SCORING_STEPS = 4
_LONGEST_STEP = 1.0
_MOST_STEPS = 60
_LARGEST_LOG_RATIO = 10.0  # the score tends to 0 as β2 grows, so a coordinate past this means no finite root
# An event of weight w adds about w/8 to the trace of the information.
_INFORMATION_PER_EVENT = 1 / 8


class TwoArmData(NamedTuple):
    """Censored times, with `arm` 0 for control and 1 for treatment."""

    time: Float[ArrayLike, " n"]
    event: Float[ArrayLike, " n"]
    arm: Float[ArrayLike, " n"]


class _RiskTable(eqx.Module):
    """The two arms at each time, with 0 for control and 1 for treatment.

    K0 and K1 are the numbers at risk. d0 and d1 are the deaths as shares of all those at risk, K0 + K1.
    """

    timeline: Timeline
    d0: Float[Array, " n"]
    d1: Float[Array, " n"]
    K0: Float[Array, " n"]
    K1: Float[Array, " n"]

    @classmethod
    def of(cls, data: TwoArmData, weights: Float[Array, " n"]) -> "_RiskTable":
        time, event, arm = without_padding(data, weights)
        timeline = Timeline.of(time, event)
        counts = timeline.count(weights[:, None] * jnp.column_stack([1.0 - arm, arm]))
        d0, d1 = safe_ratio(counts.deaths.T, counts.at_risk.sum(axis=1))
        K0, K1 = counts.at_risk.T
        return cls(timeline, d0, d1, K0, K1)

    def control_survival(self, beta: Float[Array, "2"]) -> Float[Array, " n"]:
        """The control arm's survival under the model, 1/(1 + R), for the odds R_k = (R_{k−1} + a_k)/(1 − b_k).

        Here a = d0 + e1 d1 and b = d0 + e2 d1. The recursion gives R = Q/P, with P = Π (1 − b) and Q = Σ P_{k−1} a_k.
        In the last risk sets b can reach 1, and the form P/(P + Q) then reaches 0 without dividing by 0.
        """
        a = self.d0 + jnp.exp(-beta[0]) * self.d1
        b = self.d0 + jnp.exp(-beta[1]) * self.d1
        P = cumulative_product(jnp.where(b < 1, 1 - b, 0))
        Q = cumulative_sum(lagged(P, 1.0) * a)
        return P / (P + Q)

    def _weights_and_ratio(self, beta: Float[Array, "2"]) -> tuple[Float[Array, "2 n"], Float[Array, " n"]]:
        """The score's weights g = (e1 s h, e2 (1 − s) h), and the hazard ratio h, at each time.

        s is read just before the time. Garcia (2011) reads it just after, but then β1 runs to infinity in many more
        samples.
        """
        s = lagged(self.control_survival(beta), 1.0)
        parts = jnp.exp(-beta)[:, None] * jnp.stack([s, 1 - s])
        h = 1 / (parts[0] + parts[1])
        return parts * h, h

    @traced_once
    def score_and_information(self, beta: Float[Array, "2"]) -> tuple[Float[Array, "2"], Float[Array, "2 2"]]:
        """The score, and the matrix of the scoring steps. They are found together, since both need the recursion.

        U(β) = Σ g (K0 d1 − K1 d0 h) is equation (3.3), with the estimate of R put in.
        The matrix is Σ gg' (d0 + d1) K0 K1 h/(K0 + K1 h).
        """
        g, h = self._weights_and_ratio(beta)
        U = jnp.sum(g * (self.K0 * self.d1 - self.K1 * self.d0 * h), axis=1)
        g, h = stop_gradient((g, h))  # the matrix only steers
        variance = safe_ratio((self.d0 + self.d1) * self.K0 * self.K1 * h, self.K0 + self.K1 * h)
        return U, jnp.sum(g[:, None] * g * variance, axis=2)


def _is_stable(J: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether the eigenvalues of a Jacobian of size 1 or 2 have negative real parts, as they do at the right root."""
    negative_trace = jnp.trace(J) < 0
    if len(J) == 1:
        return negative_trace
    return negative_trace & (J[0, 0] * J[1, 1] > J[0, 1] * J[1, 0])


class YangPrentice(RootEstimator):
    """The log short-term and long-term hazard ratios, from `TwoArmData`. The fields are those of `yang_prentice`."""

    model: Model = eqx.field(static=True, default="full")
    _: dataclasses.KW_ONLY
    ridge: Float[ArrayLike, ""] = 0.0

    def __check_init__(self) -> None:
        check_choice("model", self.model, CONSTRAINTS)

    def _equations(self, table: _RiskTable, theta: Float[Array, " p"]) -> tuple[Array, Float[Array, "p p"]]:
        """The score and the information of the free parameters, with the ridge."""
        C = jnp.asarray(CONSTRAINTS[self.model])
        U, information = table.score_and_information(C @ theta)
        return U @ C - self.ridge * theta, C.T @ information @ C + self.ridge * jnp.eye(len(theta))

    def value(self, theta: Float[Array, " p"], data: TwoArmData, weights: Float[Array, " n"]) -> Float[Array, " p"]:
        U, _ = self._equations(_RiskTable.of(data, weights), theta)
        return U

    def root(
        self,
        data: TwoArmData,
        weights: Float[Array, " n"],
        target: Float[Array, " p"] | float = 0.0,
        start: Array | None = None,
    ) -> Root:
        """The θ at which the score equals `target`. The search from 0 avoids a spurious root that often exists."""
        table = _RiskTable.of(data, weights)
        event_times = jnp.maximum(1, jnp.sum(table.d0 + table.d1 > 0))

        def value(theta: Array) -> tuple[Array, tuple[Array, Array]]:
            """With itself and the information as the auxiliary output of `jacfwd`, so that one pass gives all three."""
            score, information = self._equations(table, theta)
            U = score - target
            return U, (U, information)

        def scoring_step(_: Array, theta: Array) -> Array:
            _, (U, information) = value(theta)
            step = stop_gradient(invert(information).inverse @ U)
            return theta + step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

        def linearise(theta: Array) -> Linearisation:
            """Take Newton's step where the Jacobian is stable, and a scoring step elsewhere."""
            J, (U, expected) = jax.jacfwd(value, has_aux=True)(theta)
            # The score's variance is about the information times an event's weight. A typical weight is used, since the
            # largest could overstate that noise, and so end the search early.
            typical_weight = jnp.trace(expected) / _INFORMATION_PER_EVENT / event_times
            scale = jnp.sqrt(jnp.diag(expected) * typical_weight)
            return Linearisation(U, J, scale, jnp.where(_is_stable(J), J, -expected))

        if start is None:
            start = lax.fori_loop(0, _SCORING_STEPS, scoring_step, jnp.zeros(CONSTRAINTS[self.model].shape[1]))
        return find_root(
            lambda theta: value(theta)[0],
            start,
            linearise=linearise,
            max_step=_LONGEST_STEP,
            bound=_LARGEST_LOG_RATIO,
            max_steps=_MOST_STEPS,
            backtrack=False,
        )


class Curves(Wrapper):
    """The hazard ratio, or the survival of both arms, at `times`. The data are those of `estimator`."""

    wrapped_field: ClassVar[str] = "estimator"

    estimator: YangPrentice | Augmented
    times: Float[ArrayLike, " t"]
    survival: bool = eqx.field(static=True)

    def estimate(self, data: TwoArmData | TrialData, weights: Float[Array, " n"]) -> Estimate:
        fit = self.wrapped.estimate(data, weights)
        unadjusted = self.estimator.estimator if isinstance(self.estimator, Augmented) else self.estimator
        beta = jnp.asarray(CONSTRAINTS[cast(YangPrentice, unadjusted).model]) @ fit.params
        table = _RiskTable.of(outcomes_of(data), weights)
        s = table.timeline.read(table.control_survival(beta), jnp.asarray(self.times), 1.0)
        if not self.survival:
            return Estimate(1 / (jnp.exp(-beta[0]) * s + jnp.exp(-beta[1]) * (1 - s)), fit.status)
        # The treated survive with chance {1 + exp(β1 − β2) R}^(−exp β2), for the control odds R.
        odds = safe_ratio(1 - s, s)
        treated = jnp.exp(-jnp.exp(beta[1]) * jnp.log1p(jnp.exp(beta[0] - beta[1]) * odds))
        return Estimate(jnp.column_stack([s, jnp.where(s > 0, treated, 0)]), fit.status)


def outcomes_of(data: TwoArmData | TrialData) -> TwoArmData:
    """The times, events and arms of a fit, whether or not it is augmented."""
    return data.outcomes if isinstance(data, TrialData) else data
