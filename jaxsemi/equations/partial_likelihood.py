"""The Cox score with general event and risk weights: Σ_i e_i {x_i − S1(T_i)/S0(T_i)}."""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels import Linearisation, RiskSets, Root, find_root
from jaxsemi_kernels.products import combine, moments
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
    relative: RelativeRisks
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
        varying: (L, h), if row j has the further weight Σ_k L_ik h_jk in the risk set of row i.
    """

    risk: RiskSets
    x: Float[Array, "n p"]
    events: Float[Array, " n"]
    exposure: Float[Array, " n"]
    efron: Efron | None = None
    varying: tuple[Float[Array, "n nodes"], Float[Array, "n nodes"]] | None = None
    offset: Float[Array, " n"] | None = None

    def _risk_sum(self, relative: RelativeRisks, own: Float[Array, " n"], values: Float[Array, "n k"]) -> Array:
        if self.varying is not None:
            by_time, by_row = self.varying
            return jnp.sum(by_time[..., None] * relative.at_risk(by_row[..., None] * values[:, None]), axis=1)
        total = relative.at_risk(values)
        if self.efron is None:
            return total
        return total - self.efron.removed[:, None] * self.risk.tied((self.efron.failed * own)[:, None] * values)

    def _while_at_risk(self, terms: _Terms, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return jax.vjp(partial(self._risk_sum, terms.relative, terms.own), values)[1](values)[0]

    def _terms(self, beta: Float[Array, " p"]) -> _Terms:
        index = combine(self.x.T, beta) + (0 if self.offset is None else self.offset)
        relative = self.risk.relative(index, self.exposure != 0)
        own = bounded_exp(index - relative.shift)
        sums = self._risk_sum(relative, own, jnp.vstack([self.exposure, self.exposure * self.x.T]).T)
        events = self.events if self.efron is None else self.efron.share * self.risk.tied(self.events)
        # A risk set may be empty only where nothing happens, and must not divide by 0 there.
        s0 = jnp.where((events == 0) & (sums[:, 0] <= 0), 1, sums[:, 0])
        return _Terms(index, relative, own, events, s0, sums[:, 1:] / s0[:, None])

    def score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return _score((self.events, self.exposure), (dataclasses.replace(self, events=None, exposure=None), beta))  # type: ignore[arg-type]

    def _plain_score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        terms = self._terms(beta)
        return self.events @ self.x - terms.events @ terms.mean

    def _residuals(self, beta: Float[Array, " p"]) -> tuple[Float[Array, "n p"], Float[Array, "n p"]]:
        """∂U/∂e and ∂U/∂v. Autodiff gives the same through an n × p × p array."""
        terms = self._terms(beta)
        jumps, mean = terms.events / terms.s0, terms.mean
        exposed = self._while_at_risk(terms, jnp.vstack([jumps, jumps * mean.T]).T)
        return self._schoenfeld(terms), exposed[:, 1:] - self.x * exposed[:, :1]

    def _schoenfeld(self, terms: _Terms) -> Float[Array, "n p"]:
        return self.x - (terms.mean if self.efron is None else self.risk.tied(self.efron.share[:, None] * terms.mean))

    def schoenfeld(self, beta: Float[Array, " p"]) -> Float[Array, "n p"]:
        """x − S1/S0 at each row's own time. Under Efron's rule, tied failures share the average of their means."""
        return self._schoenfeld(self._terms(beta))

    def expected(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's cumulative hazard over its time at risk."""
        terms = self._terms(beta)
        return self._while_at_risk(terms, (terms.events / terms.s0)[:, None])[:, 0]

    def log_likelihood(self, beta: Float[Array, " p"]) -> Float[Array, ""]:
        terms = self._terms(beta)
        return self.events @ terms.log_risk - terms.events @ (terms.relative.shift + jnp.log(terms.s0))

    def _in_doubt(self, terms: _Terms) -> Float[Array, " n"]:
        """0 for a failure that outweighs the rest of its risk set to the last digits, and 1 for other rows."""
        weight = self.exposure * (1 if self.varying is None else jnp.sum(self.varying[0] * self.varying[1], axis=1))
        rounding = _LAST_DIGITS * (1 + jnp.abs(terms.log_risk))
        alone = jnp.abs(terms.s0 - weight * terms.own) <= rounding * terms.s0
        untied = True if self.efron is None else self.efron.share == 1
        return stored(1.0 - (alone & untied))

    def linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        terms = self._terms(beta)
        # A certain failure adds exactly 0, but with a huge x its rounding error would swamp the other rows.
        in_doubt = self._in_doubt(terms)
        failures, events = in_doubt * self.events, in_doubt * terms.events
        # Σ_i e_i S2(T_i)/S0(T_i), summed by row at risk instead, needs no n × p × p array.
        expected = self.exposure * self._while_at_risk(terms, (events / terms.s0)[:, None])[:, 0]
        observed, squares = moments(self.x.T, failures, expected)
        fitted, squared_means = moments(terms.mean.T, events, events)
        information = squares - squared_means
        # A term that never varies within a risk set leaves rounding error here, which must not pass for information.
        flat = jnp.abs(jnp.diag(information)) <= _ROUNDING * jnp.abs(jnp.diag(squares))
        information = jnp.where(flat | flat[:, None], 0, information)
        scale = jnp.sqrt(jnp.abs(jnp.diag(information)) * jnp.abs(events).max())
        return Linearisation(observed - fitted, -information, scale)

    def root(self, target: Float[Array, " p"] | float = 0.0, start: Array | None = None) -> Root:
        start = jnp.zeros(self.x.shape[1]) if start is None else start
        return find_root(
            lambda beta: self.score(beta) - target, start, linearise=lambda b: self.linearise(b).less(target)
        )

    def hazard_jumps(self, beta: Float[Array, " p"], index: Float[Array, " k"]) -> Float[Array, "n k"]:
        """Each row's share of the hazard, for subjects with the log relative risks `index`."""
        terms = self._terms(beta)
        return (terms.events / terms.s0)[:, None] * bounded_exp(index - terms.relative.shift[:, None])


def _assemble(weights: tuple[Array, Array], rest: tuple[PartialLikelihood, Array]) -> tuple[PartialLikelihood, Array]:
    return dataclasses.replace(rest[0], events=weights[0], exposure=weights[1]), rest[1]


@eqx.filter_custom_jvp
def _score(weights: tuple[Array, Array], rest: tuple[PartialLikelihood, Array]) -> Float[Array, " p"]:
    return PartialLikelihood._plain_score(*_assemble(weights, rest))


@_score.def_jvp
def _score_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, rest), (d_weights, d_rest) = primals, tangents
    score = _score(weights, rest)
    change = jnp.zeros_like(score)
    for tangent, residuals in zip(d_weights, PartialLikelihood._residuals(*_assemble(weights, rest)), strict=True):
        change = change if tangent is None else change + tangent @ residuals
    if jax.tree.leaves(d_rest):
        change += eqx.filter_jvp(
            lambda rest: PartialLikelihood._plain_score(*_assemble(weights, rest)), (rest,), (d_rest,)
        )[1]
    return score, change


def centre_of(x: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, " p"]:
    """The score ignores a shift of x, and its sums lose fewer digits near 0. A huge value does not move this centre."""
    x, shares = lax.stop_gradient((x.T, weights / weights.sum()))
    distance = jnp.abs(x - (x @ shares)[:, None])
    near = shares * (distance <= 2 * (distance @ shares)[:, None])
    return jnp.sum(near * x, axis=1) / near.sum(axis=1)
