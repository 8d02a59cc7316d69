"""How long the groups of equal q are followed."""

import numpy as np
import pandas as pd

from jaxsemi.errors import warn
from jaxsemi.extend import Sample
from jaxsemi.models.mixture.estimators import MixtureData

SMALL_GROUP = 10
_LEAST_AT_RISK = 3


def _rows(data: MixtureData) -> pd.DataFrame:
    return pd.DataFrame({"time": data.time, "event": data.event, "group": 0 if data.group is None else data.group})


def follow_up_ends(data: MixtureData) -> float:
    """The earliest last time of a group, among the groups whose last time is censored."""
    rows = _rows(data)
    last = rows["time"] == rows.groupby("group")["time"].transform("max")
    return float(rows["time"].to_numpy()[last & (rows["event"] == 0)].min(initial=np.inf))


def well_followed_until(data: MixtureData, sample: Sample) -> float:
    """The last time at which every group has a few families at risk. Small groups and uncensored ones do not count."""
    rows = _rows(data).assign(copies=1 if sample.frequencies is None else sample.frequencies, family=sample.clusters)
    groups = rows.groupby("group")
    rows = rows[(groups["copies"].transform("sum") >= SMALL_GROUP) & (groups["event"].transform("min") == 0)]
    rows = rows.sort_values("time", ascending=False)
    if sample.clusters is not None:
        rows = rows.drop_duplicates(["group", "family"]).assign(copies=1)
    followed = rows[rows.groupby("group")["copies"].cumsum() >= _LEAST_AT_RISK]
    return float(followed.groupby("group")["time"].max().to_numpy().min(initial=np.inf))


def warn_past_follow_up(last_time: float, end: float, what: str) -> None:
    if last_time > end:
        warn(f"Follow-up of at least one group of q ends at {end:g}, with a censored time. After that {what}.")
