"""Risk sets laid out group after group, for the Kaplan-Meier curves of disjoint groups without late entry.

A `Timeline` gives the same curves, from rows × groups numbers. This layout holds one number a row, however many groups
there are, and is kept for its speed. Compiled on a CPU, with 10,000 rows and two times, it took 0.9 ms against 2.2 ms
for 4 groups, and 1.2 ms against 19 ms for 50.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.hazards.product_limit import greenwood_terms, product_limit, safe_ratio
from jaxsemi.hazards.ties import events_first
from jaxsemi_kernels import cumulative_sum
from jaxsemi_kernels.sorting import rank_among, run_starts

# Up to this many times, each row is compared with them all, which avoids the loop of a binary search.
_FEW_TIMES = 8


class InfluenceMoments(NamedTuple):
    """Sums over each group's rows, from which the variance of a function of the curves follows.

    Row i has the influence g_i(t) = ∂ log S(t)/∂w_i on its group's curve, and the weight c_i in the variance.
    """

    zeroth: Float[Array, " m"]
    """Σ c²."""
    first: Float[Array, "t m"]
    """Σ c² g."""
    second: Float[Array, "t m"]
    """Σ c² g². With weights of 1, S² times this is Greenwood's variance."""


class GroupCurves(eqx.Module):
    """Rows sorted by group and time, once for any number of weightings, with the places at which to read the curves.

    Tied events are taken one at a time. Their factors multiply to (Y − D)/Y, as if they were taken together.

    Attributes:
        order: the original position of each sorted row.
        is_first: marks the first row of each group.
        boundaries: the position at which each group begins, and then the number of rows.
        reached: for each time t, the position just past each group's last row with a time of at most t.
    """

    order: Int[Array, " n"]
    event: Float[Array, " n"]
    is_first: Bool[Array, " n"]
    boundaries: Int[Array, " m+1"]
    reached: Int[Array, "t m"]

    @classmethod
    def of(
        cls,
        time: Float[ArrayLike, " n"],
        event: Float[ArrayLike, " n"],
        times: Float[Array, " t"],
        group: Int[ArrayLike, " n"],
        groups: int,
    ) -> "GroupCurves":
        """Lay out rows whose `group` is a code below `groups`, for curves that will be read at `times`."""
        time = jnp.asarray(time, float)
        event = jnp.asarray(event, float)
        order = events_first(time, event, jnp.asarray(group, jnp.int32))
        sorted_group = jnp.asarray(group)[order]

        # Count each group's rows that have left by each of the times, in rising order. The last count is of them all.
        time_order = jnp.argsort(times)
        search = "compare_all" if len(times) <= _FEW_TIMES else "scan"
        interval = rank_among(time[order], times[time_order], method=search)
        leaving = jnp.zeros((len(times) + 1, groups), jnp.int32).at[interval, sorted_group].add(1)
        left_by = jnp.cumsum(leaving, axis=0)

        boundaries = jnp.cumsum(jnp.append(0, left_by[-1]))
        reached = boundaries[:-1] + left_by[jnp.argsort(time_order)]
        return cls(order, event[order], run_starts(sorted_group), boundaries, reached)

    def survival(self, weights: Float[Array, " n"]) -> tuple[Float[Array, " m"], Float[Array, "t m"]]:
        """Each group's total weight, and its Kaplan-Meier curve at the times."""
        weights = weights[self.order]
        at_risk, survivors = self._sums_to_group_end(weights)
        curves = product_limit(weights * self.event, survivors, restart=self.is_first)
        return self._at_group_starts(at_risk), self._at_times(curves, 1.0)

    def influence_moments(self, weights: Float[Array, " n"], scale: Float[Array, " n"]) -> InfluenceMoments:
        """The moments of the rows' influence at the case `weights`, with c = `scale`.

        For a row that leaves at x_i, g_i(t) = A{min(t, x_i)} − δ_i 1(x_i ≤ t)/(Y − D)(x_i), where A is Greenwood's sum.
        So all the rows still at risk after t have g = A(t), and a row that has left keeps its last value.
        """
        weights = weights[self.order]
        _, survivors = self._sums_to_group_end(weights)
        A = cumulative_sum(greenwood_terms(weights * self.event, survivors), restart=self.is_first)
        last_influence = A - safe_ratio(self.event, survivors)

        squares = scale[self.order] ** 2
        squares_from_here, squares_after = self._sums_to_group_end(squares)

        def moment(power: int) -> Float[Array, "t m"]:
            of_rows_that_left = cumulative_sum(squares * last_influence**power, restart=self.is_first)
            return self._at_times(of_rows_that_left + A**power * squares_after, 0.0)

        return InfluenceMoments(self._at_group_starts(squares_from_here), moment(1), moment(2))

    def _sums_to_group_end(self, values: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The sums from each row to the end of its group: with the row itself, and without it."""
        is_last = jnp.roll(self.is_first, -1)
        from_here = cumulative_sum(values, restart=is_last, reverse=True)
        return from_here, jnp.where(is_last, 0, jnp.roll(from_here, -1))

    def _at_times(self, values: Float[Array, " n"], initial: float) -> Float[Array, "t m"]:
        """The value at each group's last row to have left by each time, or `initial` if none has."""
        return jnp.where(self.reached > self.boundaries[:-1], values[self.reached - 1], initial)

    def _at_group_starts(self, values: Float[Array, " n"]) -> Float[Array, " m"]:
        """The value at each group's first row, or 0 for an empty group."""
        starts = self.boundaries[:-1]
        has_rows = self.boundaries[1:] > starts
        return jnp.where(has_rows, values[jnp.minimum(starts, len(values) - 1)], 0)
