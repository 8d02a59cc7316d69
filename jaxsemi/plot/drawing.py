"""What the plots share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from jaxsemi.aliases import Label, Options

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
else:
    Artist = Axes = Line2D = Any  # importing jaxsemi must not import matplotlib

GUIDE: Options = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
"""The style of a reference line."""
PROBABILITY_RANGE = (0, 1.02)
"""The limits of an axis of probabilities. The excess keeps a line at 1 clear of the edge."""
_LEGEND_ABOVE: Options = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 4, "handlelength": 1}

_Fit = TypeVar("_Fit")


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib. Install jaxsemi with its plot extra.") from None
    _, new_axes = pyplot.subplots(layout="constrained")
    new_axes.spines[["top", "right"]].set_visible(False)
    return new_axes


def by_name(fits: _Fit | Mapping[Label, _Fit]) -> Mapping[Label, _Fit]:
    """A single fit gets the empty name."""
    return fits if isinstance(fits, Mapping) else {"": fits}


def require_estimates(params: pd.Series) -> None:
    if params.empty:
        raise ValueError("This model has no terms, so it has no coefficients to draw.")


def text(label: Label) -> str:
    """A user's label, in which a dollar sign is not mathematics."""
    if isinstance(label, tuple):
        return ", ".join(map(text, label))
    return str(label).replace("$", r"\$")


def legend(ax: Axes, handles: Mapping[Label, Artist], *, above: bool = False) -> None:
    """Only if there are several series. `above` suits bars, which can reach every corner of the axes."""
    if len(handles) > 1:
        placement = _LEGEND_ABOVE if above else {}
        ax.legend(list(handles.values()), [text(label) for label in handles], frameon=False, **placement)


def band(ax: Axes, table: pd.DataFrame, *, steps: bool, colour: str | None = None) -> Line2D:
    """A line with a shaded band, from a table of estimate, lower and upper whose index runs along the x axis."""
    in_order = table.sort_index(kind="stable")
    x = in_order.index.to_numpy()
    lower = in_order["lower"].to_numpy()
    upper = in_order["upper"].to_numpy()
    (line,) = ax.plot(x, in_order["estimate"].to_numpy(), color=colour, drawstyle="steps-post" if steps else "default")
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=line.get_color(), alpha=0.18, linewidth=0)
    if len(in_order) == 1:  # neither a line nor a band would show
        line.set_marker("o")
        ax.vlines(x, lower, upper, color=line.get_color())
    return line
