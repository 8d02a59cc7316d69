"""How a formula's columns were made, so that they can be made again for other rows."""

import dataclasses

import cloudpickle
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.design import Columns, Value, as_value, encode
from jaxsemi.frames.formulas.expressions import Expression
from jaxsemi.frames.formulas.functions import Labels

Term = tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A formula's terms, and what they learnt from the fitted rows.

    Attributes:
        absorbed: the terms that a baseline takes the place of. They decide how the others are coded.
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
        matrix, names, owners = encode([*self.absorbed, *self.terms], values, rows)
        first = sum(owner in self.absorbed for owner in owners)
        return Columns(matrix[:, first:], names[first:], owners[first:])

    def offset(self, values: dict[str, Value]) -> Float[np.ndarray, " n"] | None:
        if wrong := [label for label in self.offsets if not isinstance(values[label], np.ndarray)]:
            raise DataError(f"{wrong[0]} must be one number for each row.")
        return np.sum([values[label] for label in self.offsets], axis=0) if self.offsets else None  # type: ignore[arg-type]

    def value_at(self, label: str, new: pd.DataFrame, frame: pd.DataFrame) -> Value:
        """New rows are evaluated among the fitted ones. If that changes the fitted rows, it has no one meaning."""
        expression, fitted, rows = self.expressions[label], self.fitted[label], len(new)
        new = new.set_axis(-1 - new.index)
        both = pd.concat([new[expression.columns], frame[expression.columns]])
        result = expression(both)
        if not _unchanged(fitted, _rows(as_value(label, result, both.index), slice(rows, None))):
            raise DataError(
                f"The term {label} does not give the fitted rows their fitted values once new rows join them: it "
                "depends on other rows, or on something that has changed. Make it a column of the frame, and refit."
            )
        return _rows(as_value(label, result, both.index, fitted), slice(rows))


def _unpickle(fields: bytes) -> Recipe:
    return Recipe(**cloudpickle.loads(fields))


def _rows(value: Value, rows: slice) -> Value:
    if isinstance(value, Labels):
        return value._replace(values=value.values[rows])
    return {key: part[rows] for key, part in value.items()} if isinstance(value, dict) else value[rows]


def _unchanged(before: Value, after: Value) -> bool:
    if isinstance(before, Labels) and isinstance(after, Labels):
        return np.array_equal(np.asarray(before.values), np.asarray(after.values))
    old, new = as_numbers(before), as_numbers(after)
    return old.shape == new.shape and bool((np.abs(new - old) <= 1e-10 * np.abs(old).max(axis=0)).all())


def as_numbers(value: Value) -> Float[np.ndarray, "n k"]:
    if isinstance(value, Labels):
        return value.values.codes[:, None].astype(float)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value[:, None]
