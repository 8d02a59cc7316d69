"""Numbers at risk, written under the axes of a plot of curves."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsemi.aliases import Label, Options
from jaxsemi.plot.drawing import Axes, text

_WIDEST = 26  # characters
_KEY, _GAP = 2.2, 0.6  # in font sizes


def wrapped(label: Label) -> str:
    """A user's label on as many lines as it needs."""
    plain = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text(textwrap.fill(plain, _WIDEST))


def draw_risk_table(ax: Axes, counts: pd.DataFrame, keys: Mapping[Label, Options], named: bool) -> float:
    """Write a row for each column of `counts`, after its line from `keys` if it has one. Returns the inches used.

    Places are in points from the axes, so the rows keep their spacing at any size of figure.
    """
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    size = ax.xaxis.get_ticklabels()[0].get_fontsize() * 0.9

    def write(words: str, x: float, across: Any, offset: tuple[float, float], **style: Any) -> None:
        place = {"xycoords": (across, "axes fraction"), "textcoords": "offset points", "annotation_clip": False}
        ax.annotate(words, (x, 0), offset, fontsize=size, va="center", **place, **style)

    # Clear of the first count, which is centred on the left edge.
    edge, depth = -(0.32 * len(f"{counts.iloc[0].max():,}") + 1) * size, 5.2 * size
    write("Number at risk", 0, "axes fraction", (0, -depth), ha="left", fontweight="bold")
    depth += 0.8 * size
    for group, column in counts.items():
        label = wrapped(group) if named else ""
        height = size * (1.3 * (label.count("\n") + 1) + 0.3)
        y, depth = -depth - height / 2, depth + height
        for time, count in column.items():
            write(f"{count:,}", time, "data", (0, y), ha="center")
        write(label, 0, "axes fraction", (edge - (_KEY + _GAP) * size * (group in keys), y), ha="right")
        if group in keys:
            inches = ax.figure.dpi_scale_trans
            corner = inches + ScaledTranslation(0, 0, ax.transAxes)
            ends = [(edge - _KEY * size) / 72, edge / 72]
            ax.figure.add_artist(Line2D(ends, [y / 72] * 2, transform=corner, **keys[group]))
    return (depth - 3.5 * size) / 72
