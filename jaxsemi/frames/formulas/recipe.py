"""How a formula's columns were made, so that they can be made again for other rows."""

import dataclasses

import cloudpickle
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.design import Columns, encode
from jaxsemi.frames.formulas.expressions import Expression
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.syntax import Term
from jaxsemi.frames.formulas.values import Value, as_numbers, as_value, take_rows

_ROUNDING = 1e-10  # of a column's largest value; the same arithmetic on more rows may round differently


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A formula's terms, and what they learnt from the fitted rows.

    Attributes:
        absorbed: the terms that a baseline takes the place of. They decide how the others are coded.
        offsets: the labels of the variables that are offsets.
        expressions: what evaluates each variable, by its label.
        fitted: each variable's values on the fitted rows.
    """

    terms: list[Term]
    absorbed: list[Term]
    offsets: list[str]
    expressions: dict[str, Expression]
    fitted: dict[str, Value]

    def __reduce__(self) -> tuple:
        """A fit should pickle even when its formula calls a lambda."""
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def columns(self, values: dict[str, Value], rows: int) -> Columns:
        """The design matrix for some values of the variables."""
        matrix, names, owners = encode([*self.absorbed, *self.terms], values, rows)
        first = sum(owner in self.absorbed for owner in owners)
        return Columns(matrix[:, first:], names[first:], owners[first:])

    def offset(self, values: dict[str, Value]) -> Float[np.ndarray, " n"] | None:
        """The sum of the offsets, if there are any."""
        offsets = []
        for label in self.offsets:
            value = values[label]
            if not isinstance(value, np.ndarray):
                raise DataError(f"{label} must be one number for each row.")
            offsets.append(value)
        return np.sum(offsets, axis=0) if offsets else None

    def value_at(self, label: str, new: pd.DataFrame, frame: pd.DataFrame) -> Value:
        """A variable on `new` rows, evaluated together with the fitted rows of `frame`.

        If that changes its value on the fitted rows, it has no one meaning, and is refused.
        """
        expression = self.expressions[label]
        fitted = self.fitted[label]
        relabelled = new.set_axis(-1 - new.index)  # negative labels, apart from the fitted rows' numbers
        both = pd.concat([relabelled[expression.columns], frame[expression.columns]])
        result = expression(both)
        on_fitted_rows = take_rows(as_value(label, result, both.index), slice(len(new), None))
        if not _unchanged(fitted, on_fitted_rows):
            raise DataError(
                f"The term {label} does not give the fitted rows their fitted values once new rows join them: it "
                "depends on other rows, or on something that has changed. Make it a column of the frame, and refit."
            )
        return take_rows(as_value(label, result, both.index, fitted), slice(len(new)))


def _unpickle(fields: bytes) -> Recipe:
    return Recipe(**cloudpickle.loads(fields))


def _unchanged(before: Value, after: Value) -> bool:
    if isinstance(before, Labels) and isinstance(after, Labels):
        return np.array_equal(np.asarray(before.values), np.asarray(after.values))
    old = as_numbers(before)
    new = as_numbers(after)
    return old.shape == new.shape and bool((np.abs(new - old) <= _ROUNDING * np.abs(old).max(axis=0)).all())
