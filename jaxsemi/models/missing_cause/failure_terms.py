"""The design matrices of the models that are fitted to the failures alone."""

import contextlib
import dataclasses

import numpy as np

from jaxsemi.errors import DataError, warn
from jaxsemi.extend import Table, Terms, read_terms, variables
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.models.missing_cause.causes import Causes


def complete_on_failures(table: Table, causes: Causes, formulas: dict[str, str]) -> Table:
    """Only failures need the nuisance models' columns, so dropping rows for gaps there selects on the outcome."""
    kept = table.complete_in([name for each in formulas.values() for name in variables(each, table)], causes.failed)
    if dropped := len(table) - len(kept):
        warn(
            f"{dropped} failure(s) were dropped for an empty cell in a column that only missing_model or cause_model "
            "uses. Censored rows are all kept, which can bias the hazard ratios. Fill the cells, or omit the column."
        )
    return kept


def read_models(table: Table, causes: Causes, formulas: dict[str, str], default: str) -> dict[str, Terms]:
    built, models = dict[str, Terms](), {}
    for name, formula in formulas.items():
        try:
            if formula not in built:
                built[formula] = _on_failures(table, causes, formula, offset=formula == default)
            models[name] = built[formula]
            if name == "cause_model":
                refuse_collinear(models[name].matrix[causes.failed & causes.known], models[name].names)
        except DataError as error:
            rows = "the failures of known cause" if name == "cause_model" else "the failures"
            raise DataError(f"In {name}, which is fitted to {rows}: {error}") from None
    return models


def read_ratio(table: Table, causes: Causes, cause: str, formula: str | None) -> Terms:
    if not causes.competing:
        raise DataError(f"Column {cause!r} has no known failure of another cause, which this method must model too.")
    return _on_failures(table, causes, f"{formula or 1} + 1")


def _on_failures(table: Table, causes: Causes, formula: str, offset: bool = False) -> Terms:
    """A design matrix that is built on the failures, and is 0 on censored rows, which never use it."""
    terms = read_terms(table.where(causes.failed), formula, offset=offset)
    columns, names = terms.matrix, terms.names
    if terms.offset is not None:  # the hazard's offset is one more covariate here, unless the others span it
        wider = np.column_stack([columns, terms.offset]), [*names, "offset"]
        with contextlib.suppress(DataError):
            refuse_collinear(*wider)
            columns, names = wider
    matrix, rows = np.zeros((len(table), len(names)), order="F"), np.flatnonzero(causes.failed)
    for column, values in zip(matrix.T, columns.T, strict=True):
        column[rows] = values
    return dataclasses.replace(terms, matrix=matrix, names=names)
