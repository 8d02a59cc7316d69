"""Sums over risk sets in which a row's relative risk changes with time: O(nK) time for K event times, O(n) memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi_kernels import RiskSets, cumulative_sum
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.risk import bounded_exp

_ENTRIES_AT_ONCE, _FEWEST_TIMES_AT_ONCE = 2**16, 8
_ABSENT = -1e30


class _FollowUp(NamedTuple):
    time: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    strata: Int[Array, " n"] | None

    def at_risk(self, failures: Int[Array, " b"]) -> Bool[Array, "b n"]:
        """Who is at risk when each of some rows fails."""
        now = self.time[failures, None]
        inside = self.time >= now
        if self.entry is not None:
            inside &= self.entry < now
        return inside if self.strata is None else inside & (self.strata == self.strata[failures, None])


class TimeFactors(NamedTuple):
    """Functions of time, g(t), that multiply the last columns of x. Rows are in the order of `risk.sort`."""

    own: Float[Array, "n q"]
    """g at each failure's own time."""
    failures: Int[Array, " K"]
    """A failure at each distinct time, stratum by stratum."""
    time_of_row: Int[Array, " n"]
    """The place of a row's time among those, or K if no one fails then."""
    follow_up: _FollowUp
    complete: Bool[Array, ""]
    """Whether K was enough."""

    @classmethod
    def of(cls, risk: RiskSets, data: Data, failed: Any, most_times: int | None) -> "TimeFactors | None":
        """From data with `time`, `entry`, `strata` and `time_factors`; None if they have none of those factors."""
        if data.time_factors is None:
            return None
        arrays = jax.tree.map(jnp.asarray, (data.time_factors, failed, _FollowUp(data.time, data.entry, data.strata)))
        g, failed, follow_up = risk.sort(arrays)
        failed, rows = failed != 0, jnp.arange(len(failed))
        size = len(rows) if most_times is None else min(most_times, len(rows))
        eventful = risk.tied(failed.astype(int)) > 0
        count = cumulative_sum((eventful & (risk.first_tied == rows)).astype(int))
        time_of_row = jnp.where(eventful, jnp.minimum(count - 1, size), size)
        failures = jnp.zeros(size, int).at[jnp.where(failed, time_of_row, size)].max(rows, mode="drop")
        return cls(jnp.where(failed[:, None], g, 0.0), failures, time_of_row, follow_up, count[-1] <= size)

    def for_columns(self, columns: int) -> Float[Array, "n p"]:
        """The factor on every column of x, at each row's own time."""
        return jnp.hstack([jnp.ones((len(self.own), columns - self.own.shape[1])), self.own])

    def relative(
        self, fixed: Float[Array, " n"], x: Float[Array, "n q"], theta: Float[Array, " q"], present: Bool[Array, " n"]
    ) -> "ChangingRisks":
        """Sums weighted by exp{fixed + Σ θ g(t) x}. `present` marks the rows that count."""
        indices = _Indices(self.follow_up, self.failures, self.own[self.failures] * theta, x, fixed)

        def highest(index: Float[Array, "b n"], _: None) -> Float[Array, " b"]:
            return jnp.maximum(jnp.where(present, index, _ABSENT).max(axis=1), _ABSENT)

        return ChangingRisks(indices, lax.stop_gradient(indices).each_time(highest, None), self.time_of_row)


class _Indices(NamedTuple):
    """The log relative risk of row j at time i is fixed_j + slopes_i'x_j."""

    follow_up: _FollowUp
    failures: Int[Array, " K"]
    slopes: Float[Array, "K q"]
    x: Float[Array, "n q"]
    fixed: Float[Array, " n"]

    def each_time(self, reduce: Callable[[Float[Array, "b n"], Any], Array], by_time: Any) -> Array:
        """Reduce the indices of a few risk sets at a time. A reverse pass computes them again, and so stores none."""

        def block(each: tuple) -> Array:
            failures, slopes, own = each
            index = sum((jnp.outer(slope, x) for slope, x in zip(slopes.T, self.x.T, strict=True)), self.fixed)
            return reduce(jnp.where(self.follow_up.at_risk(failures), index, -jnp.inf), own)

        times, arrays = len(self.failures), (self.failures, self.slopes, by_time)
        blocks = math.ceil(times / max(_FEWEST_TIMES_AT_ONCE, _ENTRIES_AT_ONCE // len(self.fixed)))
        places = jnp.minimum(jnp.arange(blocks * math.ceil(times / blocks)), times - 1).reshape(blocks, -1)
        return lax.collapse(lax.map(jax.checkpoint(block), jax.tree.map(lambda a: a[places], arrays)), 0, 2)[:times]


class ChangingRisks(NamedTuple):
    """As `RelativeRisks`, but only the rows at whose time someone fails have a risk set."""

    indices: _Indices
    highest: Float[Array, " K"]
    time_of_row: Int[Array, " n"]

    def _by_row(self, values: Float[Array, "K *k"]) -> Float[Array, "n *k"]:
        return values.at[self.time_of_row].get(mode="fill", fill_value=0)

    @property
    def shift(self) -> Float[Array, " n"]:
        return self._by_row(self.highest)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        sums = _sums(self.indices, self.highest, values.reshape(len(values), -1))
        return self._by_row(sums).reshape(values.shape)


def _plain_sums(indices: _Indices, highest: Float[Array, " K"], values: Float[Array, "n k"]) -> Float[Array, "K k"]:
    return indices.each_time(lambda index, top: bounded_exp(index - top[:, None]) @ values, highest)


_sums = eqx.filter_custom_jvp(_plain_sums)


@_sums.def_jvp
@with_standard_promotion
def _sums_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each derivative is again such a sum. Autodiff would hold a block of risk sets for every output of a curve."""
    (indices, highest, values), (moved, _, d_values) = primals, tangents
    change = jnp.zeros((len(highest), values.shape[1]))

    def with_each(sums: Callable, x: Float[Array, "n q"], slopes: Float[Array, "K q"]) -> Float[Array, "K k"]:
        products = (values[:, :, None] * x[:, None]).reshape(len(x), -1)
        return jnp.einsum("ikq,iq->ik", sums(products).reshape(*change.shape, -1), slopes)

    by_row = [] if d_values is None else [d_values]
    by_row += [] if moved.fixed is None else [values * moved.fixed[:, None]]
    if by_row:
        change += _plain_sums(indices, highest, sum(by_row[1:], by_row[0]))
    if moved.slopes is not None:
        change += with_each(partial(_sums, indices, highest), indices.x, moved.slopes)
    if moved.x is not None:
        change += with_each(partial(_plain_sums, indices, highest), moved.x, indices.slopes)
    return _sums(indices, highest, values), change
