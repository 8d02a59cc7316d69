"""Split each column of a design matrix into the factors that depend on some chosen covariates, and the rest.

With w chosen, the term log(w):sex splits into the part log(w) and the rest, sex. A model of measurement error can then
evaluate the term at other values of w.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.terms import Terms
from jaxsemi.frames.formulas.values import Value

_FIRST_MARK = 2  # the least whole factor that shows, since 1 leaves a product as it was


class Part(NamedTuple):
    """A factor of a term that depends on a chosen covariate.

    Attributes:
        column: that covariate's name in the frame, such as "w".
        label: the formula's variable that reads it, such as "log(w)".
        key: which of the variable's columns is meant, if it has several as a spline does; otherwise None.
    """

    column: str
    label: str
    key: Label


def _keys(value: Value) -> list[Label]:
    return list(value) if isinstance(value, dict) else [None]


def _variables_reading(terms: Terms, columns: Collection[str], role: str) -> dict[str, str]:
    """The variables that read one of `columns`, by label, with the column that each reads."""
    recipe = terms.recipe
    reading = {}
    for label, expression in recipe.expressions.items():
        if not set(expression.columns) & set(columns):
            continue
        if len(expression.columns) > 1:
            raise DataError(f"{label} mixes {role} with another column. Join them with : or *, as in a:b.")
        if isinstance(recipe.fitted[label], Labels) or label in recipe.offsets:
            raise DataError(f"{label} makes categories or an offset of {role}, which is not supported.")
        reading[label] = expression.columns[0]
    return reading


def _with_constants(terms: Terms, labels: Collection[str], marked: str | None = None) -> Float[np.ndarray, "n p"]:
    """The design matrix with 1 for these variables, but for the `marked` one, whose columns are 2, 3, and so on."""
    rows = len(terms.frame)
    values = dict(terms.recipe.fitted)
    for label in labels:
        constants = {}
        for mark, key in enumerate(_keys(values[label]), start=_FIRST_MARK):
            constants[key] = np.full(rows, mark if label == marked else 1, float)
        values[label] = constants.get(None, constants)
    return terms.recipe.columns(values, rows).matrix


def factored(terms: Terms, columns: Collection[str], role: str) -> tuple[Float[np.ndarray, "n p"], list[list[Part]]]:
    """The design matrix without its factors that depend on `columns`; and for each term, a list of those factors.

    `role` says in an error message what `columns` are, as in "a mismeasured covariate".

    formulaic does not say which column of a variable went into which product. So each variable in turn has its columns
    set to distinct marks, and the factor by which a term grows shows which of them it holds.
    """
    reading = _variables_reading(terms, columns, role)
    rest = _with_constants(terms, reading)
    parts: list[list[Part]] = [[] for _ in terms.names]
    # Each term is compared at its largest entry, since others may be 0.
    largest_entries = np.abs(rest).argmax(axis=0), np.arange(len(parts))
    for label, column in reading.items():
        keys = _keys(terms.recipe.fitted[label])
        marks = np.rint(_with_constants(terms, reading, marked=label)[largest_entries] / rest[largest_entries])
        for of_term, mark in zip(parts, marks, strict=True):
            position = int(mark) - _FIRST_MARK
            if position >= 0:
                of_term.append(Part(column, label, keys[position]))
    return rest, parts


def part_at(terms: Terms, part: Part, values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """A part for other values of its column."""
    value = terms.recipe.value_at(part.label, pd.DataFrame({part.column: values}), terms.frame)
    return np.asarray(value[part.key] if isinstance(value, dict) else value)
