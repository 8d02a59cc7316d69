"""How long the groups of equal q are followed."""

import numpy as np
import pandas as pd

from jaxsemi.errors import warn
from jaxsemi.extend import Sample
from jaxsemi.models.mixture.estimators import MixtureData

# Censoring biases the Kaplan-Meier curve of a smaller group. In a simulation with 45% censored, that biased F by 0.03
# with groups of 5, and by 0.008 with groups of 10.
SMALL_GROUP = 10
# With fewer at risk, one or two families would decide a group's curve and its standard error.
_LEAST_AT_RISK = 3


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
