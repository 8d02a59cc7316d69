"""A formula's design matrix, which can be built again for other rows."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxsemi.errors import DataError, listing, unicode_note
from jaxsemi.frames import cells
from jaxsemi.frames.formulas.recipe import Recipe
from jaxsemi.frames.lone_rows import lone_terms
from jaxsemi.frames.sample import Sample


@dataclasses.dataclass(frozen=True)
class Terms:
    """A design matrix, and what is needed to build the same columns for new rows.

    Attributes:
        matrix: a row for each row of the table.
        names: those of its columns.
        frame: the columns that the formula reads.
        offset: the sum of the formula's offsets, if it has any.
        strata: a code for each row's stratum, if the model has strata.
        by_term: the names of the columns of each term, such as the dummies of a factor.
    """

    matrix: Float[np.ndarray, "n p"]
    names: list[str]
    frame: pd.DataFrame
    offset: Float[np.ndarray, " n"] | None
    recipe: Recipe
    strata: Int[np.ndarray, " n"] | None
    by_term: dict[str, list[str]]
    sample: Sample
    informative: Bool[np.ndarray, " n"] | None = None
    """The rows that bear on the coefficients, if not all do."""

    def resting_on(self) -> tuple[list[str], list[str]]:
        """The terms that one row, or one cluster, determines; and those that a pair of rows does."""
        matrix = self.matrix
        strata = self.strata
        sample = self.sample
        if self.informative is not None and not self.informative.all():
            matrix = matrix[self.informative]
            strata = None if strata is None else strata[self.informative]
            sample = sample.take(self.informative)
        return lone_terms(matrix, self.names, sample, baseline=bool(self.recipe.absorbed), strata=strata)

    def at(self, rows: Mapping[str, ArrayLike]) -> Float[np.ndarray, "m p"]:
        """The same terms for other values of the columns."""
        matrix, _ = self.with_offset_at(rows)
        return matrix

    def with_offset_at(self, rows: Mapping[str, ArrayLike]) -> tuple[Float[np.ndarray, "m p"], Float[np.ndarray, " m"]]:
        """As `at`, and the offset too, which is 0 if the formula has none."""
        new = pd.DataFrame({name: np.asarray(rows[name]) for name in self.frame})
        for name, fitted in self.frame.items():
            new[name] = _typed_as_fitted(name, new[name], fitted)
        values = {label: self.recipe.value_at(label, new, self.frame) for label in self.recipe.expressions}
        offset = self.recipe.offset(values)
        matrix = self.recipe.columns(values, len(new)).matrix
        return matrix, np.zeros(len(new)) if offset is None else offset


def _typed_as_fitted(name: str, new: pd.Series, fitted: pd.Series) -> pd.Series | np.ndarray:
    if not isinstance(fitted.dtype, pd.CategoricalDtype):
        return cells.numbers(name, new, new.index)
    levels = fitted.cat.categories
    unseen = [label for label in new.unique() if label not in levels]
    if unseen:
        note = unicode_note(unseen[0], levels)
        raise DataError(f"Column {name!r} has levels that the fit did not see: {listing(unseen)}.{note}")
    return new.astype(fitted.dtype)
