"""Forest plots: estimates as points and intervals as bars, with a row for each term."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label, Options
from jaxsemi.errors import check_choice
from jaxsemi.frames.arguments import as_names
from jaxsemi.plot.drawing import GUIDE, Axes, Line2D, legend, text

Tables = Mapping[Label, pd.DataFrame]
"""For each series, a table of estimate, lower and upper."""

_MARKERS = "osD^vP"
_MARKER_SIZE = 5
_ROW_SHARE = 0.7
"""The share of a row's height over which its series are spread. The rest keeps the rows apart."""


def _row_labels(tables: Tables) -> list[Label]:
    """The row labels of all the tables, in the order of their first appearance."""
    return list(dict.fromkeys(row for table in tables.values() for row in table.index))


def chosen_terms(tables: Tables, terms: str | Sequence[str] | None) -> Tables:
    """Each table's rows for `terms`, in the order of `terms`."""
    if terms is None:
        return tables
    names = as_names(terms)
    known = _row_labels(tables)
    for name in names:
        check_choice("Each term", name, known)
    return {series: table.reindex(names).dropna(subset="estimate") for series, table in tables.items()}


def forest_heights(tables: Tables) -> list[Float[np.ndarray, " rows"]]:
    """Where `forest` puts the rows of each table."""
    rows = _row_labels(tables)
    places_from_centre = np.arange(len(tables)) - (len(tables) - 1) / 2
    offsets = places_from_centre * _ROW_SHARE / max(len(tables), 2)
    heights = []
    for table, offset in zip(tables.values(), offsets, strict=True):
        positions = np.array([rows.index(row) for row in table.index])
        heights.append(positions + offset)
    return heights


def _bars_within(
    ax: Axes, table: pd.DataFrame, heights: Float[np.ndarray, " rows"], points: Line2D, span: tuple[float, float]
) -> None:
    """A bar that leaves `span` ends in an arrow, and a point without a bar is hollow."""
    left, right = span
    estimate = table["estimate"].to_numpy()
    lower = table["lower"].to_numpy()
    upper = table["upper"].to_numpy()
    style = {"color": points.get_color(), "markersize": _MARKER_SIZE}
    for edge, beyond, arrow in [(left, lower < left, "<"), (right, upper > right, ">")]:
        ax.plot(np.full(beyond.sum(), edge), heights[beyond], arrow, clip_on=False, in_layout=False, **style)
    no_bar = np.isnan(lower) | np.isnan(upper)
    ax.plot(estimate[no_bar], heights[no_bar], points.get_marker(), markerfacecolor="white", **style)
    ax.hlines(heights, lower.clip(left, right), upper.clip(left, right), color=points.get_color())


def style_of(number: int) -> Options:
    """The colour and the marker of a series, by its place among the others."""
    return {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)], "markersize": _MARKER_SIZE}


def forest(
    ax: Axes,
    tables: Tables,
    reference: float,
    xlabel: str,
    span: tuple[float, float] | None = None,
    styles: Mapping[Label, Options] | None = None,
) -> Axes:
    """Draw the series side by side, with a dashed line at `reference`. Bars are cut off at the ends of `span`."""
    handles = {}
    for number, (series, heights) in enumerate(zip(tables, forest_heights(tables), strict=True)):
        table = tables[series]
        style = style_of(number) | {"color": None} if styles is None else styles[series]  # None is the next colour
        (points,) = ax.plot(table["estimate"].to_numpy(), heights, linestyle="none", **style)
        if span is None:
            ax.hlines(heights, table["lower"].to_numpy(), table["upper"].to_numpy(), color=points.get_color())
        else:
            _bars_within(ax, table, heights, points, span)
        handles[series] = points
    rows = _row_labels(tables)
    ax.axvline(reference, **GUIDE)
    ax.set_yticks(range(len(rows)), [text(row) for row in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=xlabel)  # the first row at the top
    legend(ax, handles, above=True)
    return ax
