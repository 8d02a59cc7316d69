"""A table of replicates as arrays, for each estimator and parameter.

The table is read afresh each time, since its owner may have edited it.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int

Key = tuple[str, str]
"""An estimator's label and a parameter's name."""
Fits = Mapping[str, np.ndarray]
"""Some rows of the table, by column. It has `estimate`, and lacks what no estimator gives."""

_FIGURES = ("estimate", "se", "df", "lower", "upper", "pvalue")
_Rows = slice | Int[np.ndarray, " r"]


def _comparable(labels: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Values that are equal only where the labels are. Python's strings give their addresses, which compare quickly."""
    if isinstance(labels.array, pd.arrays.NumpyExtensionArray):
        values = np.ascontiguousarray(labels.array)
        return np.frombuffer(values.data, np.intp) if values.dtype == object else values
    return labels.array


def _repeats_every(labels: pd.Series, period: int) -> bool:
    values = _comparable(labels)
    if isinstance(values, np.ndarray):
        return np.array_equal(values[period:], values[:-period])
    return values[period:].equals(values[:-period])


def _rows_as_tabulated(table: pd.DataFrame) -> dict[Key, _Rows] | None:
    """If every replicate lists the same estimators and parameters in the same order, no row need be looked up."""
    if table.empty or "replicate" not in table:
        return None
    numbers = table["replicate"].to_numpy()
    period = int((numbers != numbers[0]).argmax()) or len(table)
    estimators = table["estimator"]
    parameters = table["parameter"]
    if not (_repeats_every(estimators, period) and _repeats_every(parameters, period)):
        return None
    keys = list(zip(estimators.array[:period], parameters.array[:period], strict=True))
    if len(set(keys)) < period or pd.isna(np.array(keys, object)).any():
        return None
    return {key: slice(first, None, period) for first, key in enumerate(keys)}


def _rows_in_any_order(table: pd.DataFrame) -> dict[Key, _Rows]:
    groups = table.groupby(["estimator", "parameter"], sort=False, observed=True).indices
    labelled = [(key, rows) for key, rows in groups.items() if not any(map(pd.isna, key))]
    return dict(sorted(labelled, key=lambda group: group[1][0]))


def _as_floats(column: pd.Series) -> np.ndarray:
    if column.dtype == np.float64:
        return column.to_numpy()
    return column.to_numpy(float, na_value=np.nan)


class GroupedFits:
    """The fits of each estimator and parameter, in the order in which the table first has them."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self._rows = _rows_as_tabulated(table) or _rows_in_any_order(table)
        self._figures = {name: _as_floats(table[name]) for name in _FIGURES if name in table}
        if "estimate" not in self._figures:
            self._figures["estimate"] = np.full(len(table), np.nan)

    @property
    def keys(self) -> list[Key]:
        return list(self._rows)

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(estimator for estimator, _ in self._rows))

    @property
    def parameters(self) -> list[str]:
        return list(dict.fromkeys(parameter for _, parameter in self._rows))

    def __getitem__(self, key: Key) -> Fits:
        rows = self._rows[key]
        return {name: np.ascontiguousarray(values[rows]) for name, values in self._figures.items()}

    def __contains__(self, key: Key) -> bool:
        return key in self._rows

    def replicates(self, key: Key) -> Int[np.ndarray, " r"]:
        """The number of each of its fits' replicate."""
        return self._table["replicate"].to_numpy()[self._rows[key]]

    def all_replicates(self) -> Int[np.ndarray, " r"]:
        """The distinct numbers, in order."""
        numbers = self._table["replicate"].to_numpy()
        starts_a_run = np.ones(len(numbers), bool)
        starts_a_run[1:] = numbers[1:] != numbers[:-1]
        firsts = numbers[starts_a_run]
        return firsts if (firsts[1:] > firsts[:-1]).all() else np.unique(firsts)

    def estimates(self, keys: Iterable[Key], replicates: Int[np.ndarray, " r"]) -> np.ndarray:
        """A row for each of these replicates and a column for each key, with NaN where the table has no fit."""
        estimate = self._figures["estimate"]
        return np.array([aligned(estimate[self._rows[key]], self.replicates(key), replicates) for key in keys]).T


def aligned(values: np.ndarray, replicates: Int[np.ndarray, " r"], wanted: Int[np.ndarray, " w"]) -> np.ndarray:
    """The values of the `wanted` replicates, with NaN for those that are not among `replicates`."""
    if np.array_equal(replicates, wanted):
        return values
    return pd.Series(values, replicates).reindex(wanted).to_numpy()
