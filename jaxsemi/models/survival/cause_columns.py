"""Read the causes of `aalen_johansen`, and the terms of its models for those that are unknown."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, read_terms
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_labels
from jaxsemi.frames.collinearity import first_dependence, variation
from jaxsemi.frames.groups import ordered_labels
from jaxsemi.hazards.causes import check_censored, read_roles, refuse_misspelt, unknown_labels
from jaxsemi.hazards.failure_models import on_every_row
from jaxsemi.models.survival.cohort import Cohort
from jaxsemi.models.survival.unknown_causes import UNKNOWN, UnknownCauseData

_MOST_CAUSES = 100  # a fit holds rows × causes numbers, and a column with more is unlikely to hold causes
_MOST_COEFFICIENTS = 500  # of the cause model, whose every Newton step costs the rows times their square


def read_causes(table: Table, name: str, censored: Label, unknown: Label) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Each row's `event`, as `UnknownCauseData` has it; and the labels of the causes."""
    filled = ~cells.empty(table.column(name))
    if not filled.any():
        raise DataError(f"Column {name!r} is empty in every row.")
    codes, index = ordered_labels(table if filled.all() else table.where(filled), name)
    labels = index.tolist()
    roles = read_roles(censored=as_labels(censored), unknown=unknown_labels(unknown))
    is_censored = np.array([label in roles["censored"] for label in labels])
    is_unknown = np.array([label in roles["unknown"] for label in labels])
    is_cause = ~is_censored & ~is_unknown

    if roles["censored"] and not is_censored.any():
        advice = (
            "No row has the label of censored rows. If these are censored, fill in that label. If they are failures "
            "of unknown cause, and no one is censored, pass censored=None."
        )
        table.check(name, ~filled, "is empty", advice)
    check_censored(name, labels, roles["censored"])
    for role, named in roles.items():
        refuse_misspelt(name, role, [label for label in named if label not in labels], index[is_cause].tolist())
    if not is_cause.any():
        raise DataError(f"Column {name!r} has no events of a known cause: its labels are {listing(labels)}.")
    if is_cause.sum() > _MOST_CAUSES:
        raise DataError(f"Column {name!r} has {is_cause.sum():,} causes. Merge them into at most {_MOST_CAUSES}.")

    event_of_label = np.select([is_censored, is_unknown], [0, UNKNOWN], np.cumsum(is_cause))
    events = np.full(len(table), UNKNOWN)
    events[filled] = event_of_label[codes]
    return events, index[is_cause]


def with_model_terms(
    table: Table, cohort: Cohort, events: Int[np.ndarray, " n"], formulas: dict[str, str]
) -> UnknownCauseData:
    """The cohort's rows, with the terms of both models. Each group fits them to its own failures."""
    for group in cohort.groups():
        own = events[group.rows]
        if (own == UNKNOWN).any() and not (own > 0).any():
            raise DataError(
                f"No failure in the group {group.label!r} has a known cause, so its failures cannot be shared among "
                "the causes. Merge it with another group, or leave it out."
            )
    missing_terms = _read_model(table, cohort, "missing_model", formulas, events != 0, fitted_to=events != 0)
    cause_terms = _read_model(table, cohort, "cause_model", formulas, events != 0, fitted_to=events > 0)
    if cause_terms.shape[1] * events.max() > _MOST_COEFFICIENTS:
        raise DataError(
            f"cause_model has {cause_terms.shape[1]} terms for each of {events.max()} causes, and may have at most "
            f"{_MOST_COEFFICIENTS} in all. Merge some causes, or give it a simpler formula."
        )
    return UnknownCauseData(cohort.data.time, events, missing_terms, cause_terms, cohort.data.entry)


def _read_model(
    table: Table,
    cohort: Cohort,
    name: str,
    formulas: dict[str, str],
    failed: Bool[np.ndarray, " n"],
    fitted_to: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "n q"]:
    try:
        terms = read_terms(table.where(failed), f"{formulas[name]} + 1")
    except DataError as error:
        raise DataError(f"In {name}, which is fitted to the failures: {error}") from None
    matrix = on_every_row(terms, failed).matrix
    for group in cohort.groups():
        failures = group.rows[failed[group.rows]]
        if len(failures):
            matrix[failures, 1:] = _standardised(matrix[failures, 1:], fitted_to[failures])
    return matrix


def _standardised(columns: Float[np.ndarray, "m k"], fitted_to: Bool[np.ndarray, " m"]) -> Float[np.ndarray, "m k"]:
    """One group's terms on a common scale, with 0 for any that its rows cannot tell from the others.

    A level of a factor may well be absent from one group, and no coefficient is reported, so such a term is no error.
    """
    varying = variation(columns[fitted_to], centre=True, strata=None)
    gram = varying.gram()
    kept = np.flatnonzero(~varying.is_constant)
    dependence = first_dependence(gram[np.ix_(kept, kept)])
    while dependence is not None:
        position, _ = dependence
        kept = np.delete(kept, position)
        dependence = first_dependence(gram[np.ix_(kept, kept)])
    fitted = columns[np.ix_(fitted_to, kept)]
    standardised = np.zeros_like(columns)
    standardised[:, kept] = (columns[:, kept] - fitted.mean(axis=0)) / fitted.std(axis=0)
    return standardised
