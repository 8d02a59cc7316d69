"""Survival by group and incidence by cause, with censoring marks and numbers at risk."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label, Numbers, Options
from jaxsemi.errors import check_choice
from jaxsemi.extend import CurveFit
from jaxsemi.frames.arguments import as_labels, read_grid
from jaxsemi.plot.drawing import PROBABILITY_RANGE, Artist, Axes, Line2D, axes, text
from jaxsemi.plot.extent import over_follow_up
from jaxsemi.plot.protocols import FollowUpFit, IncidenceFit
from jaxsemi.plot.risk_table import draw_risk_table, wrapped

_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
"""Okabe and Ito's palette, whose colours stay distinct for colour-blind readers."""
_DASHES = ["-", "--", ":", "-."]
_MARKERS = "os^Dv"
_MOST_BANDS = 4
"""With more curves than this, no bands are drawn by default. They would overlap too much to be read."""
_MOST_MARKS = 150
"""About the most censoring marks on one curve. More would merge into a bar."""
_MARKERS_PER_MODEL = 12
"""Enough to tell a model's curve from the others, without hiding the data's."""
_TIME_MARGIN = 0.02
"""Space on the right, as a share of the time axis, so that a last step is clear of the edge."""

# A legend with more entries or longer labels would cover the curves, so it goes beside the axes.
_MOST_INSIDE = 4
_LONGEST_INSIDE = 20  # characters
# The layout of a legend beside the axes.
_LINES_PER_ENTRY = 1.4  # a line of text, and the space after it
_LINES_PER_COLUMN = 26
_COLUMN_INCHES = 1.8

# How a new figure is resized for the numbers at risk.
_HEIGHT_KEPT = 0.85  # the share of its height that it keeps, to which the table's height is added
_CHARACTERS_THAT_FIT = 8  # in the usual left margin
_CHARACTER_INCHES = 0.06


def _style(number: int) -> Options:
    """Colours change first, and dashes once those run out."""
    dashes, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[dashes % len(_DASHES)], "linewidth": 1.5}


def _marked_rows(table: pd.DataFrame) -> np.ndarray:
    """The rows that get a censoring mark. If they are many, only the first in each short stretch of time."""
    rows = np.flatnonzero(table["censored"])
    if len(rows) <= _MOST_MARKS:
        return rows
    times = table.index.to_numpy()
    stretch = np.round((times[rows] - times[0]) / np.ptp(times) * _MOST_MARKS)
    _, first_in_stretch = np.unique(stretch, return_index=True)
    return rows[first_in_stretch]


def _draw_steps(ax: Axes, table: pd.DataFrame, style: Options, band: bool, marks: bool) -> Line2D:
    times = table.index.to_numpy()
    estimate = table["estimate"].to_numpy()
    colour = style["color"]
    (line,) = ax.plot(times, estimate, drawstyle="steps-post", **style)
    if band:
        ax.fill_between(times, table["lower"], table["upper"], step="post", color=colour, alpha=0.14, linewidth=0)
    if marks:
        rows = _marked_rows(table)
        ax.plot(times[rows], estimate[rows], "|", color=colour, markersize=7, markeredgewidth=0.9)
    return line


def _shows_bands(bands: bool | None, curve_count: int) -> bool:
    return curve_count <= _MOST_BANDS if bands is None else bands


def _fits_inside(labels: Collection[Label]) -> bool:
    return len(labels) <= _MOST_INSIDE and all(len(text(label)) <= _LONGEST_INSIDE for label in labels)


def _legend(ax: Axes, handles: Mapping[Label, Artist], own_figure: bool) -> None:
    """Draw the legend inside the axes if it is small, and otherwise beside them."""
    labels = [wrapped(label) for label in handles]
    if _fits_inside(handles):
        ax.legend(list(handles.values()), labels, frameon=False)
        return
    lines = sum(label.count("\n") + _LINES_PER_ENTRY for label in labels)
    columns = int(np.ceil(lines / _LINES_PER_COLUMN))
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": columns, "fontsize": "small"}
    ax.legend(list(handles.values()), labels, frameon=False, **beside)
    if own_figure:
        ax.figure.set_figwidth(ax.figure.get_figwidth() + _COLUMN_INCHES * columns)


def _set_time_axis(
    ax: Axes, fit: FollowUpFit, tables: Collection[pd.DataFrame], at_risk: bool | Numbers
) -> Float[np.ndarray, " k"] | None:
    """Returns the ticks under which to write the numbers at risk, or None if there are to be none."""
    start = min(table.index[0] for table in tables)
    end = max(table.index[-1] for table in tables)
    ticks = None
    gives_times = at_risk is not None and not isinstance(at_risk, bool | np.bool_)
    if gives_times:
        ticks = np.sort(read_grid(at_risk, "at_risk"))
        start = min(start, ticks[0])
        end = max(end, ticks[-1])
        ax.set_xticks(ticks)
    length = (end - start) or 1
    right_edge = end + _TIME_MARGIN * length
    ax.set(xlim=(start, right_edge), xlabel=text(fit.params.index.names[0]))
    if not gives_times and at_risk:
        ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= right_edge])
        ax.set_xticks(ticks)  # fixed, so that they stay above their counts when the figure is resized
    return ticks


def _add_risk_table(
    ax: Axes, counts: pd.Series | pd.DataFrame, key_styles: Mapping[Label, Options], own_figure: bool
) -> None:
    by_group = pd.DataFrame(counts)
    table_inches = draw_risk_table(ax, by_group, key_styles, labelled=counts.ndim > 1)
    if own_figure:
        longest_line = max(len(line) for group in by_group for line in wrapped(group).split("\n"))
        label_inches = _CHARACTER_INCHES * max(longest_line - _CHARACTERS_THAT_FIT, 0)
        width, height = ax.figure.get_size_inches()
        ax.figure.set_size_inches(width + label_inches, _HEIGHT_KEPT * height + table_inches)


def survival(
    fit: FollowUpFit,
    *,
    at_risk: bool | Numbers = True,
    bands: bool | None = None,
    marks: bool = True,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The curves of a `kaplan_meier` fit, each over its group's whole follow-up.

    Args:
        at_risk: whether to write the numbers at risk under the axis; or the times at which to write them.
        bands: whether to shade pointwise limits. The default is to do so for up to four curves.
        marks: whether to mark censored times.
    """
    if not hasattr(fit, "logrank_test"):
        raise TypeError("survival needs the result of kaplan_meier. For other curves, use incidence or curves.")
    tables = fit.steps(level)
    has_groups = len(tables) > 1
    band = _shows_bands(bands, len(tables))
    styles = {group: _style(number) for number, group in enumerate(tables)}

    own_figure = ax is None
    ax = axes(ax)
    handles = {group: _draw_steps(ax, table, styles[group], band, marks) for group, table in tables.items()}
    ax.set(ylim=PROBABILITY_RANGE, ylabel="Survival")
    ticks = _set_time_axis(ax, fit, tables.values(), at_risk)
    if ticks is not None:
        _add_risk_table(ax, fit.at_risk(ticks), styles if has_groups else {}, own_figure)
    # The table names the lines too, and has room for many.
    if has_groups and (_fits_inside(handles) or ticks is None):
        _legend(ax, handles, own_figure)
    return ax


def _model_curves(model: CurveFit | Mapping[Label, CurveFit] | None) -> dict[Label, pd.Series]:
    """The curves in the argument `model`, by their labels in the legend."""
    if model is None:
        return {}
    fits = model if isinstance(model, Mapping) else {"model": model}
    curves = {}
    for name, fit in fits.items():
        if not isinstance(fit, CurveFit):
            raise TypeError("model needs curves, such as fit.cumulative_incidence(covariates), or a dict of them.")
        tables = over_follow_up(fit, fit.params.to_frame("estimate"))
        for curve, table in tables.items():
            label = name if len(tables) == 1 else (name, curve)
            curves[label] = table["estimate"]
    return curves


def _model_colour(label: Label, group_styles: Mapping[Label, Options]) -> str:
    """The colour of the group that the label names, or else black."""
    colours = {str(group): style["color"] for group, style in group_styles.items()}
    parts = label if isinstance(label, tuple) else (label,)
    for part in parts:
        if isinstance(part, str) and part in colours:
            return colours[part]
    return "black"


def _draw_model(ax: Axes, curve: pd.Series, colour: str, marker: str) -> Line2D:
    (line,) = ax.plot(
        curve.index.to_numpy(),
        curve.to_numpy(),
        color=colour,
        linewidth=0.8,
        marker=marker,
        markersize=4,
        markerfacecolor="white",
        markevery=max(len(curve) // _MARKERS_PER_MODEL, 1),
    )
    return line


def _group_styles(groups: list[Label], cause_count: int) -> dict[Label, Options]:
    """A style for each group, or none if there is one group or the styles do not suffice.

    With several causes the dashes show the cause, which leaves only colours for the groups.
    """
    styles_suffice = cause_count == 1 or (len(groups) <= len(_COLOURS) and cause_count <= len(_DASHES))
    if len(groups) > 1 and styles_suffice:
        return {group: _style(number) for number, group in enumerate(groups)}
    return {}


def incidence(
    fit: IncidenceFit,
    causes: Label | list[Label] = None,
    *,
    model: CurveFit | Mapping[Label, CurveFit] | None = None,
    at_risk: bool | Numbers = True,
    bands: bool | None = None,
    marks: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The curves of an `aalen_johansen` fit. With groups, colour shows the group and dashes the cause.

    Args:
        causes: the cause, or list of causes, to draw. The default is all.
        model: a model's incidence, or a dict of them, to lay over the data's as thin lines with open markers. A
            curve that is named after a group takes its colour.

    The other arguments are those of `survival`.
    """
    if not hasattr(fit, "incidence_se"):
        raise TypeError("incidence needs the result of aalen_johansen. Pass a model's curves as model.")
    shown = as_labels(causes) or fit.causes.tolist()
    model_curves = _model_curves(model)
    for cause in shown:
        check_choice("Each cause", cause, fit.causes)
    tables = {(group, cause): table for (group, cause), table in fit.steps(level).items() if cause in shown}
    groups = list(dict.fromkeys(group for group, _ in tables))
    group_styles = _group_styles(groups, len(shown))
    band = _shows_bands(bands, len(tables))

    own_figure = ax is None
    ax = axes(ax)
    handles: dict[Label, Line2D] = {}
    for number, (group, cause) in enumerate(tables):
        if group_styles and len(shown) > 1:
            style = group_styles[group] | {"linestyle": _DASHES[shown.index(cause)]}
        else:
            style = _style(number)
        cause_name = cause if isinstance(cause, str) else f"{fit.causes.name} {cause}"
        label = (group, cause_name) if len(groups) > 1 else cause_name
        handles[label] = _draw_steps(ax, tables[group, cause], style, band, marks)
    for number, (name, curve) in enumerate(model_curves.items()):
        marker = _MARKERS[number % len(_MARKERS)]
        handles[name] = _draw_model(ax, curve, _model_colour(name, group_styles), marker)

    bottom, highest = PROBABILITY_RANGE
    _, needed = ax.get_ylim()
    ax.set(ylim=(bottom, min(needed, highest)), ylabel="Cumulative incidence")
    ticks = _set_time_axis(ax, fit, tables.values(), at_risk)
    if ticks is not None:
        _add_risk_table(ax, fit.at_risk(ticks), group_styles, own_figure)
    _legend(ax, handles, own_figure)
    return ax
