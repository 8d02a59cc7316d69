"""What the plots share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # importing jaxsemi must not import matplotlib

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_MARKERS = "osD^vP"
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "handlelength": 1}


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install jaxsemi with its plot extra.") from None
    ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Label) -> str:
    """A user's label, in which a dollar sign is not mathematics."""
    return ", ".join(map(text, label)) if isinstance(label, tuple) else str(label).replace("$", r"\$")


def legend(ax: Axes, handles: Mapping[Label, Any], *, above: bool = False) -> None:
    """`above` suits bars, which can reach every corner of the axes."""
    if len(handles) > 1:
        placement = _ABOVE if above else {}
        ax.legend(list(handles.values()), [text(label) for label in handles], frameon=False, **placement)


def forest_heights(tables: Mapping[Label, pd.DataFrame]) -> list[np.ndarray]:
    """Where `forest` puts the rows of each table."""
    rows = list(dict.fromkeys(row for table in tables.values() for row in table.index))
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * 0.7 / max(len(tables), 2)
    return [
        np.array([rows.index(row) for row in table.index]) + offset
        for table, offset in zip(tables.values(), offsets, strict=True)
    ]


def forest(
    ax: Axes, tables: Mapping[Label, pd.DataFrame], guide: float, label: str, span: tuple[float, float] | None = None
) -> Axes:
    """Points with bars: a line for each row label, and a series for each table of estimate, lower and upper.

    A bar that leaves `span` ends in an arrow.
    """
    rows = list(dict.fromkeys(row for table in tables.values() for row in table.index))
    handles = {}
    for k, ((name, table), heights) in enumerate(zip(tables.items(), forest_heights(tables), strict=True)):
        estimate, lower, upper = (table[column].to_numpy() for column in ("estimate", "lower", "upper"))
        (handles[name],) = ax.plot(estimate, heights, _MARKERS[k % len(_MARKERS)], markersize=5)
        colour = handles[name].get_color()
        if span is not None:
            for end, beyond, arrow in [(span[0], lower < span[0], "<"), (span[1], upper > span[1], ">")]:
                ax.plot(
                    np.full(beyond.sum(), end),
                    heights[beyond],
                    arrow,
                    color=colour,
                    markersize=5,
                    clip_on=False,
                    in_layout=False,
                )
            lower, upper, bare = lower.clip(*span), upper.clip(*span), np.isnan(lower) | np.isnan(upper)
            ax.plot(estimate[bare], heights[bare], handles[name].get_marker(), color=colour, markersize=5, mfc="white")
        ax.hlines(heights, lower, upper, color=colour)
    ax.axvline(guide, **GUIDE)
    ax.set_yticks(range(len(rows)), [text(row) for row in rows])
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    legend(ax, handles, above=True)
    return ax


def band(ax: Axes, table: pd.DataFrame, *, steps: bool) -> Any:
    """A line with a shaded band, from a table of estimate, lower and upper that is indexed by position."""
    table = table.sort_index(kind="stable")
    x, estimate, lower, upper = (
        table.index.to_numpy(),
        *(table[name].to_numpy() for name in ("estimate", "lower", "upper")),
    )
    (line,) = ax.plot(x, estimate, drawstyle="steps-post" if steps else "default")
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=line.get_color(), alpha=0.18, linewidth=0)
    return line
