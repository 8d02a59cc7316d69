"""The rows that a fit used, and how they were sampled."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from scipy import sparse

from jaxsemi.errors import DataError
from jaxsemi.frames.row_identity import Fingerprint


class Units(NamedTuple):
    """The influence of each cluster or observation, and how many independent copies of it there are."""

    influence: Float[np.ndarray, "g p"]
    copies: Float[np.ndarray, " g"]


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
        )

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

    def units(self, influence: Float[np.ndarray, "n p"]) -> Units:
        """Some influence values of the used rows, by independent unit.

        In `influence`, a row with a frequency has the value of one copy times the root of that frequency.
        """
        copies = np.ones(len(influence)) if self.frequencies is None else self.frequencies
        if self.clusters is None:
            of_one_copy = influence if self.frequencies is None else influence / np.sqrt(copies)[:, None]
            return Units(of_one_copy, copies)
        membership = sparse.csc_array((np.sqrt(copies), self.clusters, np.arange(len(copies) + 1)))
        sums = membership @ influence
        return Units(sums, np.ones(len(sums)))

    def covariance(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p p"]:
        """The covariance that some influence values of the used rows imply."""
        terms, copies = self.units(influence)
        return terms.T @ terms if self.frequencies is None else (terms.T * copies) @ terms

    def require_more_than(self, parameters: int, noun: str = "parameter") -> None:
        """Raise a `DataError` unless there are more independent units than parameters, as a sandwich needs."""
        if self.independent_units <= parameters:
            units = "rows" if self.clusters is None else f"clusters in column {self.cluster_name!r}"
            raise DataError(
                f"Too few {units}: {self.independent_units}, for {parameters} {noun}(s). Standard errors need "
                f"more of them than {noun}s."
            )
