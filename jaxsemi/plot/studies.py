"""Plots of Monte Carlo studies."""

from typing import Any

import pandas as pd
from scipy import special

from jaxsemi.errors import check_choice, check_level
from jaxsemi.plot.drawing import GUIDE, Axes, axes, forest, legend, text
from jaxsemi.study.grid import StudyGrid
from jaxsemi.study.study import Study


def _measure(study: Study | StudyGrid, measure: str, parameter: str | None, level: float) -> dict[Any, pd.DataFrame]:
    """A table for each estimator, with a row for each parameter and cell."""
    table = study.summary(level)
    table = table.reset_index() if isinstance(study, Study) else table
    if parameter is not None:
        check_choice("parameter", parameter, table["parameter"].unique())
        table = table[table["parameter"] == parameter]
    keys = [name for name in table.columns[: table.columns.get_loc("estimator")] if table[name].nunique() > 1]
    cells = [
        ", ".join([*(str(row[key]) if key == "design" else f"{key} = {row[key]}" for key in keys), row["parameter"]])
        for row in table.to_dict("records")
    ]
    value, margin = table[measure], special.ndtri(0.975) * table[f"{measure}_mcse"]
    limits = pd.DataFrame({"estimate": value, "lower": value - margin, "upper": value + margin}).set_axis(cells)
    return dict(list(limits.groupby(table["estimator"].to_numpy(), sort=False)))


def bias(study: Study | StudyGrid, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each estimator's bias, with 95% Monte Carlo bars."""
    return forest(axes(ax), _measure(study, "bias", parameter, 0.95), 0, "Bias, with 95% Monte Carlo bars")


def coverage(
    study: Study | StudyGrid, parameter: str | None = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each estimator's coverage, with 95% Monte Carlo bars."""
    label = f"Coverage of {100 * level:g}% intervals, with 95% Monte Carlo bars"
    return forest(axes(ax), _measure(study, "coverage", parameter, level), level, label)


def zip_plot(
    study: Study,
    estimator: str | None = None,
    parameter: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Every replicate's interval, ranked by how many standard errors it is from the truth.

    The colour should change at the dashed line. The default is the first estimator and parameter.
    """
    check_level(level)
    fits = study.replicates
    for column, chosen in {"estimator": estimator, "parameter": parameter}.items():
        chosen = fits[column].iloc[0] if chosen is None else chosen
        check_choice(column, chosen, fits[column].unique())
        fits = fits[fits[column] == chosen]
    name, label = fits["parameter"].iloc[0], fits["estimator"].iloc[0]
    truth, fitted, ax = study.truth[name], fits.dropna(subset="estimate"), axes(ax)
    distance, critical = (fitted["estimate"] - truth).abs() / fitted["se"], special.ndtri((1 + level) / 2)
    height, handles = 100 * distance.rank(method="first", pct=True), {}
    for kind, rows, colour in [("covers", distance <= critical, "C0"), ("misses", distance > critical, "C3")]:
        centre, margin = fitted["estimate"][rows], critical * fitted["se"][rows]
        handles[kind] = ax.hlines(height[rows], centre - margin, centre + margin, color=colour, linewidth=0.6)
    ax.axvline(truth, color="black", linewidth=0.8)
    ax.axhline(100 * level, **GUIDE | {"zorder": 3})
    failed = f" ({len(fits) - len(fitted)} failed)" if len(fitted) < len(fits) else ""
    ax.set(xlabel=text(f"{name}, by {label}{failed}"), ylabel="Centile of |error| / standard error")
    legend(ax, handles, above=True)
    return ax
