"""The Kaplan-Meier curve from a data frame."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.errors import listing, warn
from jaxsemi.extend import CurveFit, Problem, Table, padded_grid
from jaxsemi.frames.follow_up import read_event, read_grid, read_time
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.models.survival.estimators import KaplanMeier, SurvivalData


class KaplanMeierFit(CurveFit):
    """A `Fit` whose parameters are survival probabilities, by time."""

    @property
    def survival(self) -> pd.Series:
        """P(T > t)."""
        return self.params.rename("survival")

    @property
    def survival_se(self) -> pd.Series:
        """Greenwood's standard error, or its weighted or clustered form."""
        return self.se.rename("survival_se")


def kaplan_meier(
    df: Any,
    *,
    time: str,
    event: str,
    event_label: Any = None,
    times: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> KaplanMeierFit:
    """The Kaplan-Meier survival curve, with standard errors.

    Args:
        times: where to read the curve. The default is every distinct event time.

    The other arguments are those of `cox`.
    """
    table = Table(df, [time, event], weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    exits, events = read_time(table, time), read_event(table, event, event_label)
    table.sample.require_more_than(1)
    grid = np.unique(exits[events == 1]) if times is None else read_grid(times)
    late = grid[grid > exits.max()]
    if len(late) and not events[exits == exits.max()].all():
        warn(f"Follow-up ends at {exits.max():g}, so the curve is held flat at the times {listing(late)}.")
    problem = Problem(
        KaplanMeier(padded_grid(grid)), SurvivalData(exits, events), table.sample, small_sample, outputs=len(grid)
    )
    count = table.sample.count(events)
    return problem.fit(
        "Kaplan-Meier survival",
        pd.Index(grid, name=time),
        problem.solve(joint=False),
        KaplanMeierFit,
        parameters=1,
        diagnostics={"events": count},
        span=(0.0, float(exits.max())) if times is None else None,
        notes=[f"Events: {count}"],
    )
