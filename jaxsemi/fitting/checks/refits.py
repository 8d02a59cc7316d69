"""Refits of one estimator on altered copies of its data. A unit is a cluster, or else a row."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.fitting.padding import padded_rows
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.sample import Sample
from jaxsemi.running.compilation import Purpose
from jaxsemi.tracing.settings import own_arithmetic

Refitter = Callable[[Data, Sampling], Estimator]
"""The estimator, traced for some data."""
Pairs = Int[np.ndarray, "m 2"]
"""In each pair of units, the first is to be repeated and the second dropped."""
Vector = Float[np.ndarray, " p"]

_SMALL_REFIT = 20_000
"""Rows. A check runs its program only a few times, so quick compilation pays for longer than in a fit."""
_NUDGE = 0.5
"""The change in each weight, as a share of it. It moves the estimate by half its noise, and keeps weights positive."""
_NEARLY_ZERO = 1e-10
"""The weight of a dropped unit, for an estimator that divides by a unit's weight."""
_ENOUGH_IN_EQUAL_PAIRS = 5
"""Only pairs of units of equal size are used, if they hold over a fifth of the rows and so stand for the sample."""

# When a refit counts as unchanged.
_SAME_IN_SE = 1e-3
"""In standard errors, which allows for a solver's tolerance."""
_SAME_RELATIVE = 1e-9
"""As a share of the estimate, which allows for rounding where the standard error is 0."""

# The least change against which a mismatch is measured, so that a change that is small by chance does not inflate it.
_LEAST_CHANGE = 0.2
"""In mean squared influence for each pair. A random pair's expected squared change is 2 of those."""
_LEAST_CHANGE_OF_NEIGHBOURS = 2
"""Neighbours in sorted rows are alike, so their own change is no yardstick, and that of a random pair is used."""
_LEAST_RELATIVE_CHANGE = 1e-8
"""As a share of the estimate. Less is rounding."""


def _numbers(
    estimator: Estimator, data: Data, sampling: Sampling, multipliers: Float[Array, " n"], parts: tuple[str, ...]
) -> Float[Array, " p"]:
    result = estimator.bound(sampling).estimate(data, sampling.case_weights * multipliers)
    values = flatten({"": result.params} | {name: result.nuisance[name] for name in parts})
    return jnp.where(result.status == 0, values, jnp.nan)


class Refits:
    """Experiments that show how an estimate depends on its rows and on their weights.

    Attributes:
        parts: the names of the nuisance fits whose numbers follow the main estimate's.
        influence: each unit's, as the fit found it.
        sizes: how many rows each unit has.
        estimate: the numbers on the data as they are.
    """

    def __init__(
        self,
        refitter: Refitter,
        data: Data,
        sample: Sample,
        parts: tuple[str, ...],
        influence: Float[np.ndarray, "g p"],
    ) -> None:
        self.refitter = refitter
        self.data = data
        self.sample = sample
        self.parts = parts
        self.influence = influence
        self._unit_of_row = np.arange(len(sample.used)) if sample.clusters is None else sample.clusters
        self.sizes = np.bincount(self._unit_of_row)
        self._rows_by_unit = np.argsort(self._unit_of_row, kind="stable")
        self._first_rows = self._rows_by_unit[self.sizes.cumsum() - self.sizes]
        self._rng = np.random.default_rng(0)
        self._estimator_by_size: dict[int, Estimator] = {}
        self.estimate = self._refit(data, sample)

    def mismatch(self, rounds: int, count: int, neighbours: bool = False) -> Vector:
        """How far weights of 2 and 0 are from acting as a repeated and a dropped unit.

        Each round repeats `count` units and drops as many, once by their weights and once by editing the rows. The
        result is the root mean square gap between the two, as a share of the change that editing makes. It is NaN if
        every round failed. With `neighbours` each pair is adjacent in the data, which keeps sorted rows sorted.
        """
        each_round = [self._pairs(count, neighbours) for _ in range(rounds)]
        by_weights = np.array([self._reweighted(pairs) for pairs in each_round])
        by_rows = np.array([self._rearranged(pairs) for pairs in each_round])
        usable = np.isfinite(by_rows + by_weights).all(axis=1)
        if not usable.any():
            return self.estimate * np.nan
        missed = np.mean((by_rows - by_weights)[usable] ** 2, axis=0)
        change = np.mean((by_rows - self.estimate)[usable] ** 2, axis=0)

        per_pair = _LEAST_CHANGE_OF_NEIGHBOURS if neighbours else _LEAST_CHANGE
        least_change = per_pair * len(each_round[0]) * np.mean(self.influence**2, axis=0)
        least_change += (_LEAST_RELATIVE_CHANGE * self.estimate) ** 2
        return np.sqrt(missed / np.maximum(np.maximum(change, least_change), np.finfo(float).tiny))

    def depends_on_order(self) -> bool:
        rows = self._rows_of(self._rng.permutation(len(self.sizes)))
        return not self._is_unchanged(jax.tree.map(lambda column: column[rows], self.data), self.sample.take(rows))

    def slopes(self, directions: int) -> tuple[Vector, Vector]:
        """Central differences in random directions of the weights, against the derivative.

        Returns their mismatch and their size, each as a multiple of the derivative's size.
        """

        def central_difference(nudge: Float[np.ndarray, " g"]) -> Vector:
            above = self._refit(self.data, self.sample, 1 + nudge[self._unit_of_row])
            below = self._refit(self.data, self.sample, 1 - nudge[self._unit_of_row])
            return (above - below) / 2

        nudges = _NUDGE * self._rng.choice([-1, 1], (directions, len(self.sizes)))
        differences = np.array([central_difference(nudge) for nudge in nudges])
        usable = np.isfinite(differences).all(axis=1)
        actual = differences[usable]
        linear = (nudges @ self.influence)[usable]
        rounding = _LEAST_RELATIVE_CHANGE * np.abs(self.estimate)
        never_zero = np.finfo(float).tiny ** 0.5  # and far enough above it that the ratios do not overflow
        size = np.linalg.norm(linear, axis=0) + rounding + never_zero
        return np.linalg.norm(actual - linear, axis=0) / size, np.linalg.norm(actual, axis=0) / size

    def _refit(self, data: Data, sample: Sample, multipliers: Float[np.ndarray, " n"] | float = 1.0) -> Vector:
        arrays, sampling = padded_rows(data, sample, paddable=False)
        rows = len(sample.used)
        if rows not in self._estimator_by_size:
            try:
                with own_arithmetic():
                    self._estimator_by_size[rows] = self.refitter(arrays, sampling)
            except (TypeError, ValueError, IndexError):  # it is written for one number of rows
                return np.full(self.influence.shape[1], np.nan)
        estimator = self._estimator_by_size[rows]
        purpose: Purpose = "small fit" if rows < _SMALL_REFIT else "medium fit"
        return run_on_rows(
            _numbers, rows, purpose, estimator, arrays, sampling, np.ones(rows) * multipliers, self.parts
        )

    def _is_unchanged(self, data: Data, sample: Sample) -> bool:
        tolerance = _SAME_IN_SE * np.linalg.norm(self.influence, axis=0) + _SAME_RELATIVE * np.abs(self.estimate)
        return bool((np.abs(self._refit(data, sample) - self.estimate) <= tolerance).all())

    def _rows_of(self, units: Int[np.ndarray, " m"]) -> Int[np.ndarray, " k"]:
        """The rows of these units, unit after unit."""
        sizes = self.sizes[units]
        ends = self.sizes.cumsum()[units]
        shifts = ends - sizes.cumsum()  # from each unit's place in the result to its place in `_rows_by_unit`
        return self._rows_by_unit[np.repeat(shifts, sizes) + np.arange(sizes.sum())]

    def _pairs(self, count: int, neighbours: bool) -> Pairs:
        """Random pairs of units, of equal size where possible.

        Replacing a unit by one of its own size keeps the number of rows, so no new program is needed. It also leaves
        every other row in its place, which an estimator that reshapes a balanced panel relies on.
        """
        units = np.arange(len(self.sizes))
        order = units if neighbours else np.lexsort((self._rng.permutation(units), self.sizes))
        if len(order) > 2:  # so that a unit may be paired with either of its neighbours
            order = order[self._rng.integers(2) :]
        adjacent = order[: len(order) // 2 * 2].reshape(-1, 2)
        pairs = self._rng.permuted(adjacent, axis=1)
        equal_pairs = pairs[self._have_equal_sizes(pairs)]
        are_enough = self.sizes[equal_pairs].sum() > len(self._unit_of_row) / _ENOUGH_IN_EQUAL_PAIRS
        return self._rng.permutation(equal_pairs if are_enough else pairs)[:count]

    def _have_equal_sizes(self, pairs: Pairs) -> np.ndarray:
        first, second = self.sizes[pairs.T]
        return first == second

    def _reweighted(self, pairs: Pairs) -> Vector:
        """The numbers with a weight of 2 for each first unit, and of 0 for each second."""
        for dropped_weight in (0, _NEARLY_ZERO):
            multipliers = np.ones(len(self.sizes))
            multipliers[pairs] = 2, dropped_weight
            values = self._refit(self.data, self.sample, multipliers[self._unit_of_row])
            if np.isfinite(values).all():
                break
        return values

    def _rearranged(self, pairs: Pairs) -> Vector:
        """The numbers with each second unit replaced by a copy of the first, which takes over its place and its id."""
        repeated, dropped = pairs.T
        copied_rows = self._rows_of(repeated)
        dropped_rows = self._rows_of(dropped)
        kept_rows = np.setdiff1d(np.arange(len(self._unit_of_row)), dropped_rows)
        # For each copied row, a row of the unit that it replaces.
        host_rows = np.repeat(self._first_rows[dropped], self.sizes[repeated])
        places = dropped_rows if self._have_equal_sizes(pairs).all() else host_rows
        order = np.argsort(np.concatenate([kept_rows, places]), kind="stable")
        value_rows = np.concatenate([kept_rows, copied_rows])[order]
        id_rows = np.concatenate([kept_rows, host_rows])[order]

        columns, structure = jax.tree.flatten(self.data)
        rearranged = [column[id_rows if k in self._id_columns else value_rows] for k, column in enumerate(columns)]
        clusters = None if self.sample.clusters is None else self.sample.clusters[id_rows]
        sample = dataclasses.replace(self.sample.take(value_rows), clusters=clusters)
        return self._refit(jax.tree.unflatten(structure, rearranged), sample)

    @functools.cached_property
    def _id_columns(self) -> set[int]:
        """The columns that are only ids: each unit has a whole number of its own, and shuffling them has no effect."""
        columns, structure = jax.tree.flatten(self.data)

        def only_labels(k: int, column: np.ndarray) -> bool:
            labels = column[self._first_rows]
            if (column % 1).any() or (column != labels[self._unit_of_row]).any():
                return False
            if len(np.unique(labels)) < len(labels):
                return False
            swapped = list(columns)
            swapped[k] = self._rng.permutation(labels)[self._unit_of_row]
            return self._is_unchanged(jax.tree.unflatten(structure, swapped), self.sample)

        return {k for k, column in enumerate(columns) if only_labels(k, column)}
