"""A design matrix as products of functions of some columns, and of the rest."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.design import Value
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.terms import Terms


class Part(NamedTuple):
    """One column of the variable `label`, which reads the frame's `column`. `key` is None if it has no other."""

    column: str
    label: str
    key: Any


def _parts(value: Value) -> list[Any]:
    return list(value) if isinstance(value, dict) else [None]


def factored(terms: Terms, columns: Collection[str], role: str) -> tuple[Float[np.ndarray, "n p"], list[list[Part]]]:
    """Each term is its column of the matrix that this returns, times its parts. A refusal calls `columns` a `role`."""
    recipe, rows = terms.recipe, len(terms.frame)
    reading = {label: each.columns for label, each in recipe.expressions.items() if set(each.columns) & set(columns)}
    for label, read in reading.items():
        if len(read) > 1:
            raise DataError(f"{label} mixes {role} with another column. Join them with : or *, as in a:b.")
        if isinstance(recipe.fitted[label], Labels) or label in recipe.offsets:
            raise DataError(f"{label} makes categories or an offset of {role}, which is not supported.")

    def with_constants(marked: str | None) -> Float[np.ndarray, "n p"]:
        """The k-th column of the `marked` variable is k + 2, and those of the others are 1."""
        values = dict(recipe.fitted)
        for label in reading:
            keys = _parts(values[label])
            constants = {key: np.full(rows, k + 2.0 if label == marked else 1.0) for k, key in enumerate(keys)}
            values[label] = constants.get(None, constants)
        return recipe.columns(values, rows).matrix

    rest, parts = with_constants(None), [list[Part]() for _ in terms.names]
    largest = np.abs(rest).argmax(axis=0), np.arange(len(parts))
    for label, (column,) in reading.items():
        for term, mark in zip(parts, np.rint(with_constants(label)[largest] / rest[largest]), strict=True):
            term += [Part(column, label, _parts(recipe.fitted[label])[int(mark) - 2])] * int(mark > 1)
    return rest, parts


def part_at(terms: Terms, part: Part, values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """A part for other values of its column."""
    value: Any = terms.recipe.value_at(part.label, pd.DataFrame({part.column: values}), terms.frame)
    return value if part.key is None else value[part.key]
