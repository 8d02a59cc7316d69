"""The Cox score with general event and risk weights: Σ_i e_i {x_i − S1(T_i)/S0(T_i)}."""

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
        _, events, _, mean = self._terms(beta)
        return self.events @ self.x - events @ mean

    def log_likelihood(self, beta: Float[Array, " p"]) -> Float[Array, ""]:
        index, events, s0, _ = self._terms(beta)
        return self.events @ index - events @ jnp.log(s0)

    def linearise(self, beta: Float[Array, " p"]) -> Linearisation:
        index, events, s0, mean = self._terms(beta)
        # Σ_i e_i S2(T_i)/S0(T_i), summed by row at risk instead, needs no n × p × p array.
        hazard = (events / s0)[:, None]
        (cumulative_hazard,) = jax.vjp(self._risk_sum, hazard)[1](hazard)
        expected = self.exposure * jnp.exp(index) * cumulative_hazard[:, 0]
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


def centred(x: Float[Array, "n p"], weights: Float[Array, " n"]) -> Float[Array, "n p"]:
    """The score ignores a shift of x, and its sums lose fewer digits near 0."""
    return x - lax.stop_gradient(weights @ x / weights.sum())
