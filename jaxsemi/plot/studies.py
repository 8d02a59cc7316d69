"""Plots of Monte Carlo studies."""

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import Label, Options
from jaxsemi.errors import check_choice, check_level
from jaxsemi.plot.drawing import GUIDE, PROBABILITY_RANGE, Artist, Axes, axes, band, legend, text
from jaxsemi.plot.forest import Tables, forest, style_of
from jaxsemi.study.grid import StudyGrid, cell_labels, cell_words, varying_columns
from jaxsemi.study.performance import answered, limits
from jaxsemi.study.sample_size import SampleSize
from jaxsemi.study.study import Study

_ZIP_HEIGHT = 100
"""The height of one study in a zip plot, whose heights are centiles."""
_ZIP_SPACING = _ZIP_HEIGHT + 10
"""The distance from one study to the next, with a gap between them."""
_LINE_STYLES = ("-", "--", ":", "-.")


def _studies_of(result: Study | StudyGrid) -> list[Study]:
    return result.studies if isinstance(result, StudyGrid) else [result]


def _styles(result: Study | StudyGrid) -> dict[Label, Options]:
    """Each estimator's colour and marker. They follow from the whole study, so that all its plots agree."""
    labels = [label for study in _studies_of(result) for label in study.replicates["estimator"].unique()]
    return {label: style_of(number) for number, label in enumerate(dict.fromkeys(labels))}


def _rows_for(table: pd.DataFrame, parameter: str | None) -> pd.DataFrame:
    """A study's or a grid's table without an index, and only for `parameter` if that is given."""
    flat = table if "estimator" in table else table.reset_index()
    if parameter is None:
        return flat
    check_choice("parameter", parameter, flat["parameter"].unique())
    return flat[flat["parameter"] == parameter]


def _cell_columns(rows: pd.DataFrame) -> list[str]:
    """The columns that tell a grid's cells apart. They come before `estimator`, where a single study has none."""
    return varying_columns(rows.iloc[:, : rows.columns.get_loc("estimator")])


def _with_bars(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """A measure and its 95% Monte Carlo limits."""
    value = table[measure]
    margin = special.ndtri(0.975) * table[f"{measure}_mcse"]
    return pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin})


def _by_estimator(table: pd.DataFrame, measure: str, parameter: str | None) -> Tables:
    """A measure with its bars for each estimator, with a row for each cell and parameter."""
    rows = _rows_for(table, parameter)
    has_figures = rows.groupby("parameter", observed=True)[measure].transform("count") > 0  # it may have no truth
    rows = rows[has_figures] if has_figures.any() else rows
    columns = _cell_columns(rows)
    # Among several cells, a lone parameter's name would only be repeated.
    parameters = ["parameter"] if not columns or rows["parameter"].nunique() > 1 else []
    records = rows.to_dict("records")
    labels = [", ".join([*cell_words(row, columns), *(row[name] for name in parameters)]) for row in records]
    bars = _with_bars(rows, measure).set_axis(labels)
    estimators = rows["estimator"].to_numpy()
    return {estimator: bars[estimators == estimator] for estimator in dict.fromkeys(estimators)}


def bias(study: Study | StudyGrid, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each estimator's bias, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.summary(), "bias", parameter)
    return forest(axes(ax), tables, 0, "Bias, with 95% Monte Carlo bars", styles=_styles(study))


def coverage(
    study: Study | StudyGrid, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each estimator's coverage, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.summary(level), "coverage", parameter)
    xlabel = f"Coverage of {100 * level:g}% intervals, with 95% Monte Carlo bars"
    return forest(axes(ax), tables, level, xlabel, styles=_styles(study))


def efficiency(
    study: Study | StudyGrid, reference: str, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each estimator's efficiency relative to `reference`, with 95% Monte Carlo bars."""
    tables = _by_estimator(study.compare(reference), "relative_efficiency", parameter)
    others = {label: table for label, table in tables.items() if label != reference}
    shown = others or tables
    whose = f" of {next(iter(shown))}" if len(shown) == 1 else ""  # a single series gets no legend
    xlabel = text(f"Efficiency{whose} relative to {reference},\nwith 95% Monte Carlo bars")
    return forest(axes(ax), shown, 1, xlabel, styles=_styles(study))


def _draw_sample_size(ax: Axes, result: SampleSize) -> None:
    line = band(ax, _with_bars(result.curve, "rejection"), steps=False)
    line.set_marker("o")
    ax.axhline(result.power, **GUIDE)
    ax.axvline(result.n, **GUIDE)
    ax.set(xlabel="n", ylabel="Power", ylim=PROBABILITY_RANGE)


def _draw_power_curves(ax: Axes, rows: pd.DataFrame, x: str, alpha: float, styles: dict[Label, Options]) -> None:
    """A curve along `x` for each estimator, parameter and combination of the grid's other columns.

    An estimator's curves share its colour. They differ in their lines, and past four in their markers too.
    """
    other_columns = [column for column in _cell_columns(rows) if column != x]
    has_several_parameters = rows["parameter"].nunique() > 1
    handles = {}
    kinds: dict[tuple, int] = {}  # a number for each parameter and combination
    for (estimator, *kind), curve in rows.groupby(["estimator", "parameter", *other_columns], sort=False):
        first = curve.iloc[0]
        words = [estimator]
        if has_several_parameters:
            words.append(first["parameter"])
        words += cell_words(first, other_columns)
        line = band(ax, _with_bars(curve.set_index(x), "rejection"), steps=False, colour=styles[estimator]["color"])
        marker, line_style = divmod(kinds.setdefault(tuple(kind), len(kinds)), len(_LINE_STYLES))
        line.set(marker=style_of(marker)["marker"], markersize=4, linestyle=_LINE_STYLES[line_style])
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
        tables = _by_estimator(rows, "rejection", None)
        return forest(ax, tables, alpha, "Rejection rate, with 95% Monte Carlo bars", styles=_styles(result))
    along = x or numeric_columns[-1]
    check_choice("x", along, numeric_columns)
    _draw_power_curves(ax, rows, along, alpha, _styles(result))
    return ax


def _draw_zip(
    ax: Axes, fits: pd.DataFrame, truth: float, level: float, floor: float, colour: str
) -> dict[Label, Artist]:
    """One study's intervals, at heights from `floor` upward."""
    lower, upper = limits(fits, level)
    distance = pd.Series(abs(lower + upper - 2 * truth) / (upper - lower))  # from the centre, in half-widths
    height = floor + _ZIP_HEIGHT * distance.rank(method="first", pct=True)
    ax.plot([truth, truth], [floor, floor + _ZIP_HEIGHT], color="black", linewidth=0.8)
    ax.axhline(floor + _ZIP_HEIGHT * level, **GUIDE | {"zorder": 3})

    def draw(rows: pd.Series, colour: str) -> Artist:
        return ax.hlines(height[rows], lower[rows], upper[rows], color=colour, linewidth=0.6)

    return {"covers": draw(distance <= 1, colour), "misses": draw(distance > 1, "black")}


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
    studies = _studies_of(study)
    all_fits = {cell: each.replicates for cell, each in enumerate(studies)}
    label, estimators_fits = _pick(all_fits, "estimator", estimator)
    name, shown = _pick(estimators_fits, "parameter", parameter)
    if any(name not in studies[cell].truth for cell in shown):
        raise ValueError(f"The design's truth has no {name!r}, so its intervals cannot be ranked. Choose a parameter.")

    ax = axes(ax)
    floors = _ZIP_SPACING * np.arange(len(shown))[::-1]  # the first cell at the top
    colour = _styles(study)[label]["color"]
    failed = 0
    for (cell, fits), floor in zip(shown.items(), floors, strict=True):
        answers = fits[answered(fits)]
        failed += len(fits) - len(answers)
        handles = _draw_zip(ax, answers, studies[cell].truth[name], level, floor, colour)
    if isinstance(study, StudyGrid) and len(studies) > 1:
        labels = cell_labels(study)
        ax.set_yticks(floors + _ZIP_HEIGHT // 2, [text(labels[cell]) for cell in shown])
    note = f" ({failed} failed)" if failed else ""
    ax.set(xlabel=text(f"{name}, by {label}{note}"), ylabel="Centile of |error| / standard error")
    legend(ax, handles, above=True)
    return ax
