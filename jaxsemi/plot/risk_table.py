"""Numbers at risk, written under the axes of a plot of curves.

Places are in points from the axes' lower left corner, so the rows keep their spacing at any size of figure.
"""

import textwrap
from collections.abc import Mapping

import pandas as pd

from jaxsemi.aliases import Label, Options
from jaxsemi.plot.drawing import Axes, text

_LABEL_WIDTH = 26
"""In characters. A longer label is wrapped, so that it does not squeeze the axes."""
_POINTS_PER_INCH = 72
_FONT_SCALE = 0.9
"""The table's font size over that of the ticks' labels."""

# The layout, in units of the table's font size.
_AXIS_DEPTH = 3.5  # what the ticks and the axis's label take without a table
_HEADING_DEPTH = 5.2
_HEADING_GAP = 0.8  # from the middle of the heading to the first row
_LINE_HEIGHT = 1.3
_ROW_GAP = 0.3
_HALF_DIGIT = 0.32
_KEY_LENGTH = 2.2  # of the sample of a curve's line
_KEY_GAP = 0.6  # between that and the row's label


def wrapped(label: Label) -> str:
    """A user's label on as many lines as it needs."""
    plain = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return text(textwrap.fill(plain, _LABEL_WIDTH))


def _draw_key(ax: Axes, left: float, right: float, y: float, style: Options) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    inches_from_corner = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, ax.transAxes)
    ends = [left / _POINTS_PER_INCH, right / _POINTS_PER_INCH]
    ax.figure.add_artist(Line2D(ends, [y / _POINTS_PER_INCH] * 2, transform=inches_from_corner, **style))


def draw_risk_table(ax: Axes, counts: pd.DataFrame, key_styles: Mapping[Label, Options], labelled: bool) -> float:
    """Write a row for each column of `counts`, and return the inches that this adds below the axes.

    A row begins with its group's name if `labelled`, and with a sample of its line if `key_styles` has one.
    """
    font_size = ax.xaxis.get_ticklabels()[0].get_fontsize() * _FONT_SCALE

    def write(words: str, offset: tuple[float, float], time: float | None = None, **style: str) -> None:
        """Write at an offset, in points, from `time` on the time axis; or from the axis's left end."""
        ax.annotate(
            words,
            xy=(0 if time is None else time, 0),
            xycoords=("axes fraction" if time is None else "data", "axes fraction"),
            xytext=offset,
            textcoords="offset points",
            annotation_clip=False,
            fontsize=font_size,
            va="center",
            **style,
        )

    # Keys and labels end clear of the first count, which is centred on the axes' left edge.
    first_count = f"{counts.iloc[0].max():,}"
    margin_end = -(_HALF_DIGIT * len(first_count) + 1) * font_size

    depth = _HEADING_DEPTH * font_size
    write("Number at risk", (0, -depth), ha="left", fontweight="bold")
    depth += _HEADING_GAP * font_size
    for group, column in counts.items():
        label = wrapped(group) if labelled else ""
        line_count = label.count("\n") + 1
        height = font_size * (_LINE_HEIGHT * line_count + _ROW_GAP)
        y = -depth - height / 2
        for time, count in column.items():
            write(f"{count:,}", (0, y), time, ha="center")
        label_end = margin_end
        if group in key_styles:
            _draw_key(ax, margin_end - _KEY_LENGTH * font_size, margin_end, y, key_styles[group])
            label_end -= (_KEY_LENGTH + _KEY_GAP) * font_size
        write(label, (label_end, y), ha="right")
        depth += height
    return (depth - _AXIS_DEPTH * font_size) / _POINTS_PER_INCH
