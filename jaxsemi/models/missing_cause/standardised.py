"""The cumulative incidence averaged over the rows, in time linear in their number.

Each row's incidence is a sum over all the failure times, as in `incidence`, so the exact average costs rows times
failures. Here the failure times are gathered into a bounded number of blocks. With h = dΛ1 + dΛ2, a row at risk at the
start of a block

    survives it with the chance   Π_u {1 − h(u)},
    and fails from cause 2 with   Σ_u dΛ2(u) Π_{v < u} {1 − h(v)}.

Both are exact for a block of one time. For a longer one they are taken to second order in the jumps, which needs only
a few sums of the baseline hazards.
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

_FEWEST_BLOCKS = 32  # in a stratum; the curve is then within about 1% of a standard error of the exact one
_AFFORDABLE = 2**17  # rows times blocks; up to this there are more blocks, so that a small sample's curve is exact
_CHUNK = 2**13  # rows times blocks that are worked on at once, which keeps them in the processor's cache
_SMALL_HAZARD = 1e-4  # below this, three terms of a series are more exact than (1 − e^−H) / H


class _Sums(NamedTuple):
    """Sums over a block's times of the baseline jumps: a of the cause of interest, and b of the others."""

    times: Float[Array, "..."]
    """How many failure times there are."""
    a: Float[Array, "..."]
    b: Float[Array, "..."]
    aa: Float[Array, "..."]
    ab: Float[Array, "..."]
    bb: Float[Array, "..."]
    a_after_b: Float[Array, "..."]
    """Σ a(u) b(v) over the pairs of times v < u."""

    def chances(self, risk: Float[Array, "..."], other_risk: Float[Array, "..."]) -> tuple[Array, Array]:
        """The chances of surviving the block, and of failing in it from the cause of interest."""
        own = risk * self.a
        total = own + other_risk * self.b
        # As for one profile, jumps that add up to over 1 are scaled down, since no more can fail than are left.
        divisor = jnp.maximum(total, 1)

        own_squares = risk**2 * self.aa
        both = risk * other_risk
        squares = own_squares + 2 * both * self.ab + other_risk**2 * self.bb
        is_single = self.times <= 1
        hazard = jnp.where(is_single, 0, total)
        # The first term is the chance if the two hazards were smooth, and in one ratio throughout the block.
        roughness = own_squares / 2 + both * (self.a * self.b / 2 - self.a_after_b)
        fails = own * _mean_survival(hazard) + roughness * jnp.exp(-hazard / 2)
        survives = jnp.exp(-hazard - squares / 2)
        return jnp.where(is_single, 1 - total / divisor, survives), jnp.where(is_single, own / divisor, fails)


def _mean_survival(hazard: Float[Array, "..."]) -> Float[Array, "..."]:
    """(1 − e^−H) / H."""
    is_small = jnp.abs(hazard) < _SMALL_HAZARD
    safe = jnp.where(is_small, 1, hazard)
    return jnp.where(is_small, 1 - hazard / 2 + hazard**2 / 6, (1 - jnp.exp(-safe)) / safe)


def _block_numbers(ordered: SortedRows, sizes: Float[Array, " m"], blocks: int) -> Int[Array, " m"]:
    """Each row's block in its stratum, given the `sizes` of the jumps.

    Every failure time has a block of its own if there are enough. Otherwise half the room goes by the number of times
    and half by the hazard, so that a large jump, as at the end of follow-up, is still alone.
    """
    starts = ordered.stratum_starts

    def stratum_total(values: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.zeros(ordered.strata).at[ordered.stratum].add(values)[ordered.stratum]

    counted = 1.0 * (sizes > 0)
    count = stratum_total(counted)
    room = blocks * (safe_ratio(counted, count) + safe_ratio(sizes, stratum_total(sizes))) / 2
    by_room = cumulative_sum(room, restart=starts) - room / 2
    one_each = cumulative_sum(counted, restart=starts) - 1
    return jnp.where(count <= blocks, one_each, by_room).astype(int).clip(0, blocks - 1)


def _running_sums(a: Float[Array, " m"], b: Float[Array, " m"], starts: Bool[Array, " m"]) -> _Sums:
    """The sums from the start of each row's block up to that row."""
    b_before = cumulative_sum(b, restart=starts) - b
    terms = jnp.stack([1.0 * ((a != 0) | (b != 0)), a, b, a * a, a * b, b * b, a * b_before], axis=1)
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
    """

    model: MissingCause
    competing: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def slow_to_run(self) -> bool:
        return True

    def row_values(
        self, data: StandardisedHazardData, weights: Float[Array, " n"], scenarios: Int[Array, " j"]
    ) -> Estimate:
        fit = self.model.fit(data.observed, weights)
        own = RowHazards.of(fit.hazard, data.x, data.offset, weights)
        others, infinite = self._other_causes(fit, own, data, weights)
        blocks = min(len(weights), max(_FEWEST_BLOCKS, _AFFORDABLE // len(weights)))
        baselines = self._baselines(self.sorted_rows(fit.hazard, data.observed), own, others, scenarios, blocks)
        rows = _Rows(own.risks, others.risks, strata_by_scenario(data))
        values = _in_chunks(baselines, rows, scenarios, _CHUNK // blocks)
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
        self, ordered: SortedRows, own: RowHazards, others: RowHazards, scenarios: Int[Array, " j"], blocks: int
    ) -> _Baselines:
        # A scenario's blocks follow its own jumps, so a point does not depend on which others are asked for.
        def of_scenario(a: Float[Array, " m"], b: Float[Array, " m"]) -> tuple[Int[Array, " m"], _Sums, _Sums]:
            block = _block_numbers(ordered, stop_gradient(jnp.abs(a) + jnp.abs(b)), blocks)
            starts = run_starts(block, ordered.stratum)
            running = _running_sums(a, b, starts)
            ends = jnp.roll(starts, -1)
            empty = jnp.zeros((ordered.strata, blocks))
            whole = jax.tree.map(lambda sums: empty.at[ordered.stratum, block].add(sums * ends), running)
            return block, running, whole

        block, running, whole = jax.vmap(of_scenario, 1, 1)(own.jumps, others.jumps)
        last = ordered.last_rows(self.times)
        at_points = jax.tree.map(lambda values: jnp.where(last >= 0, values[last, scenarios], 0), (block, running))
        return _Baselines(whole, *at_points)
