"""Estimators that regress each group's distribution on its mixing vector.

Group j has mixing vector u_j. A method gives it a total mass B_j, of which A_j(t) falls by time t, and least
squares is F(t) = (Σ B_j u_j u_j')⁻¹ Σ u_j A_j(t).
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Counts
from jaxsemi_kernels import cumulative_sum, inverse, invert, solve
from jaxsemi_kernels.sorting import rank_among

Masses = Callable[[Float[Array, " t"]], tuple[Float[Array, "t m"], Float[Array, "t m"]]]
"""A(t) and B at each time. B may depend on t, which is then the horizon."""
_CELLS = 4  # many more overfit


def regress(u: Float[Array, "m p"], sizes: Float[Array, " m"], S: Float[Array, "t m"]) -> Float[Array, "t p"]:
    """The Kaplan-Meier regression, F = M⁻¹ Σ n_j u_j (1 − S_j) with M = Σ n_j u_j u_j'."""
    return (sizes * (1 - S)) @ u @ inverse((u.T * sizes) @ u)


def regression_variance(u: Array, sizes: Array, S: Array, moments: tuple[Array, Array, Array]) -> Float[Array, "t p"]:
    """Its variance for independent rows, from ∂F/∂w_i = M⁻¹ u_j {H_j − u_j'F − n_j S_j ∂ log S_j/∂w_i}."""
    misfit, (total, first, second) = 1 - S - regress(u, sizes, S) @ u.T, moments
    by_group = misfit**2 * total - 2 * misfit * sizes * S * first + (sizes * S) ** 2 * second
    return by_group @ (u @ inverse((u.T * sizes) @ u)) ** 2


def kaplan_meier_masses(counts: Counts) -> Masses:
    """A_j = n_j H_j and B_j = n_j.

    These are also the masses of AIPW and imputation under any censoring curve, once their conditional
    probabilities come from the group's own curve; and of IPW with a censoring curve per group.
    """
    H = 1 - counts.survival()

    def masses(times: Array) -> tuple[Array, Array]:
        A = counts.sizes * counts.timeline.read(H, times, 0.0)
        return A, jnp.broadcast_to(counts.sizes, A.shape)

    return masses


def pooled_ipw_masses(counts: Counts) -> Masses:
    """Events weighted by 1/G(s−). Rows known to outlive t count as events just after it."""
    timeline, pooled = counts.timeline, counts.pooled()
    G = pooled.uncensored_before()
    events = cumulative_sum(safe_ratio(counts.deaths, G))
    end = jnp.max(jnp.where(pooled.deaths + pooled.censored > 0, timeline.time[:, None], 0))

    def masses(times: Array) -> tuple[Array, Array]:
        times = jnp.minimum(times, end)
        row = rank_among(times, timeline.time)
        outliving = jnp.where((timeline.time[row] == times)[:, None], counts.survivors[row], counts.at_risk[row])
        A = timeline.read(events, times, 0.0)
        return A, A + safe_ratio(outliving, G[row])

    return masses


class Groups(eqx.Module):
    """The distinct mixing vectors, and the counts of their rows."""

    u: Float[Array, "m p"]
    counts: Counts

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "p p"]:
        return (self.u.T * weights) @ self.u

    def least_squares(
        self, A: Float[Array, "t m"], B: Float[Array, "t m"]
    ) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
        """The curves, and the times at which the groups with any mass cannot separate them."""

        def at(A: Array, B: Array) -> tuple[Array, Array]:
            singular = invert(self.gram(B)).singular
            return solve(jnp.where(singular, jnp.eye(self.u.shape[1]), self.gram(B)), A @ self.u), singular

        return jax.vmap(at)(A, B)

    def followed(self, times: Float[Array, " t"]) -> Bool[Array, "t m"]:
        """Whether each group's curve is known at each time: someone is still followed, or all have had the event."""
        counts = self.counts
        ends = jnp.where(counts.deaths + counts.censored > 0, counts.timeline.time[:, None], 0).max(axis=0)
        return (times[:, None] <= ends) | (counts.survival()[-1] == 0)

    def binomial_variance(self, A: Array, B: Array, floor: Float[Array, ""]) -> Float[Array, "t m"]:
        """h(1 − h) for h = u_j'F(t) from least squares: the divisor of WLS."""
        h = jnp.clip(self.least_squares(A, B)[0] @ self.u.T, floor, 1 - floor)
        return h * (1 - h)

    def model_greenwood(self, times: Float[Array, " t"], floor: Float[Array, ""]) -> Float[Array, "t m"]:
        """n_j var H_j(t), from the fitted curves and pooled censoring. A small group's own Greenwood may be 0."""
        timeline = self.counts.timeline
        S = jnp.clip(
            1 - regress(self.u, self.counts.sizes, self.counts.survival_at(timeline.time)) @ self.u.T, floor, 1 - floor
        )
        jumps = safe_ratio(1 / S - lagged(1 / S, 1.0), self.counts.pooled().uncensored_before())
        return timeline.read(jnp.maximum(S**2 * cumulative_sum(jumps), S * (1 - S)), times, floor)

    def efficient(self, masses: Masses, times: Float[Array, " t"], used: Array) -> tuple[Array, Bool[Array, " t"]]:
        """EFF, with working masses on cells between quantiles of the event times, cut again at t."""
        deaths = lax.stop_gradient(cumulative_sum(self.counts.deaths.sum(axis=1)))
        # Just under each quantile, so that rounding cannot decide which event time it falls on.
        cuts = self.counts.timeline.time[jnp.searchsorted(deaths, deaths[-1] * (jnp.arange(1, _CELLS) / _CELLS - 1e-5))]
        edges = jnp.sort(jnp.column_stack([jnp.tile(cuts, (len(times), 1)), times]), axis=1)
        A, B = (part.reshape(*edges.shape, -1) * used[:, None] for part in masses(edges.ravel()))
        singular = self.least_squares(A[:, -1], B[:, -1])[1]
        B = jnp.where(singular[:, None], self.counts.sizes, B[:, -1])
        before_t = jnp.column_stack([edges <= times[:, None], jnp.zeros(len(times), bool)])
        return jax.vmap(self._efficient_at)(A, B, before_t), singular

    def _efficient_at(
        self, A: Float[Array, "edges m"], B: Float[Array, " m"], before_t: Bool[Array, " cells"]
    ) -> Array:
        omega = jnp.diff(A, axis=0, prepend=jnp.zeros_like(A[:1]), append=B[None]) / B.sum()
        share, pooled = B / B.sum(), omega.sum(axis=1, keepdims=True)
        # Working masses relative to the pooled one, which stay defined in an empty cell.
        relative = jnp.maximum(safe_ratio(omega @ self.u @ inverse(self.gram(share)), pooled), 0.1) @ self.u.T
        relative = jnp.where(relative > 0, relative, 1)
        scaled_inverse = jax.vmap(lambda each: inverse(self.gram(share / each)))(relative)
        e = jnp.einsum("bpq,bq->bp", scaled_inverse, (omega / relative) @ self.u)
        omega_inverse = pooled[..., None] * scaled_inverse
        correction = solve(omega_inverse.sum(axis=0), 1 - e.sum(axis=0))
        return before_t.astype(float) @ (e + omega_inverse @ correction)
