"""Plots of Monte Carlo studies."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import DataRow, Label, Options
from jaxsemi.errors import check_choice, check_level
from jaxsemi.plot.drawing import GUIDE, Axes, axes, band, forest, legend, text
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.performance import answered, limits
from jaxsemi.study.sample_size import SampleSize
from jaxsemi.study.study import Study

_ZIP_SPACING = 110  # 100 centiles, and a gap


def _tidy(table: pd.DataFrame, parameter: str | None) -> tuple[pd.DataFrame, list[str]]:
    """A study's or a grid's table, and the columns that tell its cells apart."""
    table = table if "estimator" in table else table.reset_index()
    if parameter is not None:
        check_choice("parameter", parameter, table["parameter"].unique())
        table = table[table["parameter"] == parameter]
    return table, [name for name in table.columns[: table.columns.get_loc("estimator")] if table[name].nunique() > 1]


def _cell(row: DataRow, keys: list[str]) -> list[str]:
    return [str(row[key]) if key == "design" else f"{key} = {row[key]}" for key in keys]


def _cell_labels(grid: StudyGrid) -> list[str]:
    """What tells each of the grid's studies from the others."""
    cells = grid.cells
    keys = [name for name in cells if cells[name].nunique() > 1]
    return [", ".join(_cell(row, keys)) for row in cells.to_dict("records")]


def _with_bars(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    value, margin = table[measure], special.ndtri(0.975) * table[f"{measure}_mcse"]
    return pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin})


def _measure(table: pd.DataFrame, measure: str, parameter: str | None) -> dict[Label, pd.DataFrame]:
    """A table for each estimator, with a row for each parameter and cell."""
    table, keys = _tidy(table, parameter)
    cells = [", ".join([*_cell(row, keys), row["parameter"]]) for row in table.to_dict("records")]
    return dict(list(_with_bars(table, measure).set_axis(cells).groupby(table["estimator"].to_numpy(), sort=False)))


def bias(study: Study | StudyGrid, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each estimator's bias, with 95% Monte Carlo bars."""
    return forest(axes(ax), _measure(study.summary(), "bias", parameter), 0, "Bias, with 95% Monte Carlo bars")


def coverage(
    study: Study | StudyGrid, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each estimator's coverage, with 95% Monte Carlo bars."""
    label = f"Coverage of {100 * level:g}% intervals, with 95% Monte Carlo bars"
    return forest(axes(ax), _measure(study.summary(level), "coverage", parameter), level, label)


def efficiency(
    study: Study | StudyGrid, reference: str, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each estimator's efficiency relative to `reference`, with 95% Monte Carlo bars."""
    tables = _measure(study.compare(reference), "relative_efficiency", parameter)
    others = {label: table for label, table in tables.items() if label != reference} or tables
    whose = f" of {next(iter(others))}" if len(others) == 1 else ""
    return forest(axes(ax), others, 1, text(f"Efficiency{whose} relative to {reference}, with 95% Monte Carlo bars"))


def power(
    result: StudyGrid | Study | SampleSize,
    parameter: str | None = None,
    *,
    x: str | None = None,
    null: float = 0,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Power curves with 95% Monte Carlo bands, along the column `x` of a grid or the n of `sample_size`.

    The default `x` is the last number that the grid varies. If it varies none, each cell gets a point with a bar.
    """
    ax = axes(ax)
    if isinstance(result, SampleSize):
        band(ax, _with_bars(result.curve, "rejection"), steps=False).set_marker("o")
        ax.axhline(result.power, **GUIDE)
        ax.axvline(result.n, **GUIDE)
        ax.set(xlabel="n", ylabel="Power", ylim=(0, 1.02))
        return ax
    table, keys = _tidy(result.power(null, alpha), parameter)
    numbers = [key for key in keys if table[key].dtype.kind in "iuf"]
    if x is None and not numbers:
        return forest(ax, _measure(table, "rejection", None), alpha, "Rejection rate, with 95% Monte Carlo bars")
    check_choice("x", x := x or numbers[-1], numbers)
    keys, several, handles = [key for key in keys if key != x], table["parameter"].nunique() > 1, {}
    for _, rows in table.groupby(["estimator", "parameter", *keys], sort=False):
        first = rows.iloc[0]
        label = ", ".join([first["estimator"], *[first["parameter"]] * several, *_cell(first, keys)])
        handles[label] = band(ax, _with_bars(rows.set_index(x), "rejection"), steps=False)
        handles[label].set(marker="o", markersize=4)
    ax.axhline(alpha, **GUIDE)
    ax.set(xlabel=text(x), ylabel="Rejection rate", ylim=(0, 1.02))
    legend(ax, handles)
    return ax


def _zip(ax: Axes, fits: pd.DataFrame, truth: float, level: float, floor: float) -> dict[Label, Any]:
    """One study's intervals, at heights from `floor` to 100 above it."""
    lower, upper = limits(fits, level)
    distance = pd.Series(abs(lower + upper - 2 * truth) / (upper - lower))  # in half-widths
    height = floor + 100 * distance.rank(method="first", pct=True)
    ax.plot([truth, truth], [floor, floor + 100], color="black", linewidth=0.8)
    ax.axhline(floor + 100 * level, **GUIDE | {"zorder": 3})
    return {
        kind: ax.hlines(height[rows], lower[rows], upper[rows], color=colour, linewidth=0.6)
        for kind, rows, colour in [("covers", distance <= 1, "C0"), ("misses", distance > 1, "C3")]
    }


def zip_plot(
    study: Study | StudyGrid,
    estimator: str | None = None,
    parameter: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Every replicate's interval, ranked by how many standard errors it is from the truth.

    The colour should change at the dashed line. The default is the first estimator and parameter. A grid's cells lie
    one below another.
    """
    check_level(level)
    studies = study.studies if isinstance(study, StudyGrid) else [study]
    shown = {k: each.replicates for k, each in enumerate(studies)}
    picked: Options = {"estimator": estimator, "parameter": parameter}
    for column, given in picked.items():
        choices = list(dict.fromkeys(choice for fits in shown.values() for choice in fits[column].unique()))
        picked[column] = choices[0] if given is None else given
        check_choice(column, picked[column], choices)
        shown = {k: rows for k, fits in shown.items() if len(rows := fits[fits[column] == picked[column]])}
    label, name = picked.values()
    if any(name not in studies[k].truth for k in shown):
        raise ValueError(f"The design's truth has no {name!r}, so its intervals cannot be ranked. Choose a parameter.")
    ax = axes(ax)
    floors = _ZIP_SPACING * np.arange(len(shown))[::-1]
    for (k, fits), floor in zip(shown.items(), floors, strict=True):
        handles = _zip(ax, fits[answered(fits)], studies[k].truth[name], level, floor)
    if isinstance(study, StudyGrid) and len(studies) > 1:
        cells = _cell_labels(study)
        ax.set_yticks(floors + 50, [text(cells[k]) for k in shown])
    failed = sum(int((~answered(fits)).sum()) for fits in shown.values())
    note = f" ({failed} failed)" if failed else ""
    ax.set(xlabel=text(f"{name}, by {label}{note}"), ylabel="Centile of |error| / standard error")
    legend(ax, handles, above=True)
    return ax
