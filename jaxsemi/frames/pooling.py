"""The samples of several fits as one, with rows and clusters matched by label."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, spelling
from jaxsemi.frames.cells import how_alike
from jaxsemi.frames.conversion import has_long_integers
from jaxsemi.frames.row_identity import Fingerprint, is_row_numbers, why_not_the_same_rows
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.strata import Strata

_LABELS_SHOWN = 3  # in a message, as examples
_RELABEL = (
    "If they are different rows, give them different labels: fit subsets of one frame, such as "
    "pandas.concat(frames, ignore_index=True), without reset_index. A frame that was sorted or filtered and then "
    "numbered afresh, as polars always does, has lost its labels: do both steps on one frame. Only if each label does "
    'mean one row in both, give both indexes one name, as with df.rename_axis("row").'
)


class Pooled(NamedTuple):
    """All the rows that count in some fit, and where each fit's used rows are among them.

    Attributes:
        whole_rows: where the rows of each fit's `Sample.whole` are. None if the fits are parts of `sample`, and share
            its first step.
    """

    sample: Sample
    rows: list[Int[np.ndarray, " n"]]
    whole_rows: list[Int[np.ndarray, " m"]] | None = None

    def take(self, fits: Sequence[int]) -> "Pooled":
        whole_rows = None if self.whole_rows is None else [self.whole_rows[k] for k in fits]
        return Pooled(self.sample, [self.rows[k] for k in fits], whole_rows)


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
    pooled = _pool({name: sample.whole for name, sample in samples.items()})
    used_rows = [
        rows if sample.first_step is None else rows[sample.first_step.rows]
        for sample, rows in zip(samples.values(), pooled.rows, strict=True)
    ]
    return Pooled(pooled.sample, used_rows, pooled.rows)


def places_among(sample: Sample, other: Sample, pair: str) -> Int[np.ndarray, " rows"]:
    """Where each row of one sample's frame lies in another's, or −1. Messages call the two frames `pair`."""
    for frame in (sample, other):
        _check_labels(frame.index, pair)
    index, (own, others) = _union([sample.index, other.index], "row")
    position_in_other = np.full(len(index), -1)
    position_in_other[others] = np.arange(len(others))
    places = position_in_other[own]
    shared = np.flatnonzero(places >= 0)
    _check_identity(pair, sample, other, shared, places[shared])
    return places


def _pool(samples: Mapping[Label, Sample]) -> Pooled:
    first = next(iter(samples.values()))
    share_one_index = all(sample.index is first.index for sample in samples.values())
    if share_one_index and not first.index.is_unique:
        return _pool_by_position(samples, first.index)
    for name, sample in samples.items():
        _check_labels(sample.index, f"The data of the fit {name!r}")
    _check_all_or_none_stratified(samples)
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
    pooled = _pool({name: dataclasses.replace(sample, index=positions) for name, sample in samples.items()})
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
        fingerprint=_merged_fingerprint(members, len(index)),
    )
    if samples[0].strata is not None:
        merged = dataclasses.replace(merged, strata=_merged_strata(samples, places, merged))
    return Pooled(merged, places)


def _merged_fingerprint(members: list[_Member], rows: int) -> Fingerprint:
    """The digests of the columns that are known for all the rows."""
    merged = {}
    for name in dict.fromkeys(name for member in members for name in member.sample.fingerprint):
        holders = [member for member in members if name in member.sample.fingerprint]
        cells = np.zeros(rows, np.uint8)
        is_known = np.zeros(rows, bool)
        for member in reversed(holders):
            cells[member.rows] = member.sample.fingerprint[name].cells
            is_known[member.rows] = True
        if is_known.all():
            merged[name] = holders[0].sample.fingerprint[name]._replace(cells=cells)
    return merged


def _merged_strata(samples: list[Sample], places: list[Int[np.ndarray, " n"]], merged: Sample) -> Strata:
    """Strata are matched by label. Frames that are parts of one survey may each have seen only some of its units."""
    designs = [sample.strata for sample in samples if sample.strata is not None]
    labels, new_codes = _union([design.labels for design in designs], "stratum")
    codes = np.zeros(len(merged.used), int)
    sampled = np.zeros(len(labels))
    fractions = np.zeros(len(labels))
    for design, new, place in zip(designs, new_codes, places, strict=True):
        codes[place] = new[design.codes]
        sampled[new] = np.maximum(sampled[new], design.sampled)
        fractions[new] = np.maximum(fractions[new], design.fractions)
    strata = Strata(codes, labels, sampled, fractions, designs[0].name)

    of_units = strata.of_units(merged.clusters)
    of_rows = of_units if merged.clusters is None else of_units[merged.clusters]
    for design, new, place in zip(designs, new_codes, places, strict=True):
        differs = of_rows[place] != new[design.codes]
        if differs.any():
            examples = merged.index[merged.used[place[differs][:_LABELS_SHOWN]]]
            raise DataError(
                f"The fits put the rows {listing(examples)}, or their clusters, in different strata. Give every fit "
                "the same Survey."
            )
    in_use = np.bincount(of_units, merged.unit_copies, len(labels))
    return dataclasses.replace(strata, sampled=np.maximum(sampled, in_use))


def _check_labels(index: pd.Index, subject: str) -> None:
    """Refuse row labels that are repeated or missing."""
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        raise DataError(
            f"{subject} repeat the row labels {listing(repeated, _LABELS_SHOWN)}, "
            "so rows cannot be matched. Call reset_index on the whole frame, before taking any subset of it."
        )
    if index.nlevels == 1 and index.hasnans:
        raise DataError(f"{subject} have an empty row label. Give every row a label.")


def _check_all_or_none_stratified(samples: Mapping[Label, Sample]) -> None:
    without = [name for name, sample in samples.items() if sample.strata is None]
    if 0 < len(without) < len(samples):
        raise DataError(f"Some fits have a Survey, but {without[0]!r} has none. Pass the same one to every fit.")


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


def _check_identity(pair: str, a: Sample, b: Sample, in_a: Int[np.ndarray, " k"], in_b: Int[np.ndarray, " k"]) -> None:
    """The rows at these positions of two frames have equal labels, which must mean the same rows."""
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


def _check_rows(pair: str, first: _Member, second: _Member) -> None:
    """Equal labels must mean the same row, and the same subject."""
    a = first.sample
    b = second.sample
    in_a, in_b = _shared(first.rows, second.rows)
    if not len(in_a):
        return
    _check_identity(pair, a, b, in_a, in_b)
    # A sample has `rows_read` if it groups several rows into each subject. `used` then holds each subject's first row.
    by_subject = [sample.rows_read is not None for sample in (a, b)]
    same_subjects = all(by_subject) and np.array_equal(np.sort(first.used_rows), np.sort(second.used_rows))
    if any(by_subject) and a.clusters is None and not same_subjects:
        raise DataError(
            f"{pair} share rows, but do not group them into the same subjects. Pass the subject's column as cluster "
            "to both."
        )


def _check_sampling(pair: str, first: _Member, second: _Member) -> None:
    """A row that both fits use must have the same frequency weight and the same cluster in each."""
    a = first.sample
    b = second.sample
    in_a, in_b = _shared(first.used_rows, second.used_rows)

    def refuse_where(differs: Bool[np.ndarray, " k"], what: str, advice: str) -> None:
        if np.any(differs):
            examples = a.index[a.used[in_a[differs][:_LABELS_SHOWN]]]
            raise DataError(f"{pair} give the rows {listing(examples)} {what}. {advice}")

    copies_differ = a.copies[in_a] != b.copies[in_b]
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
