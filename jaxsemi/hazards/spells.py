"""Subjects with several rows, or spells, of follow-up. The argument `cluster` says whose each row is."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames.sample import Sample

_ADVICE = "Keep each subject's rows up to the first failure."


def _successive(spells: Spells, clusters: Int[np.ndarray, " n"]) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """Each pair of rows of which the second is the same subject's next.

    Clusters are taken for subjects only if none has two rows at risk at once, as a family or a clinic would.
    """
    entry, exit, _ = map(np.asarray, spells)
    order = np.lexsort([entry, clusters])
    earlier = order[:-1]
    later = order[1:]
    same_cluster = clusters[earlier] == clusters[later]
    overlap = same_cluster & (entry[later] < exit[earlier])
    same_subject = same_cluster & ~overlap.any()
    return earlier[same_subject], later[same_subject]


def _delays_after_failure(spells: Spells, clusters: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """For each row that follows a failure of its subject, how long afterwards it begins. NaN for other rows."""
    entry, exit, failed = map(np.asarray, spells)
    earlier, later = _successive(spells, clusters)
    delays = np.full(len(entry), np.nan)
    delays[later] = np.where(failed[earlier] != 0, entry[later] - exit[earlier], np.nan)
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


def refuse_several_spells(spells: Spells | None, sample: Sample) -> None:
    """Refuse to average over rows that are not each a subject."""
    if spells is None or sample.clusters is None:
        return
    _, later = _successive(spells, sample.clusters)
    if len(later):
        raise DataError(
            f"Some subjects of column {sample.cluster_name!r} have several rows of follow-up, such as "
            f"{listing(sample.index[sample.used[later]], 4)}. An average over the rows would count them more than "
            "once, with covariates from after the start. Fit one row for each subject."
        )


def carried_on(spells: Spells, clusters: Int[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The censored rows at whose exit another of their cluster enters. Such a row is only split there."""
    # A complex number holds the pair of a cluster and a time.
    exits = clusters + 1j * np.asarray(spells.exit)
    entries = clusters + 1j * np.asarray(spells.entry)
    return np.isin(exits, entries) & (np.asarray(spells.failed) == 0)
