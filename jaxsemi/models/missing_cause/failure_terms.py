"""The design matrices of the models that are fitted to the failures alone."""

import contextlib
import dataclasses

import numpy as np

from jaxsemi.errors import DataError, warn
from jaxsemi.extend import Table, Terms, read_terms, variables
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.hazards.risk_model import RiskModel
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


def read_models(
    table: Table, causes: Causes, formulas: dict[str, str], default: str, hazards: list[RiskModel | None]
) -> dict[str, Terms]:
    """The `default` formula also takes the offsets of the `hazards`, and their effects that change with time."""
    built, models = dict[str, Terms](), {}
    for name, formula in formulas.items():
        try:
            if formula not in built:
                terms = read_terms(table.where(causes.failed), formula, offset=formula == default)
                for hazard in filter(None, hazards if formula == default else []):
                    terms = _widened(terms, _beyond_formula(hazard, causes))
                built[formula] = _on_every_row(terms, causes)
            models[name] = built[formula]
            if name == "cause_model":
                refuse_collinear(models[name].matrix[causes.failed & causes.known], models[name].names)
        except DataError as error:
            rows = "the failures of known cause" if name == "cause_model" else "the failures"
            raise DataError(f"In {name}, which is fitted to {rows}: {error}") from None
    return models


def read_ratio(table: Table, causes: Causes, cause: str, formula: str | None, model: RiskModel) -> Terms:
    """It spans the hazard's functions of time, or the fit would depend on the origin of their covariates."""
    if not causes.competing:
        raise DataError(f"Column {cause!r} has no known failure of another cause, which this method must model too.")
    terms = read_terms(table.where(causes.failed), f"{formula or 1} + 1")
    return _on_every_row(_widened(terms, _functions_of_time(model)), causes)


def _beyond_formula(hazard: RiskModel, causes: Causes) -> dict[str, np.ndarray]:
    """The parts of a log relative risk that its formula's terms leave out, at the failures."""
    offset, fixed = hazard.terms.offset, len(hazard.terms.names)
    columns = ({} if offset is None else {"offset": offset[causes.failed]}) | _functions_of_time(hazard)
    if (factors := hazard.time_factors(causes.failed)) is not None:
        columns |= zip(hazard.names[fixed:], (hazard.x[:, fixed:] * factors)[causes.failed].T, strict=True)
    return columns


def _functions_of_time(model: RiskModel) -> dict[str, np.ndarray]:
    functions = (effect.functions for effect in model.effects)
    return {name: column for terms in functions for name, column in zip(terms.names, terms.matrix.T, strict=True)}


def _widened(terms: Terms, more: dict[str, np.ndarray]) -> Terms:
    """With each further column that the others do not span."""
    for name, column in more.items():
        label = f"{name} of the other causes" if name in terms.names else name
        wider = dataclasses.replace(terms, matrix=np.column_stack([terms.matrix, column]), names=[*terms.names, label])
        with contextlib.suppress(DataError):
            refuse_collinear(wider.matrix, wider.names)
            terms = wider
    return terms


def _on_every_row(terms: Terms, causes: Causes) -> Terms:
    """Terms of the failures, with 0 for the censored rows, which never use them."""
    matrix, rows = np.zeros((len(causes.failed), len(terms.names)), order="F"), np.flatnonzero(causes.failed)
    for column, values in zip(matrix.T, terms.matrix.T, strict=True):
        column[rows] = values
    return dataclasses.replace(terms, matrix=matrix)
