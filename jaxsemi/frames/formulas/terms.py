"""A formula and a table as a checked design matrix, which can be built again for other rows."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsemi.aliases import Frame
from jaxsemi.errors import DataError, listing, unicode_note, warn
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.collinearity import lone_terms, refuse_collinear
from jaxsemi.frames.formulas.design import Value, as_value, refuse_identifiers
from jaxsemi.frames.formulas.expressions import Expression, columns_in
from jaxsemi.frames.formulas.gaps import filled, rows_lacking, with_gaps
from jaxsemi.frames.formulas.recipe import Recipe, Term, as_numbers
from jaxsemi.frames.formulas.syntax import Parsed, Variable, parse
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.source import column_names
from jaxsemi.frames.table import Table

_MOST_REPEATED = 50_000_000
_ONLY_EVER_GAPS = {".", "nan", "n/a", "#n/a"}


@dataclasses.dataclass(frozen=True)
class Terms:
    """A design matrix, and what is needed to build the same columns for new rows.

    Attributes:
        matrix: a row for each row of the table.
        names: those of its columns.
        frame: the columns that the formula reads.
        offset: the sum of the formula's offsets, if it has any.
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
        matrix, strata, sample = self.matrix, self.strata, self.sample
        if self.informative is not None and not self.informative.all():
            matrix, sample = matrix[self.informative], sample.take(self.informative)
            strata = None if strata is None else strata[self.informative]
        return lone_terms(matrix, self.names, sample, baseline=bool(self.recipe.absorbed), strata=strata)

    def at(self, rows: Mapping[str, Any]) -> Float[np.ndarray, "m p"]:
        """The same terms for other values of the columns."""
        return self.with_offset_at(rows)[0]

    def with_offset_at(self, rows: Mapping[str, Any]) -> tuple[Float[np.ndarray, "m p"], Float[np.ndarray, " m"]]:
        new = pd.DataFrame({name: np.asarray(rows[name]) for name in self.frame})
        for name, column in self.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                if unseen := [label for label in new[name].unique() if label not in column.cat.categories]:
                    note = unicode_note(unseen[0], column.cat.categories)
                    raise DataError(f"Column {name!r} has levels that the fit did not see: {listing(unseen)}.{note}")
                new[name] = new[name].astype(column.dtype)
            else:
                new[name] = cells.numbers(name, new[name], new.index)
        values = {label: self.recipe.value_at(label, new, self.frame) for label in self.recipe.expressions}
        offset = self.recipe.offset(values)
        return self.recipe.columns(values, len(new)).matrix, np.zeros(len(new)) if offset is None else offset


def quoted(name: str) -> str:
    """A column name as a formula term."""
    return name if name.isidentifier() else f"`{name}`"


def as_formula(terms: str | Sequence[str] | None, table: Table) -> str:
    """An argument that takes column names or a formula, as a formula; empty for None."""
    return " + ".join(quoted(name) if name in table.source.names else name for name in as_names(terms))


def _parsed(formula: Any) -> Parsed:
    if not isinstance(formula, str):
        raise DataError(f"A formula is a string such as 'x1 + x2', not {formula!r}.")
    return parse(formula)


def variables(formula: str | None, data: Frame) -> list[str]:
    """The columns that a formula reads from `data`, a frame or a `Table`."""
    if formula is None:
        return []
    available = data.source.names if isinstance(data, Table) else column_names(data)
    uses = (use for variable in _parsed(formula).variables.values() for use in columns_in(variable, available))
    return list(dict.fromkeys(use.column for use in uses))


def refuse_outcomes(formula: str, table: Table, outcomes: Iterable[Hashable], advice: str = "") -> None:
    """An outcome among the terms would explain itself."""
    if used := [name for name in outcomes if name in variables(formula or None, table)]:
        raise DataError(f"Column {used[0]!r} is part of the outcome, so it cannot be in the formula. {advice}".strip())


def _model_column(table: Table, name: str, as_labels: bool, full_rank: bool) -> Any:
    """Numbers, or a categorical with only the levels that occur."""
    column = table.column(name)
    if column.ndim > 1:
        raise DataError(f"Column {name!r} has more than one value per row, so a formula cannot use it.")
    declared = as_labels or isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and not cells.is_text(column).any():
        return table.numbers(name)
    codes, labels = table.labels(name)
    if not declared and cells.reads_as_numbers(codes, labels):
        cells.refuse_text(name, column, table.index, f"If they are labels, write C({quoted(name)}).")
    if not declared and (gaps := [label for label in labels if str(label).strip().lower() in _ONLY_EVER_GAPS]):
        warn(f"Column {name!r} has the level {gaps[0]!r}. If it marks a missing value, leave those cells empty.")
    levels = pd.Categorical(column.where(codes >= 0).array if (codes < 0).any() else column.array)
    # A treatment that is set to one level for everyone keeps the columns of the others.
    return levels if len(labels) == 1 and not full_rank else levels.remove_unused_categories()


def _learnt(variable: Variable, columns: list[str], frame: pd.DataFrame, sample: Sample) -> Expression:
    """With frequency weights, a median or a knot is that of the rows that they stand for."""
    if sample.frequencies is not None and (sample.frequencies > 1).any():
        trial, repeated = Expression(variable, columns), Expression(variable, columns)
        trial(frame)
        if trial.summarises:
            if sample.observations > _MOST_REPEATED:
                raise DataError(f"{variable.label} summarises over {_MOST_REPEATED:,} observations. Make it a column.")
            repeated(frame[columns].take(np.repeat(np.arange(len(frame)), sample.frequencies.astype(int))))
            return repeated
    return Expression(variable, columns)


def _absorbed(terms: list[Term], values: dict[str, Value], strata: np.ndarray | None) -> list[Term]:
    """The intercept, and those parts of interactions that are constant within strata: `centre` in `arm:centre`."""
    if strata is None:
        return [()]
    first = np.unique(strata, return_index=True)[1][strata]
    crossed = {label for term in terms if len(term) > 1 for label in term}
    constant = {label for label in crossed if np.array_equal(each := as_numbers(values[label]), each[first])}
    parts: dict[frozenset[str], Term] = {frozenset(): ()}
    for term in terms:
        fixed = [label for label in term if label in constant]
        for size in range(1, len(fixed) + 1 if len(fixed) < len(term) else 0):
            parts |= {frozenset(part): part for part in itertools.combinations(fixed, size)}
    return sorted(parts.values(), key=len)


def read_terms(
    table: Table,
    formula: str,
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
    offset: bool = False,
    empty: bool = False,
    full_rank: bool = True,
    gaps: bool = False,
) -> Terms:
    """The `Terms` of a formula, refused if they are not finite or not of full rank.

    Args:
        table: one whose columns include the formula's `variables`.
        baseline: a baseline hazard (one per stratum) takes the place of the intercept.
        strata: a code for each row's stratum.
        offset: whether the model can take one.
        empty: whether it may have no terms.
        full_rank: say False for a matrix that has no coefficients of its own.
        gaps: whether its columns may have empty cells. The terms that read one are then NaN in that row.
    """
    parsed = _parsed(formula)
    uses = {label: columns_in(variable, table.source.names) for label, variable in parsed.variables.items()}
    as_labels: dict[str, bool] = {}
    for use in itertools.chain(*uses.values()):
        as_labels[use.column] = as_labels.get(use.column, True) and use.as_labels
    columns = {name: _model_column(table, name, declared, full_rank) for name, declared in as_labels.items()}
    frame = pd.DataFrame(columns, index=table.index, copy=False)
    expressions = {}
    values = {}
    absent = {}
    for label, variable in parsed.variables.items():
        read = list(dict.fromkeys(use.column for use in uses[label]))
        rows = frame
        sample = table.sample
        if gaps and (lacking := rows_lacking(variable, frame[read])).any():
            absent[label] = lacking
            rows = frame[~lacking]
            sample = sample.take(~lacking)
        expressions[label] = _learnt(variable, read, rows, sample)
        value = as_value(label, expressions[label](rows), rows.index, full_rank=full_rank)
        values[label] = filled(value, absent[label]) if label in absent else value

    offsets = [label for label, variable in parsed.variables.items() if variable.is_offset]
    if offsets and not offset:
        raise DataError(f"This model takes no offset, so the formula {formula!r} cannot hold {offsets[0]}.")
    terms = [term for term in parsed.terms if not set(term) & set(offsets)]
    absorbed = _absorbed(terms, values, strata) if baseline else []
    terms = [term for term in terms if set(term) not in map(set, absorbed)]
    if not terms and not empty:
        raise DataError(f"The formula {formula!r} has no terms to estimate.")
    refuse_identifiers(terms, values, table.sample)
    recipe = Recipe(terms, absorbed, offsets, expressions, values)
    (matrix, names, owners), known = recipe.columns(values, len(table)), recipe.offset(values)

    if not np.isfinite(matrix).all():
        for name, column in zip(names, matrix.T, strict=True):
            table.check(name, ~np.isfinite(column), "of the design matrix is not finite")
    if known is not None:
        table.check(" + ".join(offsets), ~np.isfinite(known), "of the design matrix is not finite")
    if full_rank and len(table) < len(names) + baseline:
        raise DataError(f"Too few rows: {len(table)}, for the {len(names)} terms of {formula!r}.")
    by_term = {":".join(term): [n for n, owner in zip(names, owners, strict=True) if owner == term] for term in terms}
    if len(set(names)) < len(names) or len(by_term) < len(terms):
        raise DataError(f"Two terms of {formula!r} would share a name, among {listing(names)}. Rename a column.")
    if absent:
        matrix = with_gaps(matrix, owners, absent)
    elif full_rank:
        refuse_collinear(matrix, names, baseline=baseline, strata=strata)
    return Terms(matrix, names, frame, known, recipe, strata, by_term, table.sample)
