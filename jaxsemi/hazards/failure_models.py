"""Formulas, rows and warnings of the two models that are fitted to the failures when some causes are unknown.

`missing_model` is π, the chance that a failure's cause is known. `cause_model` is ρ, the chance of each cause.
"""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool

from jaxsemi.errors import warn
from jaxsemi.frames.formulas import Terms, as_formula, quoted, refuse_offsets, variables
from jaxsemi.frames.table import Table
from jaxsemi.results.fit import Fit

BOTH_MODELS = ("missing_model", "cause_model")
# Below this π a failure's weight is over 20, and a few such rows can make the intervals too short.
_SMALL_PI = 0.05
# Below this π is 0 in all but name: some kind of failure never has a known cause.
_VANISHING_PI = 1e-6
_INSTEAD_OF_AN_OFFSET = "Make it a term, whose coefficient is then estimated."


def default_model(
    table: Table, time: str, covariates: Iterable[str | None], auxiliary: str | Sequence[str] | None
) -> str:
    """One formula with time, the terms of all the `covariates` formulas, the auxiliary terms and an intercept."""
    auxiliary_formula = as_formula(auxiliary, table)
    refuse_offsets(auxiliary_formula, "auxiliary", _INSTEAD_OF_AN_OFFSET)
    given = [formula for formula in (*covariates, auxiliary_formula) if formula and formula.strip()]
    return " + ".join([quoted(time), *given, "1"])


def model_formulas(
    table: Table, default: str, missing_model: str | None, cause_model: str | None, fitted: Iterable[str] = BOTH_MODELS
) -> dict[str, str]:
    """The formula of each model that is `fitted`."""
    # Looking a column up refuses a misspelt one, even in a model that is not fitted.
    for formula in (default, missing_model, cause_model):
        for column in variables(formula, table):
            table.source.column(column)
    given = {"missing_model": missing_model, "cause_model": cause_model}
    for name, formula in given.items():
        refuse_offsets(formula, name, _INSTEAD_OF_AN_OFFSET)
    return {name: given[name] or default for name in fitted}


def complete_on_failures(table: Table, failed: Bool[np.ndarray, " n"], formulas: dict[str, str]) -> Table:
    """Refuse or drop the failures with an empty cell in a column of the `formulas`. Censored rows need none of them.

    Dropping only failures selects on the outcome, so it comes with a warning.
    """
    columns = [column for formula in formulas.values() for column in variables(formula, table)]
    kept = table.complete_in(columns, failed)
    dropped = len(table) - len(kept)
    if dropped:
        warn(
            f"{dropped} failure(s) were dropped for an empty cell in a column that only missing_model or cause_model "
            "uses. Censored rows are all kept, which can bias the estimates. Fill the cells, or omit the column."
        )
    return kept


def on_every_row(terms: Terms, failed: Bool[np.ndarray, " n"]) -> Terms:
    """Spread the failures' terms over all rows, with 0 for the censored rows, which never use them."""
    failures = np.flatnonzero(failed)
    matrix = np.zeros((len(failed), len(terms.names)), order="F")
    for column, values in zip(matrix.T, terms.matrix.T, strict=True):
        column[failures] = values
    return dataclasses.replace(terms, matrix=matrix)


def report_least_pi(fit: Fit, least: float) -> None:
    """Note the least fitted chance of a known cause, and warn if it is small."""
    fit.diagnostics["least_pi"] = least
    fit.notes.append(f"Least fitted chance of a known cause: {least:.3g}")
    if least < _VANISHING_PI:
        warn(
            f"For some failures the fitted probability of a known cause is almost 0 ({least:.1e}), which breaks "
            "positivity: weighting alone, as in ipwcc, is invalid, and a doubly robust fit rests on extrapolating "
            "cause_model to them."
        )
    elif least < _SMALL_PI:
        warn(
            f"The least fitted probability of a known cause is {least:.2g}, below {_SMALL_PI}. Such small "
            "probabilities give large weights and intervals that may be too short. Consider a simpler missing_model."
        )
