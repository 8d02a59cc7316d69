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

from jaxsemi.hazards.group_curves import InfluenceMoments
from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.timeline import Counts
from jaxsemi_kernels import cumulative_sum, inverse, invert, solve
from jaxsemi_kernels.sorting import rank_among

Masses = Callable[[Float[Array, " t"]], tuple[Float[Array, "t m"], Float[Array, "t m"]]]
"""A(t) and B at each time. B depends on t if a method counts the rows known to outlive t as fully observed."""

_CELLS = 4  # of EFF's working density; 32 overfit, with a bias of 0.01 to 0.02 in a simulation of 1,000 rows
_BELOW_QUANTILE = 1e-5  # the cells are cut just under each quantile, so that rounding cannot decide the event time
# A floor on a working mass, as a share of its cell's pooled mass. It is a divisor, and its estimate may be negative.
_LEAST_RELATIVE_MASS = 0.1


def regress(u: Float[Array, "m p"], sizes: Float[Array, " m"], S: Float[Array, "t m"]) -> Float[Array, "t p"]:
    """The Kaplan-Meier regression, F = M⁻¹ Σ n_j u_j (1 − S_j) with M = Σ n_j u_j u_j'."""
    return (sizes * (1 - S)) @ u @ inverse((u.T * sizes) @ u)


def regression_variance(
    u: Float[Array, "m p"], sizes: Float[Array, " m"], S: Float[Array, "t m"], moments: InfluenceMoments
) -> Float[Array, "t p"]:
    """The variance of `regress` for independent rows.

    It follows from ∂F/∂w_i = M⁻¹ u_j {1 − S_j − u_j'F − n_j S_j ∂ log S_j/∂w_i}, for row i in group j.
    """
    misfit = 1 - S - regress(u, sizes, S) @ u.T
    by_group = misfit**2 * moments.zeroth - 2 * misfit * sizes * S * moments.first + (sizes * S) ** 2 * moments.second
    return by_group @ (u @ inverse((u.T * sizes) @ u)) ** 2


def kaplan_meier_masses(counts: Counts) -> Masses:
    """A_j = n_j H_j and B_j = n_j, where H_j is 1 less the group's Kaplan-Meier curve.

    These are also the masses of AIPW (Garcia 2011, equation 4.5) and imputation under any censoring curve, once their
    conditional probabilities come from the group's own curve; and of IPW with a censoring curve per group.
    """
    H = 1 - counts.survival()

    def masses(times: Array) -> tuple[Array, Array]:
        A = counts.sizes * counts.timeline.read(H, times, 0.0)
        return A, jnp.broadcast_to(counts.sizes, A.shape)

    return masses


def pooled_ipw_masses(counts: Counts) -> Masses:
    """Events weighted by 1/G(s−), for one censoring curve G. Rows known to outlive t count as events just after it."""
    timeline = counts.timeline
    pooled = counts.pooled()
    G = pooled.uncensored_before()
    events = cumulative_sum(safe_ratio(counts.deaths, G))
    end = jnp.max(jnp.where(pooled.deaths + pooled.censored > 0, timeline.time[:, None], 0))

    def masses(times: Array) -> tuple[Array, Array]:
        horizon = jnp.minimum(times, end)
        row = rank_among(horizon, timeline.time)  # the first that leaves at or after it
        leaves_at_horizon = timeline.time[row] == horizon
        outliving = jnp.where(leaves_at_horizon[:, None], counts.survivors[row], counts.at_risk[row])
        A = timeline.read(events, horizon, 0.0)
        return A, A + safe_ratio(outliving, G[row])

    return masses


class Groups(eqx.Module):
    """The distinct mixing vectors, and the counts of their rows."""

    u: Float[Array, "m p"]
    counts: Counts

    def gram(self, weights: Float[Array, " m"]) -> Float[Array, "p p"]:
        """Σ weights_j u_j u_j'."""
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

    def binomial_variance(
        self, A: Float[Array, "t m"], B: Float[Array, "t m"], least_chance: Float[Array, ""]
    ) -> Float[Array, "t m"]:
        """h(1 − h) for h = u_j'F(t) from least squares: the divisor of WLS."""
        F, _ = self.least_squares(A, B)
        h = jnp.clip(F @ self.u.T, least_chance, 1 - least_chance)
        return h * (1 - h)

    def model_greenwood(self, times: Float[Array, " t"], least_chance: Float[Array, ""]) -> Float[Array, "t m"]:
        """n_j var H_j(t), from the fitted curves and pooled censoring. A small group's own Greenwood may be 0."""
        timeline = self.counts.timeline
        F = regress(self.u, self.counts.sizes, self.counts.survival_at(timeline.time))
        S = jnp.clip(1 - F @ self.u.T, least_chance, 1 - least_chance)
        jumps = safe_ratio(1 / S - lagged(1 / S, 1.0), self.counts.pooled().uncensored_before())
        without_censoring = S * (1 - S)
        return timeline.read(jnp.maximum(S**2 * cumulative_sum(jumps), without_censoring), times, least_chance)

    def efficient(
        self, masses: Masses, times: Float[Array, " t"], used: Bool[Array, "t m"]
    ) -> tuple[Float[Array, "t p"], Bool[Array, " t"]]:
        """EFF, and the times at which it is undefined. `used` marks the groups that count at each time.

        Its working masses lie on cells between quantiles of the event times, which are cut again at t.
        """
        cuts = jnp.tile(self._quantiles_of_event_times(), (len(times), 1))
        edges = jnp.sort(jnp.column_stack([cuts, times]), axis=1)
        A, B = (mass.reshape(*edges.shape, -1) * used[:, None] for mass in masses(edges.ravel()))
        _, singular = self.least_squares(A[:, -1], B[:, -1])
        # Where the result is not used, any totals will do that keep it and its derivative finite.
        totals = jnp.where(singular[:, None], self.counts.sizes, B[:, -1])
        before_t = jnp.column_stack([edges <= times[:, None], jnp.zeros(len(times), bool)])
        return jax.vmap(self._efficient_at)(A, totals, before_t), singular

    def _quantiles_of_event_times(self) -> Float[Array, " cuts"]:
        deaths_so_far = lax.stop_gradient(cumulative_sum(self.counts.deaths.sum(axis=1)))
        shares = jnp.arange(1, _CELLS) / _CELLS - _BELOW_QUANTILE
        return self.counts.timeline.time[jnp.searchsorted(deaths_so_far, deaths_so_far[-1] * shares)]

    def _efficient_at(
        self, A: Float[Array, "edges m"], B: Float[Array, " m"], before_t: Bool[Array, " cells"]
    ) -> Float[Array, " p"]:
        """F(t) = Σ_{b ≤ t} {e_b + Ω_b⁻¹ (Σ Ω⁻¹)⁻¹ (1 − Σ e)}, over the cells b.

        Group j has the share π_j of all the mass, and ω_bj of it in cell b. With f_b for the populations' working
        masses, Ω_b = Σ_j π_j u_j u_j'/u_j'f_b and e_b = Ω_b⁻¹ Σ_j u_j ω_bj/u_j'f_b.
        """
        omega = jnp.diff(A, axis=0, prepend=jnp.zeros_like(A[:1]), append=B[None]) / B.sum()
        pi = B / B.sum()
        pooled = omega.sum(axis=1, keepdims=True)

        # f comes from least squares. It is kept as a ratio to the cell's pooled mass, which an empty cell also has.
        f = omega @ self.u @ inverse(self.gram(pi))
        relative_uf = jnp.maximum(safe_ratio(f, pooled), _LEAST_RELATIVE_MASS) @ self.u.T
        relative_uf = jnp.where(relative_uf > 0, relative_uf, 1)
        relative_Omega_inverse = jax.vmap(lambda uf: inverse(self.gram(pi / uf)))(relative_uf)

        e = jnp.einsum("bpq,bq->bp", relative_Omega_inverse, (omega / relative_uf) @ self.u)
        Omega_inverse = pooled[..., None] * relative_Omega_inverse
        correction = solve(Omega_inverse.sum(axis=0), 1 - e.sum(axis=0))
        return before_t.astype(float) @ (e + Omega_inverse @ correction)
