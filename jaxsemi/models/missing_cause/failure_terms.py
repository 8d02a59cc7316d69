"""The design matrices of the models that are fitted to the failures alone."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import DataError
from jaxsemi.extend import Table, Terms, read_terms
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.hazards.failure_models import on_every_row
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.models.missing_cause.causes import Causes

_FailureColumns = dict[str, Float[np.ndarray, " failures"]]
"""Columns by name, with an entry for each failure."""


def read_models(
    table: Table, causes: Causes, formulas: dict[str, str], default: str, hazards: list[RiskModel]
) -> dict[str, Terms]:
    """The terms of each logistic model, by its name. Two models with one formula share one matrix."""
    by_formula: dict[str, Terms] = {}
    for name, formula in formulas.items():
        try:
            if formula not in by_formula:
                by_formula[formula] = _read_model(table, causes, formula, formula == default, hazards)
            if name == "cause_model":
                terms = by_formula[formula]
                by_column = terms.matrix.T.compress(causes.failed & causes.known, axis=1)  # as the matrix is stored
                refuse_collinear(by_column.T, terms.names)
        except DataError as error:
            rows = "the failures of known cause" if name == "cause_model" else "the failures"
            raise DataError(f"In {name}, which is fitted to {rows}: {error}") from None
    return {name: by_formula[formula] for name, formula in formulas.items()}


def _read_model(table: Table, causes: Causes, formula: str, is_default: bool, hazards: list[RiskModel]) -> Terms:
    """The terms of one logistic model.

    The odds of the cause of interest are a ratio of hazards (Lu, equation 1.3). So the default model takes all that
    the hazards depend on, with their offsets and their effects that change with time.
    """
    terms = read_terms(table.where(causes.failed), formula, offset=is_default)
    if is_default:
        for hazard in hazards:
            terms = _add_independent_columns(terms, _columns_beyond_formula(hazard, causes))
    return on_every_row(terms, causes.failed)


def read_ratio(table: Table, causes: Causes, cause: str, formula: str | None, hazard: RiskModel) -> Terms:
    """The terms of ξ(t), the log ratio of the two baseline hazards.

    They include the hazard's own functions of time. Without those, adding a constant to a covariate whose effect
    changes with time would change the fit.
    """
    if not causes.competing:
        raise DataError(f"Column {cause!r} has no known failure of another cause, which this method must model too.")
    with_intercept = f"{formula or 1} + 1"
    terms = read_terms(table.where(causes.failed), with_intercept)
    return on_every_row(_add_independent_columns(terms, _functions_of_time(hazard)), causes.failed)


def _columns_beyond_formula(hazard: RiskModel, causes: Causes) -> _FailureColumns:
    """The parts of a log relative risk that its formula's terms leave out."""
    columns = {}
    if hazard.terms.offset is not None:
        columns["offset"] = hazard.terms.offset[causes.failed]
    columns.update(_functions_of_time(hazard))
    factors = hazard.time_factors(causes.failed)
    if factors is not None:
        fixed_count = len(hazard.terms.names)
        changing_terms = (hazard.x[:, fixed_count:] * factors)[causes.failed]
        columns.update(zip(hazard.names[fixed_count:], changing_terms.T, strict=True))
    return columns


def _functions_of_time(hazard: RiskModel) -> _FailureColumns:
    """The functions g(t) of the hazard's effects that change with time."""
    columns: _FailureColumns = {}
    for effect in hazard.effects:
        columns.update(zip(effect.functions.names, effect.functions.matrix.T, strict=True))
    return columns


def _add_independent_columns(terms: Terms, candidates: _FailureColumns) -> Terms:
    """Append each candidate that the terms so far do not span."""
    for name, column in candidates.items():
        # The cause of interest's columns come first, so a name that is taken belongs to the other causes' hazard.
        label = f"{name} of the other causes" if name in terms.names else name
        matrix = np.column_stack([terms.matrix, column])
        names = [*terms.names, label]
        try:
            refuse_collinear(matrix, names)
        except DataError:
            continue
        terms = dataclasses.replace(terms, matrix=matrix, names=names)
    return terms
