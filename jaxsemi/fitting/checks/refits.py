"""Refits of one estimator on altered copies of its data. A unit is a cluster, or else a row."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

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
from jaxsemi.tracing.settings import own_arithmetic

Refitter = Callable[[Any, Sampling], Estimator]
"""The estimator, traced for some data."""
Pairs = Int[np.ndarray, "m 2"]
Vector = Float[np.ndarray, " p"]

_NUDGE = 0.5


def _point(estimator: Estimator, data: Data, sampling: Sampling, multipliers: Array, parts: tuple) -> Array:
    result = estimator.bound(sampling).estimate(data, sampling.case_weights * multipliers)
    values = flatten({"": result.params} | {name: result.nuisance[name] for name in parts})
    return jnp.where(result.status == 0, values, jnp.nan)


@dataclasses.dataclass
class Probe:
    """`parts` names the nuisance fits that follow the main estimate; `unit` numbers each row's unit."""

    refitter: Refitter
    data: Data
    sample: Sample
    parts: tuple[str, ...]
    unit: Int[np.ndarray, " n"]
    terms: Float[np.ndarray, "g p"]
    """Each unit's influence."""

    def __post_init__(self) -> None:
        self.rng, self.sizes, self.fitters = np.random.default_rng(0), np.bincount(self.unit), dict[int, Estimator]()
        self.by_unit = np.argsort(self.unit, kind="stable")
        self.base = self.refit(self.data, self.sample)

    def refit(self, data: Data, sample: Sample, multipliers: Any = 1.0) -> Vector:
        data, sampling = padded_rows(data, sample, paddable=False)
        if (rows := len(sample.used)) not in self.fitters:
            try:
                with own_arithmetic():
                    self.fitters[rows] = self.refitter(data, sampling)
            except (TypeError, ValueError, IndexError):  # it is written for one number of rows
                return np.full(self.terms.shape[1], np.nan)
        purpose: Any = "small fit" if rows < 20_000 else "medium fit"
        multipliers = np.ones(rows) * multipliers
        return run_on_rows(_point, rows, purpose, self.fitters[rows], data, sampling, multipliers, self.parts)

    def rows_of(self, units: Int[np.ndarray, " m"]) -> Int[np.ndarray, " k"]:
        sizes, ends = self.sizes[units], self.sizes.cumsum()[units]
        return self.by_unit[np.repeat(ends - sizes.cumsum(), sizes) + np.arange(sizes.sum())]

    def pairs(self, count: int, neighbours: bool) -> Pairs:
        """Units in pairs. Equal sizes keep the compiled program, and the places of a balanced layout."""
        units = np.arange(len(self.sizes))
        order = units if neighbours else np.lexsort((self.rng.permutation(units), self.sizes))
        order = order[self.rng.integers(2) if len(order) > 2 else 0 :]
        pairs = self.rng.permuted(order[: len(order) // 2 * 2].reshape(-1, 2), axis=1)
        equal = pairs[np.equal(*self.sizes[pairs.T])]
        return self.rng.permutation(equal if self.sizes[equal].sum() > len(self.unit) / 5 else pairs)[:count]

    def rearranged(self, pairs: Pairs) -> Vector:
        """With each second unit replaced by a copy of the first, which takes over the columns that identify it."""
        source, replaced = self.rows_of(pairs[:, 0]), self.rows_of(pairs[:, 1])
        firsts = self.by_unit[(self.sizes.cumsum() - self.sizes)[pairs[:, 1]]]
        hosts, kept = np.repeat(firsts, self.sizes[pairs[:, 0]]), np.setdiff1d(np.arange(len(self.unit)), replaced)
        places = replaced if np.equal(*self.sizes[pairs.T]).all() else hosts
        order = np.argsort(np.concatenate([kept, places]), kind="stable")
        rows, labelled = (np.concatenate([kept, each])[order] for each in (source, hosts))
        leaves, structure = jax.tree.flatten(self.data)
        data = jax.tree.unflatten(
            structure, [leaf[labelled if k in self.identifiers else rows] for k, leaf in enumerate(leaves)]
        )
        clusters = None if self.sample.clusters is None else self.sample.clusters[labelled]
        return self.refit(data, dataclasses.replace(self.sample.take(rows), clusters=clusters))

    def reweighted(self, pairs: Pairs) -> Vector:
        """The same change made by the weights. One that divides by a unit's weight cannot take exactly 0."""
        for nothing in (0, 1e-10):
            multipliers = np.ones(len(self.sizes))
            multipliers[pairs] = 2, nothing
            if np.isfinite(values := self.refit(self.data, self.sample, multipliers[self.unit])).all():
                break
        return values

    @functools.cached_property
    def identifiers(self) -> set[int]:
        """The columns that only label the units: each has a value of its own, and swapping those changes nothing."""
        first, leaves = self.by_unit[self.sizes.cumsum() - self.sizes], jax.tree.leaves(self.data)

        def only_labels(k: int, column: np.ndarray) -> bool:
            labels = column[first]
            if (column % 1).any() or (column != labels[self.unit]).any() or len(np.unique(labels)) < len(labels):
                return False
            swapped = [*leaves[:k], self.rng.permutation(labels)[self.unit], *leaves[k + 1 :]]
            return self._unmoved(jax.tree.unflatten(jax.tree.structure(self.data), swapped), self.sample)

        return {k for k, column in enumerate(leaves) if only_labels(k, column)}

    def _unmoved(self, data: Data, sample: Sample) -> bool:
        tolerance = 1e-3 * np.linalg.norm(self.terms, axis=0) + 1e-9 * np.abs(self.base)
        return bool((np.abs(self.refit(data, sample) - self.base) <= tolerance).all())

    def mismatch(self, rounds: int, count: int, neighbours: bool = False) -> Vector:
        """How far weights miss the effect of repeating and dropping `count` units, as a share of it; or NaN."""
        pairs = [self.pairs(count, neighbours) for _ in range(rounds)]
        by_weight, by_rows = (np.array([*map(change, pairs)]) for change in (self.reweighted, self.rearranged))
        if not (usable := np.isfinite(by_rows + by_weight).all(axis=1)).any():
            return self.base * np.nan
        missed, change = (np.mean((by_rows - other)[usable] ** 2, axis=0) for other in (by_weight, self.base))
        # Neighbours in sorted rows are alike, so their effect is no yardstick.
        typical = (2 if neighbours else 0.2) * len(pairs[0]) * np.mean(self.terms**2, axis=0) + (1e-8 * self.base) ** 2
        return np.sqrt(missed / np.maximum(np.maximum(change, typical), np.finfo(float).tiny))

    def depends_on_order(self) -> bool:
        rows = self.rows_of(self.rng.permutation(len(self.sizes)))
        return not self._unmoved(jax.tree.map(lambda column: column[rows], self.data), self.sample.take(rows))

    def slopes(self, directions: int) -> tuple[Vector, Vector]:
        """Differences over a change of the weights that is half of sampling noise, against the derivative.

        Returns their mismatch and their size, each as a multiple of the derivative's.
        """
        signs = _NUDGE * self.rng.choice([-1, 1], (directions, len(self.sizes)))
        ends = [[self.refit(self.data, self.sample, 1 + side * each[self.unit]) for side in (1, -1)] for each in signs]
        differences = np.subtract(*np.transpose(ends, (1, 0, 2))) / 2
        usable = np.isfinite(differences).all(axis=1)
        differences, linear = differences[usable], (signs @ self.terms)[usable]
        size = np.linalg.norm(linear, axis=0) + 1e-8 * np.abs(self.base) + np.finfo(float).tiny ** 0.5
        return np.linalg.norm(differences - linear, axis=0) / size, np.linalg.norm(differences, axis=0) / size
