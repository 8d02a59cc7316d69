"""The rows that a fit used, and how they were sampled."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from scipy import sparse

from jaxsemi.errors import DataError
from jaxsemi.frames.row_identity import Fingerprint
from jaxsemi.frames.strata import Strata
from jaxsemi.frames.units import Units

Refit = Callable[[Float[np.ndarray, "b m"], np.random.Generator], Float[np.ndarray, "b k"]]
"""Some numbers under each row of multipliers of the case weights. A failed fit gives NaN."""


class FirstStep(NamedTuple):
    """What a sample needs to know of the parameters α from which its weights w were estimated.

    Attributes:
        whole: the rows that count in either step, and how they were sampled.
        rows: where each of the sample's own rows lies among those.
        slopes: ∂ log w/∂α, for each of its own rows.
        influence: that of each of the rows of `whole` on α.
        outside: terms whose cross-product is the part of α's covariance that comes from other studies.
        method: how α was estimated, for the summary.
        refit: finds α again, for the factor by which each weight of `whole` then changes.
    """

    whole: "Sample"
    rows: Int[np.ndarray, " n"]
    slopes: sparse.csr_array
    influence: sparse.csr_array
    outside: Float[np.ndarray, "e q"]
    method: str
    refit: Refit

    def take(self, rows: Bool[np.ndarray, " n"] | Int[np.ndarray, " k"]) -> "FirstStep":
        return self._replace(rows=self.rows[rows], slopes=self.slopes[rows])


def group_rows(codes: Int[np.ndarray, " n"]) -> list[Int[np.ndarray, " _"]]:
    """The positions of the rows with each code."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows that a fit uses, and how they were sampled. The arrays have an entry for each row used.

    Attributes:
        index: the labels of all the input's rows.
        used: the positions in `index` of the rows used.
        weights: sampling weights, or None.
        frequencies: frequency weights, or None.
        clusters: cluster codes from 0, or None.
        cluster_name: what messages call the column of clusters.
    """

    index: pd.Index
    used: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"] | None = None
    frequencies: Float[np.ndarray, " n"] | None = None
    clusters: Int[np.ndarray, " n"] | None = None
    cluster_name: str = "cluster"
    rows_read: int | None = None
    """If each subject has several rows: how many rows there are. `used` then holds each subject's first."""
    cluster_labels: pd.Index | None = None
    """The user's label of each cluster code."""
    fingerprint: Fingerprint = dataclasses.field(default_factory=dict)
    """A digest of all the input's rows. It tells whether two fits mean the same rows by the same row numbers."""
    strata: Strata | None = None
    """Those of a `Survey`."""
    first_step: FirstStep | None = None
    """If the weights were estimated."""

    def take(self, rows: Bool[np.ndarray, " n"] | Int[np.ndarray, " k"]) -> "Sample":
        """Some of the used rows, by mask or position. Their clusters are numbered afresh."""
        clusters = None
        cluster_labels = self.cluster_labels
        if self.clusters is not None:
            clusters, kept = pd.factorize(self.clusters[rows])
            if cluster_labels is not None:
                cluster_labels = cluster_labels[kept]
        return Sample(
            index=self.index,
            used=self.used[rows],
            weights=None if self.weights is None else self.weights[rows],
            frequencies=None if self.frequencies is None else self.frequencies[rows],
            clusters=clusters,
            cluster_name=self.cluster_name,
            cluster_labels=cluster_labels,
            fingerprint=self.fingerprint,
            strata=None if self.strata is None else self.strata.take(rows),
            first_step=None if self.first_step is None else self.first_step.take(rows),
        )

    @property
    def is_simple(self) -> bool:
        """Whether its weights are known and it has no strata, which is all that a pure estimator knows of."""
        return self.strata is None and self.first_step is None

    @property
    def simple(self) -> "Sample":
        """The same rows, with the weights taken as known and the strata ignored."""
        return self if self.is_simple else dataclasses.replace(self, strata=None, first_step=None)

    @property
    def whole(self) -> "Sample":
        """The rows that have any influence: its own, and those that its weights were estimated from."""
        return self if self.first_step is None else self.first_step.whole

    @property
    def needs_sandwich(self) -> bool:
        """Whether weights, clusters or strata rule out a variance that is based on a model."""
        return self.weights is not None or self.clusters is not None or self.strata is not None

    @property
    def case_weights(self) -> Float[np.ndarray, " n"]:
        """Weights times frequencies, as `Estimator.estimate` gets them."""
        weights = np.ones(len(self.used)) if self.weights is None else self.weights
        return weights if self.frequencies is None else weights * self.frequencies

    @property
    def observations(self) -> int:
        """Rows, each counted by its frequency."""
        return len(self.used) if self.frequencies is None else int(self.frequencies.sum())

    @property
    def independent_units(self) -> int:
        """How many clusters there are; or, without clusters, how many observations."""
        return self.observations if self.clusters is None else int(self.clusters.max()) + 1

    def units_by_group(self, codes: Int[np.ndarray, " n"]) -> Float[np.ndarray, " g"]:
        """How many independent units have a row with each code."""
        if self.clusters is None:
            return np.bincount(codes, self.frequencies).astype(float)
        # One integer for each pair of a code and a cluster.
        pairs = np.unique(codes.astype(np.int64) * self.independent_units + self.clusters)
        return np.bincount(pairs // self.independent_units).astype(float)

    def share_a_cluster(self, some: Bool[np.ndarray, " n"], others: Bool[np.ndarray, " n"]) -> bool:
        """Whether any cluster has a row in each of two sets."""
        return self.clusters is not None and bool(np.isin(self.clusters[some], self.clusters[others]).any())

    def count(self, flags: Shaped[np.ndarray, " n"]) -> int:
        """How many observations `flags` marks."""
        return int(np.sum(flags) if self.frequencies is None else self.frequencies @ flags)

    @property
    def copies(self) -> Float[np.ndarray, " n"]:
        """How many observations each row stands for."""
        return np.ones(len(self.used)) if self.frequencies is None else self.frequencies

    @property
    def unit_copies(self) -> Float[np.ndarray, " g"]:
        """How many independent units each cluster, or else each row, stands for."""
        return self.copies if self.clusters is None else np.ones(self.independent_units)

    @property
    def effective_size(self) -> float:
        """Kish's (Σw)²/Σw²: how many rows of equal weight would give a mean the same variance."""
        if self.weights is None:
            return self.observations
        return self.case_weights.sum() ** 2 / (self.case_weights @ self.weights)

    @property
    def degrees_of_freedom(self) -> int:
        """The independent units, less one for each stratum."""
        strata = 1 if self.strata is None else self.strata.present
        return self.independent_units - strata

    def _slopes_in_first_step(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "q p"]:
        """∂θ/∂α = Σ_j (∂θ/∂ log w_j)(∂ log w_j/∂α)."""
        assert self.first_step is not None
        by_log_weight = influence if self.frequencies is None else influence * np.sqrt(self.frequencies)[:, None]
        return self.first_step.slopes.T @ by_log_weight

    def whole_influence(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "m p"]:
        """From the used rows' influence at fixed weights, that of the rows of `whole`, by the chain rule."""
        if self.first_step is None:
            return influence
        total = self.first_step.influence @ self._slopes_in_first_step(influence)
        total[self.first_step.rows] += influence
        return total

    def units(self, influence: Float[np.ndarray, "n p"]) -> Units:
        """Independent terms whose squares add up to the variance, from the used rows' influence at fixed weights.

        In `influence`, a row with a frequency has the value of one copy times the root of that frequency.
        """
        if self.first_step is not None:
            terms, copies = self.whole.units(self.whole_influence(influence))
            outside = self.first_step.outside @ self._slopes_in_first_step(influence)
            return Units(np.vstack([terms, outside]), np.append(copies, np.ones(len(outside))))
        units = Units(self._by_unit(influence), self.unit_copies)
        return units if self.strata is None else self.strata.centred(units, self.strata.of_units(self.clusters))

    def _by_unit(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "g p"]:
        """The influence of each cluster, or else of one copy of each row."""
        if self.clusters is None:
            return influence if self.frequencies is None else influence / np.sqrt(self.frequencies)[:, None]
        membership = sparse.csc_array((np.sqrt(self.copies), self.clusters, np.arange(len(self.used) + 1)))
        return membership @ influence

    def covariance(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p p"]:
        """The covariance that some influence values of the used rows imply."""
        terms, copies = self.units(influence)
        return terms.T @ terms if (copies == 1).all() else (terms.T * copies) @ terms

    def require_more_than(self, parameters: int, noun: str = "parameter") -> None:
        """Raise a `DataError` unless there are more independent units than parameters, as a sandwich needs."""
        if self.independent_units <= parameters:
            units = "rows" if self.clusters is None else f"clusters in column {self.cluster_name!r}"
            raise DataError(
                f"Too few {units}: {self.independent_units}, for {parameters} {noun}(s). Standard errors need "
                f"more of them than {noun}s."
            )
