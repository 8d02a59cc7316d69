"""The partial likelihood (Cox 1972), with general weights on the events and in the risk sets.

Row i has the event weight e_i, the risk weight v_i and the terms x_i. Over the rows j at risk at time t, let

    Sk(t) = Σ v_j x_j^k exp(β'x_j + offset_j),   k = 0, 1, 2.

The score is U(β) = Σ_i e_i {x_i − S1(T_i)/S0(T_i)}. Its derivatives are written in closed form, for speed, and are
tested against autodiff. The rules for tied failures are in `ties`.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.hazards.changing_risks import TimeFactors
from jaxsemi.hazards.ties import Breslow, TieRule
from jaxsemi_kernels import Linearisation, RiskSets, Root, Status, find_root
from jaxsemi_kernels.for_numpy import traced_once
from jaxsemi_kernels.products import combine, moments
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.risk import bounded_exp
from jaxsemi_kernels.scans import stored

# Information below this share of Σ e S2/S0, from which it is found by subtraction, is only rounding error.
_LEAST_INFORMATION = 1e-12
# A few units in the last place of a double. Within this, one row's risk cannot be told from its whole risk set's.
_LAST_DIGITS = 1e-15
# Values further from the mean than this many mean absolute deviations are left out of the centre of x.
_CENTRAL_DEVIATIONS = 2


class WeightedRiskSets(Protocol):
    """Risk sets in which each row counts by its relative risk, such as `RelativeRisks` and `ChangingRisks`."""

    @property
    def shift(self) -> Float[Array, " n"]:
        """The greatest log relative risk in each row's risk set."""

    def at_risk(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """For each row, Σ `values` × relative risk ÷ exp(`shift`), over its risk set."""


class _RiskSums(NamedTuple):
    """What the likelihood needs at one β, at each row's time.

    Relative risks are divided by exp(`risk_sets.shift`), the greatest in that risk set, so that none overflows.
    """

    log_risk: Float[Array, " n"]
    """Each row's log relative risk at its own time, with no shift."""
    risk_sets: WeightedRiskSets
    relative_risk: Float[Array, " n"]
    """Each row's relative risk at its own time."""
    events: Float[Array, " n"]
    """Each row's weight as a failure, under the tie rule."""
    s0: Float[Array, " n"]
    mean: Float[Array, "n p"]
    """S1/S0."""


class PartialLikelihood(eqx.Module):
    """The data of a partial likelihood, with the rows in the order of `risk.sort`.

    Attributes:
        events: the event weights e, case weight included. They may be negative.
        exposure: the risk weights v, case weight included.
        ties: the rule for tied failures.
        reweighting: (L, h), if row j has the further weight Σ_k L_ik h_jk in the risk set of row i. That is a weight
            which changes with time: h holds it at some nodes, and L interpolates. It goes with Breslow's rule only.
        factors: g(t), if the last terms are columns of x times functions of time.
    """

    risk: RiskSets
    x: Float[Array, "n p"]
    events: Float[Array, " n"]
    exposure: Float[Array, " n"]
    ties: TieRule = eqx.field(default_factory=Breslow)
    reweighting: tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]] | None = None
    offset: Float[Array, " n"] | None = None
    factors: TimeFactors | None = None

    @property
    def fixed_terms(self) -> int:
        """How many terms do not change with time."""
        changing = 0 if self.factors is None else self.factors.at_failure.shape[1]
        return self.x.shape[1] - changing

    def at_own_times(self, x: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        """`x` with each column multiplied by its function of time, at each failure's time."""
        return x if self.factors is None else x * self.factors.for_columns(self.x.shape[1])

    def relative_risks(self, beta: Float[Array, " p"]) -> tuple[Float[Array, " n"], WeightedRiskSets]:
        """Each row's log relative risk at its own time, and the risk sets weighted by everyone's relative risks."""
        fixed = self.fixed_terms
        present = self.exposure != 0
        log_risk = combine(self.x.T[:fixed], beta[:fixed]) if fixed else jnp.zeros(len(self.x))
        if self.offset is not None:
            log_risk = log_risk + self.offset
        if self.factors is None:
            return log_risk, self.risk.relative(log_risk, present)
        changing_x = self.x[:, fixed:]
        theta = beta[fixed:]
        at_own_time = log_risk + (changing_x * self.factors.at_failure) @ theta
        return at_own_time, self.factors.relative(log_risk, changing_x, theta, present)

    def log_likelihood(self, beta: Float[Array, " p"]) -> Float[Array, ""]:
        sums = self._risk_sums(beta)
        return self.events @ sums.log_risk - sums.events @ (sums.risk_sets.shift + jnp.log(sums.s0))

    def score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        """U(β), whose derivatives in the weights e and v come from `weight_slopes`."""
        without_weights = dataclasses.replace(self, events=None, exposure=None)  # type: ignore[arg-type]
        return _score((self.events, self.exposure), (without_weights, beta))

    def plain_score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        """U(β), with every derivative left to autodiff."""
        sums = self._risk_sums(beta)
        return self.events @ self.at_own_times(self.x) - sums.events @ sums.mean

    def weight_slopes(self, beta: Float[Array, " p"]) -> tuple[Float[Array, "n p"], Float[Array, "n p"]]:
        """∂U/∂e and ∂U/∂v. Autodiff gives the same, but through an n × p × p array.

        ∂U/∂e_i is the Schoenfeld residual. ∂U/∂v_j is −Σ (x_j − S1/S0) dΛ_j, over the times at which j is at risk.
        """
        sums = self._risk_sums(beta)
        jumps = sums.events / sums.s0
        # One column of jumps serves every term, unless each term has its own function of time.
        jumps_by_term = self.at_own_times(jumps[:, None])
        accumulated = self._sum_while_at_risk(sums, jnp.vstack([jumps_by_term.T, jumps * sums.mean.T]).T)
        columns = jumps_by_term.shape[1]
        hazard = accumulated[:, :columns]
        hazard_times_mean = accumulated[:, columns:]
        return self._schoenfeld(sums), hazard_times_mean - self.x * hazard

    def linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        """The score, its Jacobian, and the scale on which the score counts as small."""
        sums = self._risk_sums(beta)
        # A failure that holds all the risk in its risk set adds exactly 0 to the score and the information. It is left
        # out, since with a huge x its rounding error would swamp the other rows.
        counted = self._zero_if_certain(sums)
        own_events = counted * self.events
        shared_events = counted * sums.events
        observed, squares = self._observed_and_squares(sums, own_events, shared_events / sums.s0)
        expected, squared_means = moments(sums.mean.T, shared_events, shared_events)
        information = squares - squared_means
        # A term that never varies within a risk set leaves rounding error here, which must not pass for information.
        never_varies = jnp.abs(jnp.diag(information)) <= _LEAST_INFORMATION * jnp.abs(jnp.diag(squares))
        information = jnp.where(never_varies | never_varies[:, None], 0, information)
        # The score's variance is about the information times an event's weight, for which the largest is taken.
        scale = jnp.sqrt(jnp.abs(jnp.diag(information)) * jnp.abs(shared_events).max())
        return Linearisation(observed - expected, -information, scale)

    def root(self, target: Float[Array, " p"] | float = 0.0, start: Array | None = None) -> Root:
        """The β at which the score equals `target`."""
        if not self.x.shape[1]:  # a model with no terms has nothing to solve for
            zero = jnp.zeros((), jnp.int32)
            return Root(jnp.zeros(0), status=zero, steps=zero, runaway=jnp.zeros(0, bool), jacobian=jnp.zeros((0, 0)))
        root = find_root(
            lambda beta: self.score(beta) - target,
            jnp.zeros(self.x.shape[1]) if start is None else start,
            linearise=lambda beta: self.linearise(beta).less(target),
            easy=True,
        )
        return self.checked(root)

    def checked(self, root: Root) -> Root:
        """The root, marked `UNRESOLVED` if there are more event times than `factors` has room for."""
        if self.factors is None:
            return root
        return root._replace(status=jnp.where(self.factors.has_room, root.status, int(Status.UNRESOLVED)))

    def schoenfeld(self, beta: Float[Array, " p"]) -> Float[Array, "n p"]:
        """The residuals x − S1/S0, at each row's own time (Schoenfeld 1982)."""
        return self._schoenfeld(self._risk_sums(beta))

    def events_and_means(self, beta: Float[Array, " p"]) -> tuple[Float[Array, " n"], Float[Array, "n p"]]:
        """Each row's weight as a failure under the tie rule, and S1/S0 at its time."""
        sums = self._risk_sums(beta)
        return sums.events, sums.mean

    def expected_events(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's cumulative hazard over its time at risk."""
        sums = self._risk_sums(beta)
        return self._sum_while_at_risk(sums, (sums.events / sums.s0)[:, None])[:, 0]

    def hazard_jumps(
        self, beta: Float[Array, " p"], x: Float[Array, "k p"], offsets: Float[ArrayLike, " k"]
    ) -> Float[Array, "n k"]:
        """What each row's failure adds to the cumulative hazards of k subjects with the terms `x`."""
        no_columns = self.x[:, :0]  # the means are not needed, and a reverse pass would carry them all the same
        sums = self._risk_sums_of(no_columns, beta)
        log_risks = self.at_own_times(beta) @ x.T + offsets
        return (sums.events / sums.s0)[:, None] * bounded_exp(log_risks - sums.risk_sets.shift[:, None])

    @traced_once
    def _risk_sums(self, beta: Float[Array, " p"]) -> _RiskSums:
        sums = self._risk_sums_of(self.x, beta)
        return sums._replace(mean=self.at_own_times(sums.mean))

    def _risk_sums_of(self, columns: Float[Array, "n k"], beta: Float[Array, " p"]) -> _RiskSums:
        """The sums at β, with the means of `columns` in place of those of the terms."""
        log_risk, risk_sets = self.relative_risks(beta)
        relative_risk = bounded_exp(log_risk - risk_sets.shift)
        summands = jnp.vstack([self.exposure, self.exposure * columns.T]).T
        totals = self._sum_over_risk_set(risk_sets, relative_risk, summands)
        events = self.ties.event_weights(self.risk, self.events)
        # A risk set may be empty only where nothing happens, and must not divide by 0 there.
        s0 = jnp.where((events == 0) & (totals[:, 0] <= 0), 1, totals[:, 0])
        return _RiskSums(log_risk, risk_sets, relative_risk, events, s0, mean=totals[:, 1:] / s0[:, None])

    def _sum_over_risk_set(
        self, risk_sets: WeightedRiskSets, relative_risk: Float[Array, " n"], values: Float[Array, "n k"]
    ) -> Float[Array, "n k"]:
        """For each row i, Σ values_j × j's relative risk, over the rows j in the risk set of i."""
        if self.reweighting is not None:
            by_time, by_row = self.reweighting
            return jnp.sum(by_time[..., None] * risk_sets.at_risk(by_row[..., None] * values[:, None]), axis=1)
        return self.ties.risk_sums(self.risk, risk_sets.at_risk(values), relative_risk, values)

    def _sum_while_at_risk(self, sums: _RiskSums, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """For each row j, Σ values_i × j's relative risk, over the rows i in whose risk set it is.

        That is the transpose of `_sum_over_risk_set`, so it is right for any tie rule.
        """
        _, transposed = jax.vjp(partial(self._sum_over_risk_set, sums.risk_sets, sums.relative_risk), values)
        return transposed(values)[0]

    def _schoenfeld(self, sums: _RiskSums) -> Float[Array, "n p"]:
        expected = self.ties.expected_terms(self.risk, sums.mean)
        return self.at_own_times(self.x) - expected

    def _zero_if_certain(self, sums: _RiskSums) -> Float[Array, " n"]:
        """0 for a failure that is certain, since it makes up its risk set to the last digits; 1 for other rows."""
        weight = self.exposure
        if self.reweighting is not None:
            by_time, by_row = self.reweighting
            weight = weight * jnp.sum(by_time * by_row, axis=1)
        rounding = _LAST_DIGITS * (1 + jnp.abs(sums.log_risk))
        fills_risk_set = jnp.abs(sums.s0 - weight * sums.relative_risk) <= rounding * sums.s0
        return stored(1.0 - (fills_risk_set & self.ties.has_own_risk_sum()))

    def _observed_and_squares(
        self, sums: _RiskSums, events: Float[Array, " n"], jumps: Float[Array, " n"]
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Σ e x and Σ e S2/S0, given the `jumps` e/S0.

        The second is summed by row at risk and not by failure, as Σ_j v_j Λ_j x_j x_j', so needs no n × p × p array.
        """
        if self.factors is None:
            hazard = self._sum_while_at_risk(sums, jumps[:, None])[:, 0]
            return moments(self.x.T, events, self.exposure * hazard)
        # Each pair of terms has its own Λ_j, weighted by their two functions of time. Function 0 is the constant.
        g = jnp.column_stack([jnp.ones_like(jumps), self.factors.at_failure])
        jumps_by_pair = jumps[:, None, None] * g[:, :, None] * g[:, None]
        flat_hazards = self.exposure[:, None] * self._sum_while_at_risk(sums, jumps_by_pair.reshape(len(g), -1))
        hazards = flat_hazards.reshape(jumps_by_pair.shape)

        fixed = self.x[:, : self.fixed_terms]
        changing = self.x[:, self.fixed_terms :]
        both_fixed = (fixed.T * hazards[:, 0, 0]) @ fixed
        one_of_each = fixed.T @ (hazards[:, 0, 1:] * changing)
        both_changing = jnp.sum(hazards[:, 1:, 1:] * changing[:, :, None] * changing[:, None], axis=0)
        squares = jnp.block([[both_fixed, one_of_each], [one_of_each.T, both_changing]])
        return events @ self.at_own_times(self.x), squares


# The score takes its arguments in two parts, so that its derivative can treat them apart: the weights e and v, and
# the rest, which is β and a likelihood without those weights.
_Weights = tuple[Float[Array, " n"], Float[Array, " n"]]
_Rest = tuple[PartialLikelihood, Float[Array, " p"]]


def _rejoined(weights: _Weights, rest: _Rest) -> tuple[PartialLikelihood, Float[Array, " p"]]:
    events, exposure = weights
    likelihood, beta = rest
    return dataclasses.replace(likelihood, events=events, exposure=exposure), beta


def _plain_score(weights: _Weights, rest: _Rest) -> Float[Array, " p"]:
    likelihood, beta = _rejoined(weights, rest)
    return PartialLikelihood.plain_score(likelihood, beta)


_score = eqx.filter_custom_jvp(_plain_score)


@_score.def_jvp
@with_standard_promotion
def _score_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Use the closed form for the weights, and autodiff for the rest. A tangent is None if its input does not move."""
    weights, rest = primals
    d_weights, d_rest = tangents
    score = _score(weights, rest)
    change = jnp.zeros_like(score)
    likelihood, beta = _rejoined(weights, rest)
    for tangent, slopes in zip(d_weights, PartialLikelihood.weight_slopes(likelihood, beta), strict=True):
        if tangent is not None:
            change = change + tangent @ slopes
    if jax.tree.leaves(d_rest):
        _, through_rest = eqx.filter_jvp(lambda moved: _plain_score(weights, moved), (rest,), (d_rest,))
        change += through_rest
    return score, change


def centre_of(x: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, " p"]:
    """A centre to take off x: the weighted mean of each column's central values, which an outlier does not move.

    The score is the same after any shift of x, but its sums lose fewer digits when x is near 0.
    """
    columns, shares = lax.stop_gradient((x.T, weights / weights.sum()))
    distance = jnp.abs(columns - (columns @ shares)[:, None])
    central_shares = shares * (distance <= _CENTRAL_DEVIATIONS * (distance @ shares)[:, None])
    return jnp.sum(central_shares * columns, axis=1) / central_shares.sum(axis=1)
