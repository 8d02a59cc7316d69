"""The cumulative incidence averaged over the rows, in time linear in their number.

Each row's incidence is a sum over all the failure times, as in `incidence`, so the exact average costs rows times
failures. Here the failure times are gathered into a bounded number of blocks. With h = dΛ1 + dΛ2, a row at risk at the
start of a block

    survives it with the chance   Π_u {1 − h(u)},
    and fails from cause 2 with   Σ_u dΛ2(u) Π_{v < u} {1 − h(v)}.

Both are exact for a block of one time. A longer one takes −log(1 − h) to third order, and the drift in the ratio of the
two hazards to first order. That needs only a few sums of the baseline hazards.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.hazards.product_limit import lagged, safe_ratio
from jaxsemi.hazards.standardised import (
    RowHazards,
    SortedRows,
    StandardisedCurves,
    StandardisedHazardData,
    strata_by_scenario,
)
from jaxsemi.models.missing_cause.estimators import FittedCauses, MissingCause
from jaxsemi.models.missing_cause.incidence import fit_competing
from jaxsemi_kernels import cumulative_product, cumulative_sum
from jaxsemi_kernels.sorting import run_starts

_BLOCKS = 32  # in a stratum; the curve is then within about 1% of a standard error of the exact one
_FEW_TIMES = 64  # so few failure times have large jumps, which a series follows badly
# Up to so many rows and failure times, the exact curve is quick enough.
_SMALL_ROWS = 1_400
_SMALL_TIMES = 256
_CHUNK = 2**13  # rows times blocks that are worked on at once, which keeps them in the processor's cache
_MOST_RISK = 1e40  # such a row fails at once; the square of its cube, which a derivative takes, is still finite
_LEAST_HAZARD = -1.0  # of a block; a jump may be negative, and for a row of huge risk its cube would overflow
_SMALL_HAZARD = 1e-4  # below this, three terms of a series are more exact than (1 − e^−H) / H


def blocks_for(rows: int, failure_times: int) -> int:
    """Enough blocks for the exact curve, where that is needed or is cheap. Few sizes, so that fits share programs."""
    if _BLOCKS < failure_times <= _FEW_TIMES:
        return _FEW_TIMES
    if _BLOCKS < failure_times <= _SMALL_TIMES and rows <= _SMALL_ROWS:
        return _SMALL_TIMES
    return _BLOCKS


class _Sums(NamedTuple):
    """Sums over a block's times of the baseline jumps: a of the cause of interest, and b of the others."""

    times: Float[Array, "..."]
    """How many failure times there are."""
    a: Float[Array, "..."]
    b: Float[Array, "..."]
    aa: Float[Array, "..."]
    ab: Float[Array, "..."]
    bb: Float[Array, "..."]
    aaa: Float[Array, "..."]
    aab: Float[Array, "..."]
    abb: Float[Array, "..."]
    bbb: Float[Array, "..."]
    a_after_b: Float[Array, "..."]
    """Σ a(u) b(v) over the pairs of times v < u."""

    def chances(self, r: Float[Array, "..."], s: Float[Array, "..."]) -> tuple[Array, Array]:
        """The chances of surviving the block, and of failing in it from the cause of interest.

        The relative risks are r of that cause and s of the others, so that h = r a + s b.
        """
        total = r * self.a + s * self.b
        # As for one profile, jumps that add up to over 1 are scaled down, since no more can fail than are left.
        divisor = jnp.maximum(total, 1)

        # Each cause's part of −Σ log(1 − h), which is Σ dΛ (1 + h/2 + h²/3).
        a_h = r * self.aa + s * self.ab
        b_h = r * self.ab + s * self.bb
        a_hh = r**2 * self.aaa + 2 * r * s * self.aab + s**2 * self.abb
        b_hh = r**2 * self.aab + 2 * r * s * self.abb + s**2 * self.bbb
        own = r * (self.a + a_h / 2 + a_hh / 3)
        others = s * (self.b + b_h / 2 + b_hh / 3)
        is_single = self.times <= 1
        hazard = jnp.where(is_single, 0, jnp.maximum(own + others, _LEAST_HAZARD))
        # This is 0 if the two hazards keep one ratio throughout the block, and positive if the own one comes earlier.
        lead = r * s * ((self.a * self.b - self.ab) / 2 - self.a_after_b)
        survives_half = jnp.exp(-hazard / 2)
        fails = own * _mean_survival(hazard) + lead * survives_half
        survives = jnp.where(is_single, 1 - total / divisor, survives_half**2)
        return survives, jnp.where(is_single, r * self.a / divisor, fails)


def _mean_survival(hazard: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − e^−H) / H."""
    is_small = jnp.abs(hazard) < _SMALL_HAZARD
    safe = jnp.where(is_small, 1, hazard)
    return jnp.where(is_small, 1 - hazard / 2 + hazard**2 / 6, (1 - jnp.exp(-safe)) / safe)


def _block_numbers(ordered: SortedRows, sizes: Float[Array, " m"], blocks: int) -> Int[Array, " m"]:
    """Each row's block in its stratum, given the `sizes` of the jumps.

    Every failure time has a block of its own if there are enough. Otherwise half the room goes by the chance of failing
    and half by the hazard, so that a large jump is still alone, whether it is early or at the end of follow-up.
    """
    starts = ordered.stratum_starts

    def stratum_total(values: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.zeros(ordered.strata).at[ordered.stratum].add(values)[ordered.stratum]

    counted = 1.0 * (sizes > 0)
    count = stratum_total(counted)
    failing = sizes * jnp.exp(sizes - cumulative_sum(sizes, restart=starts))
    room = blocks * (safe_ratio(failing, stratum_total(failing)) + safe_ratio(sizes, stratum_total(sizes))) / 2
    by_room = cumulative_sum(room, restart=starts) - room / 2
    one_each = cumulative_sum(counted, restart=starts) - 1
    return jnp.where(count <= blocks, one_each, by_room).astype(int).clip(0, blocks - 1)


def _running_sums(a: Float[Array, " m"], b: Float[Array, " m"], starts: Bool[Array, " m"]) -> _Sums:
    """The sums from the start of each row's block up to that row."""
    b_before = cumulative_sum(b, restart=starts) - b
    squares = [a * a, a * b, b * b]
    cubes = [a * a * a, a * a * b, a * b * b, b * b * b]
    terms = jnp.stack([1.0 * ((a != 0) | (b != 0)), a, b, *squares, *cubes, a * b_before], axis=1)
    return _Sums(*cumulative_sum(terms, restart=starts).T)


class _Baselines(NamedTuple):
    """All that the rows' curves need of the baseline hazards, by stratum."""

    whole: _Sums
    """Of each block in each scenario: strata × k × blocks."""
    block: Int[Array, "strata j"]
    """The block in which each point lies."""
    so_far: _Sums
    """Of that block, up to the point's time: strata × j."""


class _Rows(NamedTuple):
    """What sets each row's curve apart, in each scenario."""

    risk: Float[Array, "n k"]
    other_risk: Float[Array, "n k"]
    stratum: Int[Array, "n k"] | None


def _incidence(baselines: _Baselines, rows: _Rows, scenarios: Int[Array, " j"]) -> Float[Array, "n j"]:
    """Each row's cumulative incidence at each point."""
    whole, block, so_far = baselines
    if rows.stratum is not None:
        whole = jax.tree.map(lambda sums: sums[rows.stratum, jnp.arange(rows.risk.shape[1])], whole)
        of_points = rows.stratum[:, scenarios]
        block, so_far = jax.tree.map(lambda values: jnp.take_along_axis(values, of_points, 0), (block, so_far))

    # With the blocks on the first axis: where each row stands at the start of each.
    survives, fails = (each.T for each in whole.chances(rows.risk[..., None], rows.other_risk[..., None]))
    at_risk = lagged(cumulative_product(survives), 1.0)
    incidence = lagged(cumulative_sum(at_risk * fails), 0.0)

    at_points = block, scenarios, jnp.arange(len(rows.risk))[:, None]
    _, fails_so_far = so_far.chances(rows.risk[:, scenarios], rows.other_risk[:, scenarios])
    return incidence[at_points] + at_risk[at_points] * fails_so_far


def _in_chunks(baselines: _Baselines, rows: _Rows, scenarios: Int[Array, " j"], size: int) -> Float[Array, "n j"]:
    """`_incidence` for so many rows at a time. A reverse pass works each chunk out again, and so stores none."""
    count = len(rows.risk)
    if count <= size:
        return _incidence(baselines, rows, scenarios)
    chunks = -(-count // size)
    members = jnp.arange(chunks * size).clip(max=count - 1).reshape(chunks, size)
    of_chunk = jax.checkpoint(lambda chunk: _incidence(baselines, chunk, scenarios))
    values = lax.map(of_chunk, jax.tree.map(lambda column: column[members], rows))
    return values.reshape(chunks * size, -1)[:count]


class StandardisedIncidence(StandardisedCurves):
    """The mean cumulative incidence over the rows of a `StandardisedHazardData`, under a `MissingCause` model.

    Attributes:
        times, scenarios, strata: as for `StandardisedSurvival`.
        competing: whether any failure has another cause.
        blocks: into how many a stratum's failure times are gathered. With one for each the mean is exact.
    """

    model: MissingCause
    competing: bool = eqx.field(static=True, default=True, kw_only=True)
    blocks: int = eqx.field(static=True, default=_BLOCKS, kw_only=True)

    @property
    def slow_to_run(self) -> bool:
        return True

    def row_values(
        self, data: StandardisedHazardData, weights: Float[Array, " n"], scenarios: Int[Array, " j"]
    ) -> Estimate:
        fit = self.model.fit(data.observed, weights)
        own = RowHazards.of(fit.hazard, data.x, data.offset, weights)
        others, infinite = self._other_causes(fit, own, data, weights)
        baselines = self._baselines(self.sorted_rows(fit.hazard, data.observed), own, others, scenarios)
        rows = _Rows(
            jnp.minimum(own.risks, _MOST_RISK), jnp.minimum(others.risks, _MOST_RISK), strata_by_scenario(data)
        )
        values = _in_chunks(baselines, rows, scenarios, max(1, _CHUNK // self.blocks))
        return Estimate(values, first_failure(own.status, others.status), diagnostics={"infinite": infinite})

    def _other_causes(
        self, fit: FittedCauses, own: RowHazards, data: StandardisedHazardData, weights: Float[Array, " n"]
    ) -> tuple[RowHazards, Bool[Array, " r"]]:
        """Their hazards, and which of their coefficients have no finite estimate."""
        if not self.competing:
            return own._replace(jumps=jnp.zeros_like(own.jumps)), jnp.zeros(len(fit.competing.centre), bool)
        gamma, status, infinite = fit_competing(fit)
        x, offset = (data.x, data.offset) if data.competing_x is None else (data.competing_x, data.competing_offset)
        return RowHazards.of(fit.competing.hazard(gamma, status), x, offset, weights), infinite

    def _baselines(
        self, ordered: SortedRows, own: RowHazards, others: RowHazards, scenarios: Int[Array, " j"]
    ) -> _Baselines:
        # A scenario's blocks follow its own jumps, so a point does not depend on which others are asked for.
        def of_scenario(a: Float[Array, " m"], b: Float[Array, " m"]) -> tuple[Int[Array, " m"], _Sums, _Sums]:
            block = _block_numbers(ordered, stop_gradient(jnp.abs(a) + jnp.abs(b)), self.blocks)
            starts = run_starts(block, ordered.stratum)
            running = _running_sums(a, b, starts)
            ends = jnp.roll(starts, -1)
            empty = jnp.zeros((ordered.strata, self.blocks))
            whole = jax.tree.map(lambda sums: empty.at[ordered.stratum, block].add(sums * ends), running)
            return block, running, whole

        block, running, whole = jax.vmap(of_scenario, 1, 1)(own.jumps, others.jumps)
        last = ordered.last_rows(self.times)
        at_points = jax.tree.map(lambda values: jnp.where(last >= 0, values[last, scenarios], 0), (block, running))
        return _Baselines(whole, *at_points)
