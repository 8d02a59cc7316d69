"""The weighted Kaplan-Meier curve."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi_kernels import RiskSets, cumulative_product, cumulative_sum, risk_sets


def safe_ratio(numerator: Float[Array, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """A ratio that is 0, with a finite derivative, where the denominator is not positive."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


def step_function(
    knots: Float[Array, " n"], values: Float[Array, "n *k"], times: Float[Array, " t"], initial: float
) -> Float[Array, "t *k"]:
    """Read a right-continuous curve, given at sorted knots, at other times."""
    padded = jnp.concatenate([jnp.full_like(values[:1], initial), values])
    return padded[jnp.searchsorted(knots, times, side="right")]


class ProductLimit(eqx.Module):
    """Weighted deaths D and numbers at risk Y at each row's time, in time order."""

    risk: RiskSets
    time: Float[Array, " n"]
    event: Float[Array, " n"]
    deaths: Float[Array, " n"]
    """The row's own weighted death."""
    at_risk: Float[Array, " n"]
    survivors: Float[Array, " n"]
    """Y − D."""

    @classmethod
    def of(
        cls, time: Float[ArrayLike, " n"], event: Float[ArrayLike, " n"], weights: Float[Array, " n"]
    ) -> "ProductLimit":
        risk = risk_sets(jnp.asarray(time))
        exits, died, weights = risk.sort((jnp.asarray(time), jnp.asarray(event, float), weights))
        # Summed, not subtracted, so that Y − D is exactly 0 when everyone left dies.
        later = jnp.append(cumulative_sum(weights, reverse=True), 0)[
            risk.first_tied + risk.tied(jnp.ones_like(risk.order))
        ]
        survivors = later + risk.tied(weights * (1 - died))
        return cls(risk, exits, died, weights * died, risk.at_risk(weights), survivors)

    def at(self, times: Float[Array, " t"]) -> Float[Array, " t"]:
        """S(t) = Π (Y − D)/Y over the distinct times up to t."""
        counts = (self.risk.first_tied == jnp.arange(len(self.time))) & (self.at_risk > 0)
        factors = jnp.where(counts, safe_ratio(self.survivors, self.at_risk), 1)
        return step_function(self.time, cumulative_product(factors), times, 1.0)

    def variance(self, times: Float[Array, " t"], weights: Float[Array, " n"]) -> Float[Array, " t"]:
        """Σ_i {w_i ∂S(t)/∂w_i}² for independent rows, at all times in O(n log n). For w = 1 it is Greenwood's.

        ∂ log S(t)/∂w_i = A{min(t, x_i)} − δ_i 1(x_i ≤ t)/(Y − D)(x_i), where A sums D/{Y(Y − D)}.
        """
        squares = self.risk.sort(weights) ** 2
        jumps = safe_ratio(self.deaths, self.at_risk * self.survivors)
        own = self.risk.while_at_risk(jumps) - safe_ratio(self.event, self.survivors)
        still_at_risk = jnp.append(cumulative_sum(squares, reverse=True)[1:], 0)
        total = cumulative_sum(squares * own**2) + cumulative_sum(jumps) ** 2 * still_at_risk
        return self.at(times) ** 2 * step_function(self.time, total, times, 0.0)
