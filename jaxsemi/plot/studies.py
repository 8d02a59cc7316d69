"""Plots of Monte Carlo studies."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import Label
from jaxsemi.errors import check_choice, check_level
from jaxsemi.plot.drawing import GUIDE, PROBABILITY_RANGE, Artist, Axes, axes, band, legend, text
from jaxsemi.plot.forest import Tables, forest
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.performance import answered, limits
from jaxsemi.study.sample_size import SampleSize
from jaxsemi.study.study import Study

_ZIP_HEIGHT = 100
"""The height of one study in a zip plot, whose heights are centiles."""
_ZIP_SPACING = _ZIP_HEIGHT + 10
"""The distance from one study to the next, with a gap between them."""


def _rows_for(table: pd.DataFrame, parameter: str | None) -> pd.DataFrame:
    """A study's or a grid's table without an index, and only for `parameter` if that is given."""
    flat = table if "estimator" in table else table.reset_index()
    if parameter is None:
        return flat
    check_choice("parameter", parameter, flat["parameter"].unique())
    return flat[flat["parameter"] == parameter]


def _varying_columns(table: pd.DataFrame) -> list[str]:
    return [column for column in table if table[column].nunique() > 1]


def _cell_columns(rows: pd.DataFrame) -> list[str]:
    """The columns that tell a grid's cells apart. They come before `estimator`, where a single study has none."""
    return _varying_columns(rows.iloc[:, : rows.columns.get_loc("estimator")])


def _cell_words(row: Mapping[str, object], columns: list[str]) -> list[str]:
    return [str(row[column]) if column == "design" else f"{column} = {row[column]}" for column in columns]


def _cell_labels(grid: StudyGrid) -> list[str]:
    """What tells each of the grid's studies from the others."""
    cells = grid.cells
    columns = _varying_columns(cells)
    return [", ".join(_cell_words(row, columns)) for row in cells.to_dict("records")]


def _with_bars(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """A measure and its 95% Monte Carlo limits."""
    value = table[measure]
    margin = special.ndtri(0.975) * table[f"{measure}_mcse"]
    return pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin})


def _by_estimator(table: pd.DataFrame, measure: str, parameter: str | None) -> Tables:
    """A measure with its bars for each estimator, with a row for each cell and parameter."""
    rows = _rows_for(table, parameter)
    columns = _cell_columns(rows)
    labels = [", ".join([*_cell_words(row, columns), row["parameter"]]) for row in rows.to_dict("records")]
    bars = _with_bars(rows, measure).set_axis(labels)
    estimators = rows["estimator"].to_numpy()
    return {estimator: bars[estimators == estimator] for estimator in dict.fromkeys(estimators)}


def bias(study: Study | StudyGrid, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each estimator's bias, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.summary(), "bias", parameter)
    return forest(axes(ax), tables, 0, "Bias, with 95% Monte Carlo bars")


def coverage(
    study: Study | StudyGrid, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each estimator's coverage, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.summary(level), "coverage", parameter)
    return forest(axes(ax), tables, level, f"Coverage of {100 * level:g}% intervals, with 95% Monte Carlo bars")


def efficiency(
    study: Study | StudyGrid, reference: str, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each estimator's efficiency relative to `reference`, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.compare(reference), "relative_efficiency", parameter)
    others = {label: table for label, table in tables.items() if label != reference}
    shown = others or tables
    whose = f" of {next(iter(shown))}" if len(shown) == 1 else ""  # a single series gets no legend
    return forest(axes(ax), shown, 1, text(f"Efficiency{whose} relative to {reference}, with 95% Monte Carlo bars"))


def _draw_sample_size(ax: Axes, result: SampleSize) -> None:
    line = band(ax, _with_bars(result.curve, "rejection"), steps=False)
    line.set_marker("o")
    ax.axhline(result.power, **GUIDE)
    ax.axvline(result.n, **GUIDE)
    ax.set(xlabel="n", ylabel="Power", ylim=PROBABILITY_RANGE)


def _draw_power_curves(ax: Axes, rows: pd.DataFrame, x: str, alpha: float) -> None:
    """A curve along `x` for each estimator, parameter and combination of the grid's other columns."""
    other_columns = [column for column in _cell_columns(rows) if column != x]
    has_several_parameters = rows["parameter"].nunique() > 1
    handles = {}
    for _, curve in rows.groupby(["estimator", "parameter", *other_columns], sort=False):
        first = curve.iloc[0]
        words = [first["estimator"]]
        if has_several_parameters:
            words.append(first["parameter"])
        words += _cell_words(first, other_columns)
        line = band(ax, _with_bars(curve.set_index(x), "rejection"), steps=False)
        line.set(marker="o", markersize=4)
        handles[", ".join(words)] = line
    ax.axhline(alpha, **GUIDE)
    ax.set(xlabel=text(x), ylabel="Rejection rate", ylim=PROBABILITY_RANGE)
    legend(ax, handles)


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
        _draw_sample_size(ax, result)
        return ax
    rows = _rows_for(result.power(null, alpha), parameter)
    numeric_columns = [column for column in _cell_columns(rows) if rows[column].dtype.kind in "iuf"]
    if x is None and not numeric_columns:
        return forest(ax, _by_estimator(rows, "rejection", None), alpha, "Rejection rate, with 95% Monte Carlo bars")
    along = x or numeric_columns[-1]
    check_choice("x", along, numeric_columns)
    _draw_power_curves(ax, rows, along, alpha)
    return ax


def _draw_zip(ax: Axes, fits: pd.DataFrame, truth: float, level: float, floor: float) -> dict[Label, Artist]:
    """One study's intervals, at heights from `floor` upward."""
    lower, upper = limits(fits, level)
    distance = pd.Series(abs(lower + upper - 2 * truth) / (upper - lower))  # from the centre, in half-widths
    height = floor + _ZIP_HEIGHT * distance.rank(method="first", pct=True)
    ax.plot([truth, truth], [floor, floor + _ZIP_HEIGHT], color="black", linewidth=0.8)
    ax.axhline(floor + _ZIP_HEIGHT * level, **GUIDE | {"zorder": 3})

    def draw(rows: pd.Series, colour: str) -> Artist:
        return ax.hlines(height[rows], lower[rows], upper[rows], color=colour, linewidth=0.6)

    return {"covers": draw(distance <= 1, "C0"), "misses": draw(distance > 1, "C3")}


def _pick(fits_by_cell: dict[int, pd.DataFrame], column: str, given: str | None) -> tuple[str, dict[int, pd.DataFrame]]:
    """A value of `column`, by default the first; and its rows in each cell that has any."""
    choices = list(dict.fromkeys(choice for fits in fits_by_cell.values() for choice in fits[column].unique()))
    picked = choices[0] if given is None else given
    check_choice(column, picked, choices)
    rows_by_cell = {cell: fits[fits[column] == picked] for cell, fits in fits_by_cell.items()}
    return picked, {cell: rows for cell, rows in rows_by_cell.items() if not rows.empty}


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
    all_fits = {cell: each.replicates for cell, each in enumerate(studies)}
    label, estimators_fits = _pick(all_fits, "estimator", estimator)
    name, shown = _pick(estimators_fits, "parameter", parameter)
    if any(name not in studies[cell].truth for cell in shown):
        raise ValueError(f"The design's truth has no {name!r}, so its intervals cannot be ranked. Choose a parameter.")

    ax = axes(ax)
    floors = _ZIP_SPACING * np.arange(len(shown))[::-1]  # the first cell at the top
    failed = 0
    for (cell, fits), floor in zip(shown.items(), floors, strict=True):
        answers = fits[answered(fits)]
        failed += len(fits) - len(answers)
        handles = _draw_zip(ax, answers, studies[cell].truth[name], level, floor)
    if isinstance(study, StudyGrid) and len(studies) > 1:
        cell_labels = _cell_labels(study)
        ax.set_yticks(floors + _ZIP_HEIGHT // 2, [text(cell_labels[cell]) for cell in shown])
    note = f" ({failed} failed)" if failed else ""
    ax.set(xlabel=text(f"{name}, by {label}{note}"), ylabel="Centile of |error| / standard error")
    legend(ax, handles, above=True)
    return ax
