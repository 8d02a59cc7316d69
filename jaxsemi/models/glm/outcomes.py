"""The outcome column of a generalised linear model, checked against its family's range."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames import cells
from jaxsemi.models.glm.families import Likelihood


class Outcome(NamedTuple):
    """The outcomes as numbers."""

    values: Float[np.ndarray, " n"]
    levels: list[Label] | None = None
    """The labels that 0 and 1 stand for, if the column holds labels."""


def read_outcome(table: Table, name: str, likelihood: Likelihood) -> Outcome:
    """Read a column that the family and the link can fit."""
    if likelihood.family_name == "binomial":
        return _two_labels(table, name) if _holds_labels(table, name) else Outcome(_proportions(table, name))
    y = table.one_number(name)
    if likelihood.family_name == "poisson":
        table.check(name, y < 0, "is negative", "The poisson family needs counts, or other outcomes of at least 0.")
    if likelihood.family_name == "gamma":
        advice = 'The gamma family needs outcomes above 0. With zeros, use family="poisson".'
        table.check(name, y <= 0, "is not above 0", advice)
    if likelihood != ("gaussian", "identity") and not (y > 0).any():
        raise DataError(f"Column {name!r} is above 0 in no row used, but this model's mean is positive.")
    return Outcome(y)


def _holds_labels(table: Table, name: str) -> bool:
    """Whether a column holds text that is not just numbers, or categories other than 0 and 1."""
    table.source.single_column(name)
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return not set(column.cat.categories) <= {0, 1}
    return bool(cells.is_text(column).any()) and not cells.reads_as_numbers(*table.labels(name))


def _two_labels(table: Table, name: str) -> Outcome:
    """The levels are in the order that a formula gives them, and the second counts as 1, as in R."""
    table.labels(name)  # which refuses labels that differ only in their spelling
    column = pd.Categorical(table.column(name).array).remove_unused_categories()
    levels = column.categories.tolist()
    if len(levels) != 2:
        raise DataError(
            f"The binomial family needs two labels, but column {name!r} has {len(levels)}: {listing(levels, 4)}. "
            "Make a column that is 1 for the outcome of interest, and 0 for the rest."
        )
    return Outcome(column.codes.astype(float), levels)


def _proportions(table: Table, name: str) -> Float[np.ndarray, " n"]:
    y = table.one_number(name)
    if (y == 2).any() and np.isin(y, (1, 2)).all():
        table.binary(name, "the outcome of interest")  # which refuses this coding by name
    advice = "The binomial family needs 0/1 or proportions. Divide a count by its trials, and pass those as weights."
    table.check(name, (y < 0) | (y > 1), "is not between 0 and 1", advice)
    if (y == 0).all() or (y == 1).all():
        raise DataError(f"Column {name!r} is {y[0]:g} in every row used, so its chance has no finite model.")
    return y
