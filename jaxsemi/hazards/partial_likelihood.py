"""The Cox score with general event and risk weights: Σ_i e_i {x_i − S1(T_i)/S0(T_i)}."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.hazards.changing_risks import ChangingRisks, TimeFactors
from jaxsemi_kernels import Linearisation, RiskSets, Root, Status, find_root
from jaxsemi_kernels.for_numpy import traced_once
from jaxsemi_kernels.products import combine, moments
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.risk import RelativeRisks, bounded_exp
from jaxsemi_kernels.scans import stored

_ROUNDING = 1e-12
_LAST_DIGITS = 1e-15


class Efron(eqx.Module):
    """Efron's rule: the k-th of d tied failures sees a risk set with k/d of those failures removed."""

    failed: Float[Array, " n"]
    removed: Float[Array, " n"]
    share: Float[Array, " n"]

    @classmethod
    def of(cls, risk: RiskSets, failed: Float[Array, " n"]) -> "Efron":
        count = jnp.maximum(risk.tied(failed), 1)
        return cls(failed, failed * risk.tied_before(failed) / count, failed / count)


class _Terms(NamedTuple):
    """What the likelihood needs at one β. Each risk set is in units of exp(`relative.shift`)."""

    log_risk: Float[Array, " n"]
    relative: RelativeRisks | ChangingRisks
    own: Float[Array, " n"]
    """Each row's relative risk at its own time."""
    events: Float[Array, " n"]
    """Each row's weight as a failure."""
    s0: Float[Array, " n"]
    mean: Float[Array, "n p"]
    """S1/S0."""


class PartialLikelihood(eqx.Module):
    """Sk(t) = Σ v_j x_j^k exp(β'x_j + offset_j) over the rows at risk. Rows are in the order of `risk.sort`.

    Attributes:
        events: e, case weight included. It may be negative.
        exposure: v, case weight included.
        efron: None for Breslow's rule.
        reweighting: (L, h), if row j has the further weight Σ_k L_ik h_jk in the risk set of row i.
        factors: g(t), if the last terms are columns of x times functions of time.
    """

    risk: RiskSets
    x: Float[Array, "n p"]
    events: Float[Array, " n"]
    exposure: Float[Array, " n"]
    efron: Efron | None = None
    reweighting: tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]] | None = None
    offset: Float[Array, " n"] | None = None
    factors: TimeFactors | None = None

    @property
    def fixed_terms(self) -> int:
        """How many terms do not change with time."""
        return self.x.shape[1] - (0 if self.factors is None else self.factors.own.shape[1])

    def at_own_times(self, x: Float[Array, "*n p"]) -> Float[Array, "*n p"]:
        """The terms of `x` at each failure's time."""
        return x if self.factors is None else x * self.factors.for_columns(self.x.shape[1])

    def relative_risks(self, beta: Float[Array, " p"]) -> tuple[Float[Array, " n"], RelativeRisks | ChangingRisks]:
        """Each row's log relative risk at its own time, and the risk sets weighted by everyone's."""
        fixed, present = self.fixed_terms, self.exposure != 0
        index = combine(self.x.T[:fixed], beta[:fixed]) if fixed else jnp.zeros(len(self.x))
        index = index if self.offset is None else index + self.offset
        if self.factors is None:
            return index, self.risk.relative(index, present)
        x, theta = self.x[:, fixed:], beta[fixed:]
        return index + (x * self.factors.own) @ theta, self.factors.relative(index, x, theta, present)

    def _risk_sum(
        self, relative: RelativeRisks | ChangingRisks, own: Float[Array, " n"], values: Float[Array, "n k"]
    ) -> Array:
        if self.reweighting is not None:
            by_time, by_row = self.reweighting
            return jnp.sum(by_time[..., None] * relative.at_risk(by_row[..., None] * values[:, None]), axis=1)
        total = relative.at_risk(values)
        if self.efron is None:
            return total
        return total - self.efron.removed[:, None] * self.risk.tied((self.efron.failed * own)[:, None] * values)

    def _while_at_risk(self, terms: _Terms, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return jax.vjp(partial(self._risk_sum, terms.relative, terms.own), values)[1](values)[0]

    @traced_once
    def _terms(self, beta: Float[Array, " p"]) -> _Terms:
        terms = self._with_means_of(self.x, beta)
        return terms._replace(mean=self.at_own_times(terms.mean))

    def _with_means_of(self, x: Float[Array, "n k"], beta: Float[Array, " p"]) -> _Terms:
        index, relative = self.relative_risks(beta)
        own = bounded_exp(index - relative.shift)
        sums = self._risk_sum(relative, own, jnp.vstack([self.exposure, self.exposure * x.T]).T)
        events = self.events if self.efron is None else self.efron.share * self.risk.tied(self.events)
        # A risk set may be empty only where nothing happens, and must not divide by 0 there.
        s0 = jnp.where((events == 0) & (sums[:, 0] <= 0), 1, sums[:, 0])
        return _Terms(index, relative, own, events, s0, sums[:, 1:] / s0[:, None])

    def score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return _score((self.events, self.exposure), (dataclasses.replace(self, events=None, exposure=None), beta))  # type: ignore[arg-type]

    def plain_score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        terms = self._terms(beta)
        return self.events @ self.at_own_times(self.x) - terms.events @ terms.mean

    def residuals(self, beta: Float[Array, " p"]) -> tuple[Float[Array, "n p"], Float[Array, "n p"]]:
        """∂U/∂e and ∂U/∂v. Autodiff gives the same through an n × p × p array."""
        terms = self._terms(beta)
        jumps, mean = terms.events / terms.s0, terms.mean
        scaled = jumps[:, None] if self.factors is None else self.at_own_times(jumps[:, None])
        exposed, columns = self._while_at_risk(terms, jnp.vstack([scaled.T, jumps * mean.T]).T), scaled.shape[1]
        return self._schoenfeld(terms), exposed[:, columns:] - self.x * exposed[:, :columns]

    def _schoenfeld(self, terms: _Terms) -> Float[Array, "n p"]:
        mean = terms.mean if self.efron is None else self.risk.tied(self.efron.share[:, None] * terms.mean)
        return self.at_own_times(self.x) - mean

    def schoenfeld(self, beta: Float[Array, " p"]) -> Float[Array, "n p"]:
        """x − S1/S0 at each row's own time. Under Efron's rule, tied failures share the average of their means."""
        return self._schoenfeld(self._terms(beta))

    def events_and_means(self, beta: Float[Array, " p"]) -> tuple[Float[Array, " n"], Float[Array, "n p"]]:
        """Each row's weight as a failure, which Efron's rule shares among tied ones; and S1/S0 at its time."""
        terms = self._terms(beta)
        return terms.events, terms.mean

    def expected(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's cumulative hazard over its time at risk."""
        terms = self._terms(beta)
        return self._while_at_risk(terms, (terms.events / terms.s0)[:, None])[:, 0]

    def log_likelihood(self, beta: Float[Array, " p"]) -> Float[Array, ""]:
        terms = self._terms(beta)
        return self.events @ terms.log_risk - terms.events @ (terms.relative.shift + jnp.log(terms.s0))

    def _in_doubt(self, terms: _Terms) -> Float[Array, " n"]:
        """0 for a failure that outweighs the rest of its risk set to the last digits, and 1 for other rows."""
        further = 1 if self.reweighting is None else jnp.sum(self.reweighting[0] * self.reweighting[1], axis=1)
        weight = self.exposure * further
        rounding = _LAST_DIGITS * (1 + jnp.abs(terms.log_risk))
        alone = jnp.abs(terms.s0 - weight * terms.own) <= rounding * terms.s0
        untied = True if self.efron is None else self.efron.share == 1
        return stored(1.0 - (alone & untied))

    def _moments(self, terms: _Terms, failures: Array, jumps: Array) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """Σ e x, and Σ e S2/S0. Summed by row at risk instead of by failure, that needs no n × p × p array."""
        if self.factors is None:
            return moments(self.x.T, failures, self.exposure * self._while_at_risk(terms, jumps[:, None])[:, 0])
        g = jnp.column_stack([jnp.ones_like(jumps), self.factors.own])
        pairs = jumps[:, None, None] * g[:, :, None] * g[:, None]
        exposed = self.exposure[:, None] * self._while_at_risk(terms, pairs.reshape(len(g), -1))
        exposed, fixed, changing = (
            exposed.reshape(pairs.shape),
            self.x[:, : self.fixed_terms],
            self.x[:, self.fixed_terms :],
        )
        between = fixed.T @ (exposed[:, 0, 1:] * changing)
        within = jnp.sum(exposed[:, 1:, 1:] * changing[:, :, None] * changing[:, None], axis=0)
        squares = jnp.block([[(fixed.T * exposed[:, 0, 0]) @ fixed, between], [between.T, within]])
        return failures @ self.at_own_times(self.x), squares

    def linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        terms = self._terms(beta)
        # A certain failure adds exactly 0, but with a huge x its rounding error would swamp the other rows.
        in_doubt = self._in_doubt(terms)
        failures, events = in_doubt * self.events, in_doubt * terms.events
        observed, squares = self._moments(terms, failures, events / terms.s0)
        fitted, squared_means = moments(terms.mean.T, events, events)
        information = squares - squared_means
        # A term that never varies within a risk set leaves rounding error here, which must not pass for information.
        flat = jnp.abs(jnp.diag(information)) <= _ROUNDING * jnp.abs(jnp.diag(squares))
        information = jnp.where(flat | flat[:, None], 0, information)
        scale = jnp.sqrt(jnp.abs(jnp.diag(information)) * jnp.abs(events).max())
        return Linearisation(observed - fitted, -information, scale)

    def root(self, target: Float[Array, " p"] | float = 0.0, start: Array | None = None) -> Root:
        start = jnp.zeros(self.x.shape[1]) if start is None else start
        root = find_root(
            lambda beta: self.score(beta) - target, start, linearise=lambda b: self.linearise(b).less(target)
        )
        return self.checked(root)

    def checked(self, root: Root) -> Root:
        """A failure, if there are more event times than were allowed for."""
        if self.factors is None:
            return root
        return root._replace(status=jnp.where(self.factors.complete, root.status, int(Status.UNRESOLVED)))

    def hazard_jumps(self, beta: Float[Array, " p"], x: Float[Array, "k p"], offsets: Float[ArrayLike, " k"]) -> Array:
        """Each row's share of the hazard of subjects with the terms `x`, as an n × k array."""
        terms = self._with_means_of(self.x[:, :0], beta)  # a reverse pass would carry every mean, though unused
        index = self.at_own_times(beta) @ x.T + offsets
        return (terms.events / terms.s0)[:, None] * bounded_exp(index - terms.relative.shift[:, None])


def _assemble(weights: tuple[Array, Array], rest: tuple[PartialLikelihood, Array]) -> tuple[PartialLikelihood, Array]:
    return dataclasses.replace(rest[0], events=weights[0], exposure=weights[1]), rest[1]


@eqx.filter_custom_jvp
def _score(weights: tuple[Array, Array], rest: tuple[PartialLikelihood, Array]) -> Float[Array, " p"]:
    return PartialLikelihood.plain_score(*_assemble(weights, rest))


@_score.def_jvp
@with_standard_promotion
def _score_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, rest), (d_weights, d_rest) = primals, tangents
    score = _score(weights, rest)
    change = jnp.zeros_like(score)
    for tangent, residuals in zip(d_weights, PartialLikelihood.residuals(*_assemble(weights, rest)), strict=True):
        change = change if tangent is None else change + tangent @ residuals
    if jax.tree.leaves(d_rest):
        change += eqx.filter_jvp(
            lambda rest: PartialLikelihood.plain_score(*_assemble(weights, rest)), (rest,), (d_rest,)
        )[1]
    return score, change


def centre_of(x: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, " p"]:
    """The score ignores a shift of x, and its sums lose fewer digits near 0. A huge value does not move this centre."""
    x, shares = lax.stop_gradient((x.T, weights / weights.sum()))
    distance = jnp.abs(x - (x @ shares)[:, None])
    near = shares * (distance <= 2 * (distance @ shares)[:, None])
    return jnp.sum(near * x, axis=1) / near.sum(axis=1)
