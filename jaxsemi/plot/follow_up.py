"""Survival by group and incidence by cause, with censoring marks and numbers at risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Label, Options
from jaxsemi.errors import check_choice
from jaxsemi.extend import CurveFit
from jaxsemi.frames.arguments import as_labels, read_grid
from jaxsemi.plot.drawing import Axes, axes, text
from jaxsemi.plot.risk_table import draw_risk_table, wrapped

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_DASHES = ["-", "--", ":", "-."]
_MARKERS = "os^Dv"
_MOST_BANDS, _MOST_INSIDE, _SHORT_LABEL = 4, 4, 20
_MOST_MARKS = 150  # on one curve; more would merge into a bar


def _style(number: int) -> Options:
    dashes, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[dashes % len(_DASHES)], "linewidth": 1.5}


def _draw(ax: Axes, table: pd.DataFrame, style: Options, band: bool, marks: bool) -> Any:
    x, y, colour = table.index.to_numpy(), table["estimate"].to_numpy(), style["color"]
    (line,) = ax.plot(x, y, drawstyle="steps-post", **style)
    if band:
        ax.fill_between(x, table["lower"], table["upper"], step="post", color=colour, alpha=0.14, linewidth=0)
    if marks:
        rows = np.flatnonzero(table["censored"])
        if len(rows) > _MOST_MARKS:
            rows = rows[np.unique(np.round((x[rows] - x[0]) / np.ptp(x) * _MOST_MARKS), return_index=True)[1]]
        ax.plot(x[rows], y[rows], "|", color=colour, markersize=7, markeredgewidth=0.9)
    return line


def _legend(ax: Axes, handles: Mapping[Label, Any], own_figure: bool) -> None:
    """Inside the axes if it is small, and otherwise beside them."""
    labels = [wrapped(label) for label in handles]
    if _is_small(handles):
        ax.legend(list(handles.values()), labels, frameon=False)
        return
    lines = sum(label.count("\n") + 1.4 for label in labels)
    columns = int(np.ceil(lines / 26))
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": columns, "fontsize": "small"}
    ax.legend(list(handles.values()), labels, frameon=False, **place)
    if own_figure:
        ax.figure.set_figwidth(ax.figure.get_figwidth() + 1.8 * columns)


def _is_small(labels: Any) -> bool:
    return len(labels) <= _MOST_INSIDE and all(len(text(label)) <= _SHORT_LABEL for label in labels)


def _finish(
    ax: Axes, fit: Any, tables: Mapping[Label, pd.DataFrame], at_risk: Any, keys: Mapping[Label, Any], own_figure: bool
) -> None:
    """The time axis, and the table under its ticks."""
    start, end = min(t.index[0] for t in tables.values()), max(t.index[-1] for t in tables.values())
    ticks = None if at_risk is None or isinstance(at_risk, bool | np.bool_) else np.sort(read_grid(at_risk, "at_risk"))
    if ticks is not None:
        start, end = min(start, ticks[0]), max(end, ticks[-1])
        ax.set_xticks(ticks)
    ax.set(xlim=(start, end + 0.02 * (end - start or 1)), xlabel=text(fit.params.index.names[0]))
    if ticks is None and at_risk:
        ticks = np.array([tick for tick in ax.get_xticks() if start <= tick <= ax.get_xlim()[1]])
        ax.set_xticks(ticks)
    if ticks is not None:
        counts = fit.at_risk(ticks)
        inches = draw_risk_table(ax, pd.DataFrame(counts), keys, named=counts.ndim > 1)
        if own_figure:
            widest = max(len(line) for label in pd.DataFrame(counts) for line in wrapped(label).split("\n"))
            width, height = ax.figure.get_size_inches()
            ax.figure.set_size_inches(width + 0.06 * max(widest - 8, 0), 0.85 * height + inches)


def survival(
    fit: Any,
    *,
    at_risk: Any = True,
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
    tables, own_figure, ax = fit.steps(level), ax is None, axes(ax)
    band = len(tables) <= _MOST_BANDS if bands is None else bands
    styles = {group: _style(number) for number, group in enumerate(tables)}
    handles = {group: _draw(ax, table, styles[group], band, marks) for group, table in tables.items()}
    ax.set(ylim=(0, 1.02), ylabel="Survival")
    _finish(ax, fit, tables, at_risk, styles if len(tables) > 1 else {}, own_figure)
    # The table names the lines too, and has room for many.
    if len(tables) > 1 and (_is_small(handles) or at_risk is None or at_risk is False):
        _legend(ax, handles, own_figure)
    return ax


def _model_curves(model: Any) -> dict[Label, pd.Series]:
    curves = {}
    for name, fit in (model if isinstance(model, Mapping) else {"model": model}).items():
        if not isinstance(fit, CurveFit):
            raise TypeError("model needs curves, such as fit.cumulative_incidence(covariates), or a dict of them.")
        table = fit.wide(fit.params) if fit.params.index.nlevels > 1 else fit.params.to_frame()
        for curve, values in table.sort_index().items():
            curves[name if table.shape[1] == 1 else (name, curve)] = values
    return curves


def incidence(
    fit: Any,
    causes: Any = None,
    *,
    model: CurveFit | Mapping[Label, CurveFit] | None = None,
    at_risk: Any = True,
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
    shown, fitted = as_labels(causes) or fit.causes.tolist(), {} if model is None else _model_curves(model)
    for cause in shown:
        check_choice("Each cause", cause, fit.causes)
    tables = {key: table for key, table in fit.steps(level).items() if key[1] in shown}
    groups, own_figure, ax = list(dict.fromkeys(group for group, _ in tables)), ax is None, axes(ax)
    band, handles = len(tables) <= _MOST_BANDS if bands is None else bands, {}
    keyed = len(groups) > 1 and (len(shown) == 1 or (len(groups) <= len(_COLOURS) and len(shown) <= len(_DASHES)))
    for number, ((group, cause), table) in enumerate(tables.items()):
        style, name = _style(number), cause if isinstance(cause, str) else f"{fit.causes.name} {cause}"
        if keyed and len(shown) > 1:
            style = _style(groups.index(group)) | {"linestyle": _DASHES[shown.index(cause)]}
        handles[(group, name) if len(groups) > 1 else name] = _draw(ax, table, style, band, marks)
    colours = {str(group): _style(k)["color"] for k, group in enumerate(groups) if keyed}
    for number, (name, values) in enumerate(fitted.items()):
        named = [part for part in (name if isinstance(name, tuple) else [name]) if isinstance(part, str)]
        colour = next((colours[part] for part in named if part in colours), "black")
        dots = {
            "marker": _MARKERS[number % len(_MARKERS)],
            "markersize": 4,
            "markerfacecolor": "white",
            "markevery": max(len(values) // 12, 1),
        }
        (handles[name],) = ax.plot(values.index.to_numpy(), values.to_numpy(), color=colour, linewidth=0.8, **dots)
    ax.set(ylim=(0, min(ax.get_ylim()[1], 1.02)), ylabel="Cumulative incidence")
    _finish(ax, fit, tables, at_risk, {group: _style(k) for k, group in enumerate(groups) if keyed}, own_figure)
    _legend(ax, handles, own_figure)
    return ax
