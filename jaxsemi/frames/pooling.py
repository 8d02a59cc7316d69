"""The samples of several fits as one, with rows and clusters matched by label."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, spelling
from jaxsemi.frames.cells import how_alike
from jaxsemi.frames.conversion import has_long_integers
from jaxsemi.frames.row_identity import is_row_numbers, why_not_the_same_rows
from jaxsemi.frames.sample import Sample

_LABELS_SHOWN = 3  # in a message, as examples
_RELABEL = (
    "If they are different rows, give them different labels: fit subsets of one frame, such as "
    "pandas.concat(frames, ignore_index=True), without reset_index. If they are the same rows, give both frames' "
    'indexes one name, as with df.rename_axis("row").'
)


class Pooled(NamedTuple):
    """All the rows that some fit used, and where each fit's used rows are among them."""

    sample: Sample
    rows: list[Int[np.ndarray, " n"]]


class _Member(NamedTuple):
    """A fit's sample, with the pooled code of each of its input's rows and of each of its clusters."""

    sample: Sample
    rows: Int[np.ndarray, " rows"]
    clusters: Int[np.ndarray, " g"]

    @property
    def used_rows(self) -> Int[np.ndarray, " n"]:
        """The pooled code of each row that the fit used."""
        return self.rows[self.sample.used]

    @property
    def used_clusters(self) -> Int[np.ndarray, " n"] | None:
        """The pooled code of the cluster of each of those rows."""
        return None if self.sample.clusters is None else self.clusters[self.sample.clusters]


def pool(samples: Mapping[Label, Sample]) -> Pooled:
    """Match the samples, or raise a `DataError` that says why their labels are ambiguous."""
    first = next(iter(samples.values()))
    share_one_index = all(sample.index is first.index for sample in samples.values())
    if share_one_index and not first.index.is_unique:
        return _pool_by_position(samples, first.index)
    _check_row_labels(samples)
    clustered = _are_clustered(samples)

    index, rows = _union([sample.index for sample in samples.values()], "row")
    if clustered:
        cluster_labels, clusters = _union([sample.cluster_labels for sample in samples.values()], "cluster")
    else:
        cluster_labels = None
        clusters = [np.zeros(0, int)] * len(samples)
    members = list(map(_Member, samples.values(), rows, clusters))
    for (a, one), (b, other) in itertools.combinations(zip(samples, members, strict=True), 2):
        pair = f"The fits {a!r} and {b!r}"
        _check_rows(pair, one, other)
        _check_sampling(pair, one, other)
    return _merge(members, index, cluster_labels)


def _pool_by_position(samples: Mapping[Label, Sample], index: pd.Index) -> Pooled:
    """Samples that hold the very same `index` object come from one frame, so match them by position, not by label."""
    positions = pd.RangeIndex(len(index))
    pooled = pool({name: dataclasses.replace(sample, index=positions) for name, sample in samples.items()})
    return Pooled(dataclasses.replace(pooled.sample, index=index), pooled.rows)


def _merge(members: list[_Member], index: pd.Index, cluster_labels: pd.Index | None) -> Pooled:
    """One sample of the rows that any member used."""
    used = np.unique(np.concatenate([member.used_rows for member in members]))
    places = [np.searchsorted(used, member.used_rows) for member in members]

    def gathered(parts: Sequence[np.ndarray | None], dtype: type = float) -> np.ndarray | None:
        """Each member's values in their places, with 1 for a member that has none."""
        if all(part is None for part in parts):
            return None
        values: np.ndarray = np.ones(len(used), dtype)
        for place, part in zip(places, parts, strict=True):
            values[place] = 1 if part is None else part
        return values

    samples = [member.sample for member in members]
    cluster_names = dict.fromkeys(sample.cluster_name for sample in samples)
    merged = Sample(
        index=index,
        used=used,
        weights=gathered([sample.weights for sample in samples]),  # only to describe it: each fit keeps its own
        frequencies=gathered([sample.frequencies for sample in samples]),
        clusters=gathered([member.used_clusters for member in members], int),
        cluster_name=" and ".join(cluster_names),
        cluster_labels=cluster_labels,
    )
    return Pooled(merged, places)


def _check_row_labels(samples: Mapping[Label, Sample]) -> None:
    """Refuse row labels that are repeated or missing."""
    for name, sample in samples.items():
        index = sample.index
        if not index.is_unique:
            repeated = index[index.duplicated()].unique()
            raise DataError(
                f"The data of the fit {name!r} repeat the row labels {listing(repeated, _LABELS_SHOWN)}, "
                "so rows cannot be matched. Call reset_index on the whole frame, before taking any subset of it."
            )
        if index.nlevels == 1 and index.hasnans:
            raise DataError(f"The data of the fit {name!r} have an empty row label. Give every row a label.")


def _are_clustered(samples: Mapping[Label, Sample]) -> bool:
    """Whether all the fits have clusters. If only some do, raise a `DataError`."""
    without = [name for name, sample in samples.items() if sample.clusters is None]
    if 0 < len(without) < len(samples):
        raise DataError(
            f"Some fits have clusters, but {without[0]!r} has none, so it is not known which of them its rows belong "
            "to. Pass cluster to every fit. A row may be a cluster of its own."
        )
    return not without


def _union(indexes: Sequence[pd.Index], noun: str) -> tuple[pd.Index, list[Int[np.ndarray, " n"]]]:
    """The distinct labels, and the codes of each index's labels among them."""
    first, *others = indexes
    if all(index.equals(first) for index in others):
        return first, [np.arange(len(first))] * len(indexes)
    joined = _end_to_end(indexes)
    # Subsets of a sorted frame go back into its order.
    of_one_type = all(index.dtype == first.dtype and index.nlevels == first.nlevels for index in others)
    codes, labels = joined.factorize(sort=of_one_type and all(index.is_monotonic_increasing for index in indexes))
    if labels.dtype.kind in "OU" and labels.nlevels == 1:
        _refuse_near_duplicates(labels, noun)
    ends = np.cumsum([len(index) for index in indexes[:-1]])
    return labels.set_names(joined.names), np.split(codes, ends)


def _end_to_end(indexes: Sequence[pd.Index]) -> pd.Index:
    """All the labels. Beside floats, pandas would round long integers, so those are kept as objects."""
    first, *others = indexes
    joined = first.append(others)
    if joined.dtype.kind == "f" and any(has_long_integers(index) for index in indexes if index.dtype.kind != "f"):
        return pd.Index(list(itertools.chain(*indexes)), dtype=object, name=joined.name)
    return joined


def _refuse_near_duplicates(labels: pd.Index, noun: str) -> None:
    spellings = pd.Index([spelling(label) for label in labels])
    if spellings.has_duplicates:
        repeated = spellings[spellings.duplicated()][0]
        near = labels[spellings == repeated]
        raise DataError(f"The fits have the {noun} labels {listing(near)}, {how_alike(near[0], near[1])}")


def _shared(
    first: Int[np.ndarray, " a"], second: Int[np.ndarray, " b"]
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """The positions, in `first` and in `second`, of the codes that they have in common."""
    _, in_first, in_second = np.intersect1d(first, second, assume_unique=True, return_indices=True)
    return in_first, in_second


def _check_rows(pair: str, first: _Member, second: _Member) -> None:
    """Equal labels must mean the same row."""
    a = first.sample
    b = second.sample
    in_a, in_b = _shared(first.rows, second.rows)
    if not len(in_a):
        return
    reason = None
    if a.index.names != b.index.names:
        reason = f"their indexes have different names, {listing(a.index.names)} and {listing(b.index.names)}"
    elif is_row_numbers(a.index) or is_row_numbers(b.index):
        reason = why_not_the_same_rows(a.fingerprint, b.fingerprint, in_a, in_b)
    if reason:
        examples = a.index[in_a[:_LABELS_SHOWN]]
        raise DataError(f"{pair} both have the row labels {listing(examples)}, but {reason}. {_RELABEL}")
    # A sample has `rows_read` if it groups several rows into each subject. `used` then holds each subject's first row.
    by_subject = [sample.rows_read is not None for sample in (a, b)]
    same_subjects = all(by_subject) and np.array_equal(np.sort(first.used_rows), np.sort(second.used_rows))
    if any(by_subject) and a.clusters is None and not same_subjects:
        raise DataError(
            f"{pair} share rows, but do not group them into the same subjects. Pass the subject's column as cluster "
            "to both."
        )


def _copies(sample: Sample, rows: Int[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """The frequency weights of these rows."""
    return np.ones(len(rows)) if sample.frequencies is None else sample.frequencies[rows]


def _check_sampling(pair: str, first: _Member, second: _Member) -> None:
    """A row that both fits use must have the same frequency weight and the same cluster in each."""
    a = first.sample
    b = second.sample
    in_a, in_b = _shared(first.used_rows, second.used_rows)

    def refuse_where(differs: Bool[np.ndarray, " k"], what: str, advice: str) -> None:
        if np.any(differs):
            examples = a.index[a.used[in_a[differs][:_LABELS_SHOWN]]]
            raise DataError(f"{pair} give the rows {listing(examples)} {what}. {advice}")

    copies_differ = _copies(a, in_a) != _copies(b, in_b)
    refuse_where(copies_differ, "different frequency weights", "Give both the same, or repeat the rows.")
    if a.clusters is None or b.clusters is None:
        return
    clusters_by_a = first.clusters[a.clusters[in_a]]
    clusters_by_b = second.clusters[b.clusters[in_b]]
    refuse_where(clusters_by_a != clusters_by_b, "different cluster labels", "Cluster both alike.")
    if a.cluster_name == b.cluster_name:
        return
    # A label in two different columns is known to mean one cluster only if some shared row has it.
    in_common = np.intersect1d(first.clusters, second.clusters)
    if not np.isin(in_common, clusters_by_a).all():
        raise DataError(
            f"{pair} are clustered by different columns, {a.cluster_name!r} and {b.cluster_name!r}, which have labels "
            "in common. If those are the same clusters, give the columns one name; if not, give them different labels."
        )
