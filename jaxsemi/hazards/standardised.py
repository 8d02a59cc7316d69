"""Curves averaged over the rows, with one column set to the same value in all of them: the g-formula.

Under proportional hazards a row's curve follows from its stratum's baseline and its own relative risk. So the average
at one time takes one pass over the rows, however many events there are.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.by_profile import ByProfile
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.hazards.data import RiskSetData
from jaxsemi.hazards.fitted_hazard import FittedHazard, FromHazard
from jaxsemi_kernels import Status, cumulative_sum
from jaxsemi_kernels.risk import bounded_exp
from jaxsemi_kernels.sorting import run_starts


class StandardisedHazardData(NamedTuple):
    """A hazard model's data, and each row's terms in k scenarios, such as no one treated and everyone treated."""

    observed: Data
    """Such as a `SurvivalData` or a `MissingCauseData`."""
    x: Float[ArrayLike, "n k p"]
    """A column that is multiplied by a function of time must be the same in every row of a scenario."""
    offset: Float[ArrayLike, "n k"] | None = None
    strata: Int[ArrayLike, "n k"] | None = None
    """None means the observed strata."""
    competing_x: Float[ArrayLike, "n k r"] | None = None
    """The other causes' terms, if they are not those of `x`. They then have `competing_offset` in place of `offset`."""
    competing_offset: Float[ArrayLike, "n k"] | None = None


class SortedRows(NamedTuple):
    """The rows of a partial likelihood, which are in order of stratum and then of time."""

    time: Float[Array, " m"]
    stratum: Int[Array, " m"]
    strata: int
    """A bound on the codes of the strata."""

    @property
    def stratum_starts(self) -> Bool[Array, " m"]:
        return run_starts(self.stratum)

    def last_rows(self, times: Float[ArrayLike, " j"]) -> Int[Array, "strata j"]:
        """The last row of each stratum at or before each time, or −1 if there is none."""
        reached = self.time[:, None] <= jnp.asarray(times)
        positions = jnp.where(reached, jnp.arange(len(self.time))[:, None], -1)
        return jnp.full((self.strata, reached.shape[1]), -1).at[self.stratum].max(positions)


class RowHazards(NamedTuple):
    """In each scenario, row i's hazard jumps by `risks[i]` times the `jumps` of its stratum."""

    jumps: Float[Array, "m k"]
    """At the rows of the `SortedRows`. Tied rows are counted at the first of them."""
    risks: Float[Array, "n k"]
    status: Int[Array, ""]

    @classmethod
    def of(
        cls,
        fit: FittedHazard,
        x: Float[ArrayLike, "n k p"],
        offset: Float[ArrayLike, "n k"] | None,
        weights: Float[Array, " n"],
    ) -> "RowHazards":
        """The jumps are those of the scenario's mean row, so that no relative risk is needlessly large."""
        likelihood = fit.likelihood
        present = (weights != 0)[:, None]
        shares = stop_gradient(weights / weights.sum())
        x = jnp.asarray(x, float)
        offset = jnp.zeros(x.shape[:2]) if offset is None else jnp.asarray(offset)
        mean_x = jnp.tensordot(shares, x, 1)
        mean_offset = shares @ offset

        jumps = likelihood.hazard_jumps(fit.beta, mean_x - fit.centre, mean_offset)
        is_first_tied = likelihood.risk.first_tied == jnp.arange(len(fit.rows))
        jumps = jnp.where(is_first_tied[:, None], likelihood.risk.tied(jumps), 0)
        fixed = likelihood.fixed_terms
        log_risks = (x - mean_x)[..., :fixed] @ fit.beta[:fixed] + offset - mean_offset

        changing = x[..., fixed:]
        not_proportional = (present[..., None] & (changing != changing[weights.argmax()])).any()
        status = first_failure(fit.status, jnp.where(not_proportional, int(Status.UNRESOLVED), 0))
        return cls(jumps, bounded_exp(jnp.where(present, log_risks, 0)), status)


class StandardisedCurves(FromHazard, ByProfile):
    """The base of curves averaged over the rows of a `StandardisedHazardData`. A subclass writes `row_values`.

    Each point counts as a profile of its own. A long curve is then solved a few points at a time, and a point's
    reverse pass does not work on all the others.

    Attributes:
        times, scenarios: for each point, its time and the number of its scenario. One scenario may serve all.
        strata: a bound on the codes of the strata, which saves time. The default is the number of rows.
    """

    times: Float[ArrayLike, " j"]
    scenarios: Int[ArrayLike, "*j"]
    strata: int | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def profile_count(self) -> int:
        return len(np.asarray(self.times))

    def of_profiles(self, chosen: Int[np.ndarray, " c"]) -> Self:
        scenarios = np.broadcast_to(self.scenarios, self.profile_count)[chosen]
        if (scenarios == scenarios[0]).all():
            scenarios = np.asarray(scenarios[0])
        return dataclasses.replace(self, times=np.asarray(self.times)[chosen], scenarios=scenarios)

    def wrapped_data(self, data: StandardisedHazardData) -> Data:
        return data.observed

    def row_values(
        self, data: StandardisedHazardData, weights: Float[Array, " n"], scenarios: Int[Array, " j"]
    ) -> Estimate:
        """Each row's own curve at each point, as an n × j matrix. Point j is in the data's `scenarios[j]`."""
        raise NotImplementedError

    def estimate(self, data: StandardisedHazardData, weights: Float[Array, " n"]) -> Estimate:
        by_scenario = jax.tree.map(jnp.asarray, data._replace(observed=None))
        scenarios = jnp.atleast_1d(jnp.asarray(self.scenarios))
        if len(scenarios) < by_scenario.x.shape[1]:  # only the scenarios of these points are worked on
            by_scenario = jax.tree.map(lambda values: values[:, scenarios], by_scenario)
            scenarios = jnp.arange(len(scenarios))
        of_points = jnp.broadcast_to(scenarios, jnp.shape(self.times))
        rows = self.row_values(by_scenario._replace(observed=data.observed), weights, of_points)
        status = first_failure(rows.status, jnp.where(self._has_room(data.observed), 0, int(Status.UNRESOLVED)))
        # Taking one row's value off the others makes a curve exactly flat, with no variance, before the first event.
        level = stop_gradient(rows.params[weights.argmax()])
        average = level + weights @ (rows.params - level) / weights.sum()
        return dataclasses.replace(rows, params=average, status=status)

    def _has_room(self, data: RiskSetData) -> Bool[Array, ""] | bool:
        return True if data.strata is None else jnp.max(data.strata) < self._most_strata(data)

    def _most_strata(self, data: RiskSetData) -> int:
        if data.strata is None:
            return 1
        return self.strata or jnp.shape(data.time)[0]

    def sorted_rows(self, fit: FittedHazard, data: RiskSetData) -> SortedRows:
        stratum = jnp.zeros_like(fit.rows) if data.strata is None else jnp.asarray(data.strata)[fit.rows]
        return SortedRows(jnp.asarray(data.time)[fit.rows], stratum, self._most_strata(data))


def strata_by_scenario(data: StandardisedHazardData) -> Int[Array, "n k"] | None:
    """Each row's stratum in each scenario, or None if the model has no strata."""
    if data.strata is not None:
        return jnp.asarray(data.strata)
    if data.observed.strata is None:
        return None
    return jnp.broadcast_to(jnp.asarray(data.observed.strata)[:, None], jnp.shape(data.x)[:2])


class StandardisedSurvival(StandardisedCurves):
    """The mean of exp{−Λ(t | x)} over the rows of a `StandardisedHazardData`, under a `model` such as `Cox`.

    Attributes:
        times, scenarios: for each point, its time and the number of its scenario. One scenario may serve all.
        strata: a bound on the codes of the strata, which saves time. The default is the number of rows.
    """

    def row_values(
        self, data: StandardisedHazardData, weights: Float[Array, " n"], scenarios: Int[Array, " j"]
    ) -> Estimate:
        fit = self.model.hazard(data.observed, weights)
        hazards = RowHazards.of(fit, data.x, data.offset, weights)
        ordered = self.sorted_rows(fit, data.observed)
        running = cumulative_sum(hazards.jumps, restart=ordered.stratum_starts)
        last = ordered.last_rows(self.times)
        baselines = jnp.where(last >= 0, running[last, scenarios], 0)
        strata = strata_by_scenario(data)
        if strata is not None:
            baselines = jnp.take_along_axis(baselines, strata[:, scenarios], axis=0)
        return Estimate(jnp.exp(-hazards.risks[:, scenarios] * baselines), hazards.status)
