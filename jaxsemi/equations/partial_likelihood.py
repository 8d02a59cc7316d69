"""The Cox score with general event and risk weights: Σ_i e_i {x_i − S1(T_i)/S0(T_i)}."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsemi_kernels import Linearisation, RiskSets, Root, find_root
from jaxsemi_kernels.products import combine, moments

_ROUNDING = 1e-12


class Efron(eqx.Module):
    """Efron's rule: the k-th of d tied failures sees a risk set with k/d of those failures removed."""

    failed: Float[Array, " n"]
    removed: Float[Array, " n"]
    share: Float[Array, " n"]

    @classmethod
    def of(cls, risk: RiskSets, failed: Float[Array, " n"]) -> "Efron":
        count = jnp.maximum(risk.tied(failed), 1)
        return cls(failed, failed * risk.tied_before(failed) / count, failed / count)


class PartialLikelihood(eqx.Module):
    """Sk(t) = Σ v_j x_j^k exp(β'x_j) over the rows at risk. Rows are in the order of `risk.sort`.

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

    def _risk_sum(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        if self.varying is not None:
            by_time, by_row = self.varying
            return jnp.sum(by_time[..., None] * self.risk.at_risk(by_row[..., None] * values[:, None]), axis=1)
        total = self.risk.at_risk(values)
        if self.efron is None:
            return total
        return total - self.efron.removed[:, None] * self.risk.tied(self.efron.failed[:, None] * values)

    def _terms(self, beta: Float[Array, " p"]) -> tuple[Array, Array, Array, Array]:
        """Each row's log relative risk and its weight as a failure; S0 and S1/S0 at its time."""
        index = combine(self.x.T, beta)
        risk_score = self.exposure * jnp.exp(index)
        sums = self._risk_sum(jnp.vstack([risk_score, risk_score * self.x.T]).T)
        events = self.events if self.efron is None else self.efron.share * self.risk.tied(self.events)
        # A risk set may be empty only where nothing happens, and must not divide by 0 there.
        s0 = jnp.where((events == 0) & (sums[:, 0] <= 0), 1, sums[:, 0])
        return index, events, s0, sums[:, 1:] / s0[:, None]

    def score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        return _score((self.events, self.exposure), (dataclasses.replace(self, events=None, exposure=None), beta))  # type: ignore[arg-type]

    def _plain_score(self, beta: Float[Array, " p"]) -> Float[Array, " p"]:
        _, events, _, mean = self._terms(beta)
        return self.events @ self.x - events @ mean

    def _while_at_risk(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return jax.vjp(self._risk_sum, values)[1](values)[0]

    def _residuals(self, beta: Float[Array, " p"]) -> tuple[Float[Array, "n p"], Float[Array, "n p"]]:
        """∂U/∂e and ∂U/∂v. Autodiff gives the same through an n × p × p array."""
        index, events, s0, mean = self._terms(beta)
        exposed = self._while_at_risk(jnp.vstack([events / s0, events / s0 * mean.T]).T)
        shared = mean if self.efron is None else self.risk.tied(self.efron.share[:, None] * mean)
        return self.x - shared, jnp.exp(index)[:, None] * (exposed[:, 1:] - self.x * exposed[:, :1])

    def log_likelihood(self, beta: Float[Array, " p"]) -> Float[Array, ""]:
        index, events, s0, _ = self._terms(beta)
        return self.events @ index - events @ jnp.log(s0)

    def linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        index, events, s0, mean = self._terms(beta)
        # Σ_i e_i S2(T_i)/S0(T_i), summed by row at risk instead, needs no n × p × p array.
        expected = self.exposure * jnp.exp(index) * self._while_at_risk((events / s0)[:, None])[:, 0]
        observed, squares = moments(self.x.T, self.events, expected)
        fitted, squared_means = moments(mean.T, events, events)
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

    def hazard_jumps(self, beta: Float[Array, " p"]) -> Float[Array, " n"]:
        """Each row's share of the baseline hazard at x = 0."""
        _, events, s0, _ = self._terms(beta)
        return events / s0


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


def centred(x: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, "n p"]:
    """The score ignores a shift of x, and its sums lose fewer digits near 0."""
    return x - lax.stop_gradient(weights @ x / weights.sum())
