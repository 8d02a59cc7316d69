"""The samples of several fits as one, with rows and clusters matched by label."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing, spelling
from jaxsemi.frames.cells import how_alike
from jaxsemi.frames.conversion import has_long_integers
from jaxsemi.frames.row_identity import doubt, is_row_numbers
from jaxsemi.frames.sample import Sample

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


def pool(samples: Mapping[Label, Sample]) -> Pooled:
    """Match the samples, or raise a `DataError` that says why their labels leave the matching open."""
    each = list(samples.values())
    if not (read := each[0].index).is_unique and all(sample.index is read for sample in each):
        # They come from one reading of one frame, so their rows match by position.
        numbers = pd.RangeIndex(len(read))
        pooled = pool({name: dataclasses.replace(sample, index=numbers) for name, sample in samples.items()})
        return pooled._replace(sample=dataclasses.replace(pooled.sample, index=read))
    clustered = _check_each(samples)
    index, rows = _union([sample.index for sample in each], "row")
    labels, clusters = None, [np.zeros(0, int)] * len(each)
    if clustered:
        labels, clusters = _union([sample.cluster_labels for sample in each], "cluster")
    members = dict(zip(samples, map(_Member, each, rows, clusters), strict=True))
    for (a, first), (b, second) in itertools.combinations(members.items(), 2):
        _check_rows(f"The fits {a!r} and {b!r}", first, second)
        _check_sampling(f"The fits {a!r} and {b!r}", first, second)

    used = np.unique(np.concatenate([member.rows[member.sample.used] for member in members.values()]))
    places = [np.searchsorted(used, member.rows[member.sample.used]) for member in members.values()]

    def gathered(parts: Sequence[np.ndarray | None], dtype: type = float) -> np.ndarray | None:
        values: np.ndarray = np.ones(len(used), dtype)
        for place, part in zip(places, parts, strict=True):
            values[place] = 1 if part is None else part
        return None if all(part is None for part in parts) else values

    codes = [own[sample.clusters] if clustered else None for sample, own in zip(each, clusters, strict=True)]
    sample = Sample(
        index,
        used,
        gathered([sample.weights for sample in each]),  # only to describe it: each fit keeps weights of its own
        gathered([sample.frequencies for sample in each]),
        gathered(codes, int),
        " and ".join(dict.fromkeys(sample.cluster_name for sample in each)),
        cluster_labels=labels,
    )
    return Pooled(sample, places)


def _check_each(samples: Mapping[Label, Sample]) -> bool:
    """Refuse labels that name no one row, and say whether the fits are clustered."""
    for name, sample in samples.items():
        index = sample.index
        if not index.is_unique:
            raise DataError(
                f"The data of the fit {name!r} repeat the row labels {listing(index[index.duplicated()].unique(), 3)}, "
                "so rows cannot be matched. Call reset_index on the whole frame, before taking any subset of it."
            )
        if index.nlevels == 1 and index.hasnans:
            raise DataError(f"The data of the fit {name!r} have an empty row label. Give every row a label.")
    plain = [name for name, sample in samples.items() if sample.clusters is None]
    if 0 < len(plain) < len(samples):
        raise DataError(
            f"Some fits have clusters, but {plain[0]!r} has none, so it is not known which of them its rows belong to. "
            "Pass cluster to every fit. A row may be a cluster of its own."
        )
    return not plain


def _union(indexes: Sequence[pd.Index], noun: str) -> tuple[pd.Index, list[Int[np.ndarray, " n"]]]:
    """The distinct labels, and the codes of each index's labels among them."""
    first, *others = indexes
    if all(index.equals(first) for index in others):
        return first, [np.arange(len(first))] * len(indexes)
    alike = all(index.dtype == first.dtype and index.nlevels == first.nlevels for index in others)
    both = first.append(others)
    if both.dtype.kind == "f" and any(has_long_integers(index) for index in indexes if index.dtype.kind != "f"):
        both = pd.Index([label for index in indexes for label in index], dtype=object, name=both.name)
    # Subsets of a sorted frame go back into its order.
    codes, labels = both.factorize(sort=alike and all(index.is_monotonic_increasing for index in indexes))
    if labels.dtype.kind in "OU" and labels.nlevels == 1:
        spelt = pd.Index([spelling(label) for label in labels])
        if spelt.has_duplicates:
            near = labels[spelt == spelt[spelt.duplicated()][0]]
            raise DataError(f"The fits have the {noun} labels {listing(near)}, {how_alike(*near[:2])}")
    return labels.set_names(both.names), np.split(codes, np.cumsum([len(index) for index in indexes[:-1]]))


def _shared(first: Int[np.ndarray, " a"], second: Int[np.ndarray, " b"]) -> tuple[np.ndarray, np.ndarray]:
    """Where each holds the codes that both have."""
    return np.intersect1d(first, second, assume_unique=True, return_indices=True)[1:]


def _check_rows(pair: str, first: _Member, second: _Member) -> None:
    """Equal labels must mean the same row."""
    (a, b), (in_a, in_b) = (first.sample, second.sample), _shared(first.rows, second.rows)
    if not len(in_a):
        return
    reason = None
    if a.index.names != b.index.names:
        reason = f"their indexes have different names, {listing(a.index.names)} and {listing(b.index.names)}"
    elif is_row_numbers(a.index) or is_row_numbers(b.index):
        reason = doubt(a.fingerprint, b.fingerprint, in_a, in_b)
    if reason:
        raise DataError(f"{pair} both have the row labels {listing(a.index[in_a[:3]])}, but {reason}. {_RELABEL}")
    by_subject = [sample.rows_read is not None for sample in (a, b)]
    same_subjects = all(by_subject) and np.array_equal(np.sort(first.rows[a.used]), np.sort(second.rows[b.used]))
    if any(by_subject) and a.clusters is None and not same_subjects:
        raise DataError(
            f"{pair} share rows, but do not group them into the same subjects. Pass the subject's column as cluster "
            "to both."
        )


def _check_sampling(pair: str, first: _Member, second: _Member) -> None:
    """A row that both fits use must stand for the same copies, in the same cluster."""
    a, b = first.sample, second.sample
    in_a, in_b = _shared(first.rows[a.used], second.rows[b.used])

    def refuse(differs: np.ndarray, what: str, advice: str) -> None:
        if np.any(differs):
            raise DataError(f"{pair} give the rows {listing(a.index[a.used[in_a[differs][:3]]])} {what}. {advice}")

    copies = [
        np.ones(len(rows)) if s.frequencies is None else s.frequencies[rows] for s, rows in [(a, in_a), (b, in_b)]
    ]
    refuse(copies[0] != copies[1], "different frequency weights", "Give both the same, or repeat the rows.")
    if a.clusters is None or b.clusters is None:
        return
    of_shared_rows = first.clusters[a.clusters[in_a]]
    refuse(of_shared_rows != second.clusters[b.clusters[in_b]], "different cluster labels", "Cluster both alike.")
    if (
        a.cluster_name != b.cluster_name
        and not np.isin(np.intersect1d(first.clusters, second.clusters), of_shared_rows).all()
    ):
        raise DataError(
            f"{pair} are clustered by different columns, {a.cluster_name!r} and {b.cluster_name!r}, which have labels "
            "in common. If those are the same clusters, give the columns one name; if not, give them different labels."
        )
