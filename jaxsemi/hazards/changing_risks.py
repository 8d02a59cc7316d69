"""Sums over risk sets when a row's relative risk changes with time.

No running sum can serve then, so each of the K event times has its risk set summed afresh. That takes O(nK) time.
Only a block of times is held at once, so it takes O(n) memory.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Tree
from jaxsemi.hazards.data import RiskSetData
from jaxsemi_kernels import RiskSets, cumulative_sum
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.risk import bounded_exp

_ENTRIES_AT_ONCE = 2**16  # times × rows in one block, which bounds the memory
_FEWEST_TIMES_AT_ONCE = 8  # so that a pass over very many rows still serves several times
_ABSENT = -1e30  # stands for a log relative risk of −∞, where a difference of two infinities would be NaN


class _Intervals(NamedTuple):
    """Each row is at risk on (entry, time], within its stratum."""

    time: Float[Array, " n"]
    entry: Float[Array, " n"] | None
    strata: Int[Array, " n"] | None

    def at_risk(self, failures: Int[Array, " b"]) -> Bool[Array, "b n"]:
        """Which rows are at risk when each of the rows `failures` fails."""
        now = self.time[failures, None]
        at_risk = self.time >= now
        if self.entry is not None:
            at_risk &= self.entry < now
        if self.strata is not None:
            at_risk &= self.strata == self.strata[failures, None]
        return at_risk


class TimeFactors(NamedTuple):
    """Functions of time, g(t), that multiply the last q columns of x. Rows are in the order of `risk.sort`.

    The shapes leave room for K distinct event times, counted stratum by stratum.
    """

    at_failure: Float[Array, "n q"]
    """g at each failure's own time, and 0 for the other rows."""
    failures: Int[Array, " K"]
    """For each event time, one row that fails then."""
    time_of_row: Int[Array, " n"]
    """The place of each row's time among the event times, or K if no one fails then."""
    intervals: _Intervals
    has_room: Bool[Array, ""]
    """Whether K was enough for all the event times."""

    @classmethod
    def of(
        cls, risk: RiskSets, data: RiskSetData, failed: Float[ArrayLike, " n"], most_times: int | None
    ) -> "TimeFactors | None":
        """The factors of these data, or None if no effect changes with time. `most_times` is K, by default n."""
        if data.time_factors is None:
            return None
        columns = jax.tree.map(jnp.asarray, (data.time_factors, failed, (data.time, data.entry, data.strata)))
        g, events, intervals = risk.sort(columns)
        is_failure = events != 0
        rows = jnp.arange(len(is_failure))
        room = len(rows) if most_times is None else min(most_times, len(rows))  # K

        at_event_time = risk.tied(is_failure.astype(int)) > 0
        opens_event_time = at_event_time & (risk.first_tied == rows)
        event_times_so_far = cumulative_sum(opens_event_time.astype(int))
        time_of_row = jnp.where(at_event_time, jnp.minimum(event_times_so_far - 1, room), room)
        # Each event time keeps the last row that fails then. The other rows are sent out of bounds, and dropped.
        time_of_failure = jnp.where(is_failure, time_of_row, room)
        failures = jnp.zeros(room, int).at[time_of_failure].max(rows, mode="drop")
        at_failure = jnp.where(is_failure[:, None], g, 0.0)
        return cls(at_failure, failures, time_of_row, _Intervals(*intervals), has_room=event_times_so_far[-1] <= room)

    def for_columns(self, columns: int) -> Float[Array, "n p"]:
        """The factor on every column of x, at each row's own time. It is 1 for a term that is fixed."""
        rows, changing = self.at_failure.shape
        return jnp.hstack([jnp.ones((rows, columns - changing)), self.at_failure])

    def relative(
        self, fixed: Float[Array, " n"], x: Float[Array, "n q"], theta: Float[Array, " q"], present: Bool[Array, " n"]
    ) -> "ChangingRisks":
        """Risk sets in which a row weighs exp{fixed + Σ θ g(t) x}. `present` marks the rows that count."""
        log_risks = _LogRisks(self.intervals, self.failures, self.at_failure[self.failures] * theta, x, fixed)

        def highest(block: Float[Array, "b n"], _: None) -> Float[Array, " b"]:
            return jnp.maximum(jnp.where(present, block, _ABSENT).max(axis=1), _ABSENT)

        return ChangingRisks(log_risks, lax.stop_gradient(log_risks).reduce_each_time(highest, None), self.time_of_row)


class _LogRisks(NamedTuple):
    """The log relative risk of row j at event time i, which is fixed_j + slopes_i'x_j."""

    intervals: _Intervals
    failures: Int[Array, " K"]
    slopes: Float[Array, "K q"]
    x: Float[Array, "n q"]
    fixed: Float[Array, " n"]

    def reduce_each_time(self, reduce: Callable[[Float[Array, "b n"], Tree], Array], by_time: Tree) -> Array:
        """Call `reduce` on the log risks of a block of event times, and the same block of `by_time`; join the results.

        A row that is not at risk has the log risk −∞. A reverse pass computes each block again, and so stores none.
        """

        def reduce_block(block: tuple) -> Array:
            failures, slopes, block_by_time = block
            log_risks = self.fixed
            for slope, column in zip(slopes.T, self.x.T, strict=True):
                log_risks = log_risks + jnp.outer(slope, column)
            return reduce(jnp.where(self.intervals.at_risk(failures), log_risks, -jnp.inf), block_by_time)

        times = len(self.failures)
        block_count = math.ceil(times / max(_FEWEST_TIMES_AT_ONCE, _ENTRIES_AT_ONCE // len(self.fixed)))
        padded_times = block_count * math.ceil(times / block_count)
        # The last time is repeated until the blocks are all of one size.
        places = jnp.minimum(jnp.arange(padded_times), times - 1).reshape(block_count, -1)
        blocks = jax.tree.map(lambda array: array[places], (self.failures, self.slopes, by_time))
        return lax.collapse(lax.map(jax.checkpoint(reduce_block), blocks), 0, 2)[:times]


class ChangingRisks(NamedTuple):
    """Weighted risk sets with the interface of `RelativeRisks`. A row at whose time no one fails gets sums of 0."""

    log_risks: _LogRisks
    highest: Float[Array, " K"]
    """The greatest log risk at each event time. It is taken off the others, so that no sum overflows."""
    time_of_row: Int[Array, " n"]

    @property
    def shift(self) -> Float[Array, " n"]:
        """The greatest log risk in each row's risk set."""
        return self._by_row(self.highest)

    def at_risk(self, values: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
        """For each row i, Σ values_j exp(log risk_j − shift_i) over the rows j at risk at its time."""
        sums = _sums(self.log_risks, self.highest, values.reshape(len(values), -1))
        return self._by_row(sums).reshape(values.shape)

    def _by_row(self, by_time: Float[Array, "K *k"]) -> Float[Array, "n *k"]:
        return by_time.at[self.time_of_row].get(mode="fill", fill_value=0)


def _plain_sums(log_risks: _LogRisks, highest: Float[Array, " K"], values: Float[Array, "n k"]) -> Float[Array, "K k"]:
    return log_risks.reduce_each_time(lambda block, shift: bounded_exp(block - shift[:, None]) @ values, highest)


_sums = eqx.filter_custom_jvp(_plain_sums)


@_sums.def_jvp
@with_standard_promotion
def _sums_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Write each derivative as another sum over the risk sets. A tangent is None if that input does not move.

    Autodiff would instead hold a block of risk sets for every point of a curve.
    """
    log_risks, highest, values = primals
    d_log_risks, _, d_values = tangents
    change = jnp.zeros((len(highest), values.shape[1]))

    def sums_by_slopes(sums: Callable, x: Float[Array, "n q"], slopes: Float[Array, "K q"]) -> Float[Array, "K k"]:
        """The `sums` of values_j × slopes_i'x_j, at each event time i."""
        products = (values[:, :, None] * x[:, None]).reshape(len(x), -1)
        return jnp.einsum("ikq,iq->ik", sums(products).reshape(*change.shape, -1), slopes)

    # A sum of tangents uses `_plain_sums`, since reverse mode must transpose it. Changes in `values` and in `fixed` do
    # not depend on the time, so they share one sum.
    by_row = d_values
    if d_log_risks.fixed is not None:
        through_fixed = values * d_log_risks.fixed[:, None]
        by_row = through_fixed if by_row is None else by_row + through_fixed
    if by_row is not None:
        change += _plain_sums(log_risks, highest, by_row)
    if d_log_risks.slopes is not None:
        change += sums_by_slopes(partial(_sums, log_risks, highest), log_risks.x, d_log_risks.slopes)
    if d_log_risks.x is not None:
        change += sums_by_slopes(partial(_plain_sums, log_risks, highest), d_log_risks.x, log_risks.slopes)
    return _sums(log_risks, highest, values), change
