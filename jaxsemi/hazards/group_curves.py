"""Kaplan-Meier curves of disjoint groups at chosen times, with their influence, in O(n) whatever the groups."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.hazards.product_limit import safe_ratio
from jaxsemi_kernels import argsort, cumulative_product, cumulative_sum
from jaxsemi_kernels.sorting import rank_among, run_starts


def events_first(time: Float[Array, " n"], event: Float[Array, " n"], group: Array | None = None) -> Int[Array, " n"]:
    """The order of group, then time, with events before the censorings that they tie with."""
    rows, seen = jnp.arange(len(time), dtype=jnp.int32), cumulative_sum((event == 1).astype(jnp.int32))
    by_event = jnp.zeros_like(rows).at[jnp.where(event == 1, seen - 1, seen[-1] + rows - seen)].set(rows)
    return by_event[argsort(time[by_event], None if group is None else group[by_event])]


class GroupCurves(eqx.Module):
    """Rows laid group after group. Tied events are taken one at a time: their factors multiply to (Y − D)/Y.

    Attributes:
        begins: where each group begins, and last of all where the rows end.
        reached: where each group's rows with a time of at most t end.
    """

    order: Int[Array, " n"]
    event: Float[Array, " n"]
    starts: Array
    begins: Int[Array, " m+1"]
    reached: Int[Array, "t m"]

    @classmethod
    def of(
        cls,
        time: ArrayLike,
        event: ArrayLike,
        times: Float[Array, " t"],
        group: ArrayLike | None = None,
        groups: int = 1,
    ) -> "GroupCurves":
        time, event = jnp.asarray(time, float), jnp.asarray(event, float)
        order = events_first(time, event, None if group is None else jnp.asarray(group, jnp.int32))
        codes = jnp.zeros_like(order) if group is None else jnp.asarray(group)[order]
        by_time = jnp.argsort(times)
        knots = times[by_time]
        passed = rank_among(time[order], knots, method="compare_all" if len(times) <= 8 else "scan")
        counts = jnp.cumsum(jnp.zeros((len(times) + 1, groups), jnp.int32).at[passed, codes].add(1), axis=0)
        begins = jnp.cumsum(jnp.append(0, counts[-1]))
        return cls(order, event[order], run_starts(codes), begins, begins[:-1] + counts[jnp.argsort(by_time)])

    def _from_here(self, values: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The sum over the rest of each row's group, with and without the row. The last is exactly 0 at its end."""
        ends = jnp.roll(self.starts, -1)
        total = cumulative_sum(values, restart=ends, reverse=True)
        return total, jnp.where(ends, 0, jnp.roll(total, -1))

    def _at_times(self, running: Float[Array, " n"], initial: Array | float) -> Float[Array, "t m"]:
        return jnp.where(self.reached > self.begins[:-1], running[self.reached - 1], initial)

    def _totals(self, from_here: Float[Array, " n"]) -> Float[Array, " m"]:
        return jnp.where(
            self.begins[1:] > self.begins[:-1], from_here[jnp.minimum(self.begins[:-1], len(from_here) - 1)], 0
        )

    def survival(self, weights: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, "t m"]]:
        """Each group's size, and its curve, which is held flat once no one is left."""
        at_risk, after = self._from_here(weights[self.order])
        factors = jnp.where((self.event == 1) & (at_risk > 0), safe_ratio(after, at_risk), 1)
        return self._totals(at_risk), self._at_times(cumulative_product(factors, restart=self.starts), 1.0)

    def influence_moments(self, weights: Float[Array, " n"], scale: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        """Σ c², Σ c² g and Σ c² g² in each group, for c = `scale` and g_i = ∂ log S(t)/∂w_i.

        g_i = A{min(t, x_i)} − δ_i 1(x_i ≤ t)/(Y − D)(x_i), where A sums D/{Y(Y − D)}. For c = w = 1, S² times the
        last moment is Greenwood's variance.
        """
        weights, squares = weights[self.order], scale[self.order] ** 2
        (at_risk, after), (squares_from_here, squares_after) = self._from_here(weights), self._from_here(squares)
        A = cumulative_sum(safe_ratio(weights * self.event, at_risk * after), restart=self.starts)
        own = A - safe_ratio(self.event, after)
        first, second = (
            self._at_times(cumulative_sum(squares * own**k, restart=self.starts) + A**k * squares_after, 0.0)
            for k in (1, 2)
        )
        return self._totals(squares_from_here), first, second
