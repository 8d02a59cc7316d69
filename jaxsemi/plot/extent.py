"""The stretch of time over which each of a fit's curves is drawn. None is drawn past the end of its follow-up."""

import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.results.curve import CurveFit, follow_up_ends


def over_follow_up(fit: CurveFit, table: pd.DataFrame) -> dict[Label, pd.DataFrame]:
    """A table with the fit's index, as one for each curve in order of time. A single curve gets the empty name."""
    if table.index.nlevels == 1:
        by_curve = {"": table}
    else:
        by_curve = {curve: table.xs(curve, level=1) for curve in table.index.unique(1)}
    ends = pd.Series(follow_up_ends(fit), fit.params.index)
    drawn = {}
    for curve, rows in by_curve.items():
        end = ends.min() if table.index.nlevels == 1 else ends.xs(curve, level=1).min()
        in_order = rows.sort_index(kind="stable")
        whole = in_order if fit.span is None else _over_span(in_order, *fit.span)
        drawn[curve] = _until(whole, end, fit.stepwise)
    return drawn


def _over_span(survival: pd.DataFrame, start: float, end: float) -> pd.DataFrame:
    """A survival curve that is known at each of its steps, carried back to 1 and on to the end of follow-up."""
    first = (survival.iloc[:1] * 0 + 1).set_axis([start])
    last = survival.iloc[-1:].set_axis([end])
    return pd.concat([first, survival, last]).rename_axis(survival.index.name)


def _until(curve: pd.DataFrame, end: float, stepwise: bool) -> pd.DataFrame:
    """The points up to `end`. A step curve that went further keeps its last level until then."""
    within = curve[curve.index <= end]
    if not stepwise or len(within) in (0, len(curve)):
        return within
    return pd.concat([within, within.iloc[-1:].set_axis([end])]).rename_axis(curve.index.name)
