"""A study's figures as journals print them: Monte Carlo errors in brackets, and one number of decimals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsemi.errors import check_choice, whole_number
from jaxsemi.frames.arguments import as_names
from jaxsemi.results.export import Figure

USUAL_MEASURES = ("bias", "emp_sd", "est_se", "coverage")
_HEADINGS = {
    "bias": "Bias",
    "emp_sd": "SD",
    "est_se": "Mean SE",
    "rmse": "RMSE",
    "coverage": "Coverage",
    "rejection": "Rejection rate",
    "relative_efficiency": "Relative efficiency",
}
_FAILED = "Failed"
_MOST_DIGITS = 15  # a float has no more


def _figure(value: float, error: float, digits: int) -> Figure:
    """Empty if there is no value, as for the coverage of an estimator that gives no interval."""
    if np.isnan(value):
        return Figure("")
    if np.isnan(error):
        return Figure(f"{value:z.{digits}f}")
    return Figure(f"{value:z.{digits}f} ({error:.{digits}f})")


def figures(
    performance: pd.DataFrame, measures: str | Sequence[str], parameter: str | Sequence[str] | None, digits: int
) -> pd.DataFrame:
    """One study's table, by parameter and estimator, from its summary and its rates of rejection."""
    digits = whole_number("digits", digits, 0, _MOST_DIGITS)
    known = list(performance.index.unique("parameter"))
    wanted = known if parameter is None else [name for name in as_names(parameter) if name in known]
    rows = performance.swaplevel().loc[wanted]
    columns = {}
    for measure in as_names(measures):
        check_choice("Each measure", measure, _HEADINGS)
        pairs = zip(rows[measure], rows[f"{measure}_mcse"], strict=True)
        columns[_HEADINGS[measure]] = [_figure(value, error, digits) for value, error in pairs]
    columns[_FAILED] = [Figure(count) for count in rows["failed"]]
    return pd.DataFrame(columns, rows.index, dtype=object)


def _has_failures(tables: Sequence[pd.DataFrame]) -> bool:
    return any((table[_FAILED] != "0").any() for table in tables)


def _check_parameters(tables: Sequence[pd.DataFrame], parameter: str | Sequence[str] | None) -> None:
    found = {name for table in tables for name in table.index.unique("parameter")}
    for name in as_names(parameter):
        if name not in found:
            raise ValueError(f"No estimator gives the parameter {name!r}. summary() lists those that there are.")


def of_study(table: pd.DataFrame, parameter: str | Sequence[str] | None) -> pd.DataFrame:
    """Estimators by measures. The count of failures is shown if there are any."""
    _check_parameters([table], parameter)
    shown = table if _has_failures([table]) else table.drop(columns=_FAILED)
    return _without_lone_parameter(shown)


def of_grid(
    tables: Sequence[pd.DataFrame], cells: Sequence[str], parameter: str | Sequence[str] | None
) -> pd.DataFrame:
    """Estimators by cells, in a block of rows for each parameter and measure."""
    _check_parameters(tables, parameter)
    measures = [name for name in tables[0] if name != _FAILED or _has_failures(tables)]
    estimators_of: dict[str, dict[str, None]] = {}  # by parameter, in order of first appearance
    for table in tables:
        for name, estimator in table.index:
            estimators_of.setdefault(name, {})[estimator] = None
    rows = [(name, measure, each) for name in estimators_of for measure in measures for each in estimators_of[name]]

    columns: dict[str, dict[tuple[str, str, str], Figure]] = {}
    for cell, table in zip(cells, tables, strict=True):
        column = columns.setdefault(cell, dict.fromkeys(rows, Figure("")))
        for measure in measures:
            column.update({(name, measure, each): text for (name, each), text in table[measure].items()})
    index = pd.MultiIndex.from_tuples(rows, names=["parameter", "measure", "estimator"])
    by_cell = {cell: list(column.values()) for cell, column in columns.items()}
    return _without_lone_parameter(pd.DataFrame(by_cell, index, dtype=object))


def _without_lone_parameter(table: pd.DataFrame) -> pd.DataFrame:
    return table.droplevel("parameter") if len(table.index.unique("parameter")) == 1 else table
