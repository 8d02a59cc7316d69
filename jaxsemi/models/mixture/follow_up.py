"""From when, and for how long, the groups of equal q are followed."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.engine.subjects import Spells
from jaxsemi.errors import warn
from jaxsemi.extend import Sample
from jaxsemi.models.mixture.estimators import MixtureData

# Censoring biases the Kaplan-Meier curve of a smaller group. In a simulation with 45% censored, that biased F by 0.03
# with groups of 5, and by 0.008 with groups of 10.
SMALL_GROUP = 10
# With fewer at risk, one or two families would decide a group's curve and its standard error.
_LEAST_AT_RISK = 3
# No event can be seen before the first entry. The hazard up to half as late again shows whether some were likely.
_SOON_AFTER = 1.5
NEGLIGIBLE_RISK = 0.02
"""Before follow-up begins. It is about one standard error of a later risk, in a study of 1,500."""


def _rows(data: MixtureData) -> pd.DataFrame:
    return pd.DataFrame({"time": data.time, "event": data.event, "group": 0 if data.group is None else data.group})


def follow_up_ends(data: MixtureData) -> float:
    """The earliest last time of a group, among the groups whose last time is censored."""
    rows = _rows(data)
    is_last = rows["time"] == rows.groupby("group")["time"].transform("max")
    return float(rows["time"].to_numpy()[is_last & (rows["event"] == 0)].min(initial=np.inf))


def well_followed_until(data: MixtureData, sample: Sample) -> float:
    """The last time at which every group has a few families at risk. Small groups and uncensored ones do not count."""
    rows = _rows(data).assign(copies=1 if sample.frequencies is None else sample.frequencies, family=sample.clusters)
    by_group = rows.groupby("group")
    is_large = by_group["copies"].transform("sum") >= SMALL_GROUP
    has_censoring = by_group["event"].transform("min") == 0
    latest_first = rows[is_large & has_censoring].sort_values("time", ascending=False)
    if sample.clusters is not None:
        latest_first = latest_first.drop_duplicates(["group", "family"]).assign(copies=1)
    at_risk = latest_first.groupby("group")["copies"].cumsum()
    followed = latest_first[at_risk >= _LEAST_AT_RISK]
    return float(followed.groupby("group")["time"].max().to_numpy().min(initial=np.inf))


def warn_past_follow_up(last_time: float, end: float, consequence: str) -> None:
    if last_time > end:
        warn(f"Follow-up of at least one group of q ends at {end:g}, with a censored time. After that {consequence}.")


def _at_risk(
    spells: Spells, weights: Float[np.ndarray, " n"], times: Float[np.ndarray, " t"]
) -> Float[np.ndarray, " t"]:
    """The weight at risk at each time."""

    def before(moments: Float[np.ndarray, " n"]) -> Float[np.ndarray, " t"]:
        order = np.argsort(moments)
        return np.append(0, np.cumsum(weights[order]))[np.searchsorted(moments[order], times)]

    return before(np.asarray(spells.entry)) - before(np.asarray(spells.exit))


def _hazard_by(spells: Spells, weights: Float[np.ndarray, " n"], time: float) -> float:
    """The Nelson-Aalen estimate of all the rows together."""
    exits = np.asarray(spells.exit)
    early = (np.asarray(spells.failed) == 1) & (exits <= time)
    at_risk = np.maximum(_at_risk(spells, weights, exits[early]), weights[early])  # or rounding could leave 0
    return float(np.sum(weights[early] / at_risk))


def warn_of_late_entry(data: MixtureData, sample: Sample) -> None:
    """A curve from time 0 needs rows at risk from early on, in every group that has a curve of its own."""
    if data.spells is None:
        return
    rows = _rows(data).assign(entry=data.entry, copies=sample.copies)
    large_groups = [group for _, group in rows.groupby("group") if group["copies"].sum() >= SMALL_GROUP]
    start = max((group["entry"].min() for group in large_groups), default=rows["entry"].min())
    if _hazard_by(data.spells, sample.case_weights, _SOON_AFTER * start) > NEGLIGIBLE_RISK:
        warn(
            f"Follow-up of at least one group of q begins only at {start:g}, when events are already common. The "
            "curves leave out earlier events, and so are biased. Nor are they risks given survival until then, since "
            "that survival changes q."
        )

    thin = [time for group in large_groups for time in _events_among_few(group)]
    if thin:
        warn(
            f"At time {min(thin):g} an event falls among fewer than {SMALL_GROUP} rows at risk, before most of their "
            "group of q have entered. Every later risk rests on that step, and its limits may be too short. "
            "mixture_regression smooths it."
        )


def _events_among_few(group: pd.DataFrame) -> Float[np.ndarray, " k"]:
    """The times of a group's events at which few are at risk, and most are still to enter."""
    early = (group["event"] == 1) & (group["time"] <= group["entry"].median())
    times = group["time"][early].to_numpy()
    spells = Spells(*(group[name].to_numpy() for name in ("entry", "time", "event")))
    return times[_at_risk(spells, group["copies"].to_numpy(), times) < SMALL_GROUP]
