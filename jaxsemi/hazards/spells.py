"""Subjects with several rows, or spells, of follow-up. The argument `cluster` says whose each row is."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames.sample import Sample

_ADVICE = "Keep each subject's rows up to the first failure."


def _delays_after_failure(spells: Spells, clusters: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """For each row that follows a failure of its subject, how long afterwards it begins. NaN for other rows.

    Clusters are taken for subjects only if none has two rows at risk at once, as a family or a clinic would.
    """
    entry, exit, failed = map(np.asarray, spells)
    order = np.lexsort([entry, clusters])
    earlier = order[:-1]
    later = order[1:]
    same_cluster = clusters[earlier] == clusters[later]
    gaps = entry[later] - exit[earlier]
    overlap = same_cluster & (gaps < 0)
    delays = np.full(len(entry), np.nan)
    if not overlap.any():
        delays[later] = np.where(same_cluster & (failed[earlier] != 0), gaps, np.nan)
    return delays


def _description(rows: Bool[np.ndarray, " n"], sample: Sample) -> str:
    labels = listing(sample.index[sample.used[rows]], 4)
    return f"Some subjects of column {sample.cluster_name!r} go on after a failure, in the rows {labels}."


def refuse_spells_after_failure(spells: Spells | None, sample: Sample) -> None:
    """Refuse a row that begins just as its subject fails."""
    if spells is None or sample.clusters is None:
        return
    at_once = _delays_after_failure(spells, sample.clusters) == 0
    if at_once.any():
        raise DataError(
            f"{_description(at_once, sample)} Competing causes end the follow-up, and a model of several states is "
            f"not offered. {_ADVICE}"
        )


def warn_of_later_spells(spells: Spells | None, sample: Sample) -> None:
    """Warn of rows that begin at or after a failure of their subject."""
    if spells is None or sample.clusters is None:
        return
    later = _delays_after_failure(spells, sample.clusters) >= 0
    if later.any():
        warn(f"{_description(later, sample)} So the curve is not that of a first failure. {_ADVICE}")


def carried_on(spells: Spells, clusters: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The censored rows at whose exit another of their cluster enters. Such a row is only split there."""
    # A complex number holds the pair of a cluster and a time.
    exits = clusters + 1j * np.asarray(spells.exit)
    entries = clusters + 1j * np.asarray(spells.entry)
    return np.isin(exits, entries) & (np.asarray(spells.failed) == 0)
