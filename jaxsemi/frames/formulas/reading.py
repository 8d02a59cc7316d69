"""From a formula and a table to a checked design matrix."""

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import Frame
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.frames import cells
from jaxsemi.frames.arguments import as_names
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.formulas.design import Columns, refuse_identifiers
from jaxsemi.frames.formulas.expressions import Expression
from jaxsemi.frames.formulas.gaps import Rows, filled, rows_lacking, with_gaps
from jaxsemi.frames.formulas.names import Use, columns_in
from jaxsemi.frames.formulas.recipe import Recipe
from jaxsemi.frames.formulas.syntax import Parsed, Term, Variable, parse
from jaxsemi.frames.formulas.terms import Terms
from jaxsemi.frames.formulas.values import Value, as_numbers, as_value
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.source import column_names
from jaxsemi.frames.table import Table

_MOST_REPEATED = 50_000_000  # rows written out by their frequencies; each column then takes 400 MB
_ONLY_EVER_GAPS = {".", "nan", "n/a", "#n/a"}  # unlike "none" or "unknown", which may be true levels


class _Evaluated(NamedTuple):
    """A formula's variables on the fitted rows, each by its label."""

    frame: pd.DataFrame
    """The columns that they read."""
    expressions: dict[str, Expression]
    values: dict[str, Value]
    lacking: dict[str, Rows]
    """For each variable that has no value in some rows, those rows. Its `values` there are only stand-ins."""


def quoted(name: str) -> str:
    """A column name as a formula term."""
    return name if name.isidentifier() else f"`{name}`"


def as_formula(terms: str | Sequence[str] | None, table: Table) -> str:
    """An argument that takes column names or a formula, as a formula; empty for None."""
    return " + ".join(quoted(name) if name in table.source.names else name for name in as_names(terms))


def _parsed(formula: object) -> Parsed:
    if not isinstance(formula, str):
        raise DataError(f"A formula is a string such as 'x1 + x2', not {formula!r}.")
    return parse(formula)


def variables(formula: str | None, data: Frame) -> list[str]:
    """The columns that a formula reads from `data`, a frame or a `Table`."""
    if formula is None:
        return []
    available = data.source.names if isinstance(data, Table) else column_names(data)
    uses = [columns_in(variable, available) for variable in _parsed(formula).variables.values()]
    return _distinct_columns(itertools.chain(*uses))


def _distinct_columns(uses: Iterable[Use]) -> list[str]:
    return list(dict.fromkeys(use.column for use in uses))


def refuse_outcomes(formula: str, table: Table, outcomes: Iterable[Hashable], advice: str = "") -> None:
    """An outcome among the terms would explain itself."""
    used = [name for name in outcomes if name in variables(formula or None, table)]
    if used:
        raise DataError(f"Column {used[0]!r} is part of the outcome, so it cannot be in the formula. {advice}".strip())


def refuse_offsets(formula: str | None, argument: str, advice: str) -> None:
    """Refuse an offset in the formula of an `argument` that takes none, with `advice` on what to do instead."""
    if not formula:
        return
    for label, variable in _parsed(formula).variables.items():
        if variable.is_offset:
            raise DataError(f"{argument} takes no offset, so it cannot hold {label}. {advice}")


def _check_text_is_labels(
    table: Table, name: str, column: pd.Series, codes: Int[np.ndarray, " n"], labels: pd.Index
) -> None:
    """Text that nobody declared a factor may be numbers that were read badly, or may hold a mark for gaps."""
    if cells.reads_as_numbers(codes, labels):
        cells.refuse_text(name, column, table.index, f"If they are labels, write C({quoted(name)}).")
    marks = [label for label in labels if str(label).strip().lower() in _ONLY_EVER_GAPS]
    if marks:
        warn(f"Column {name!r} has the level {marks[0]!r}. If it marks a missing value, leave those cells empty.")


def _model_column(table: Table, name: str, as_labels: bool, full_rank: bool) -> np.ndarray | pd.Categorical:
    """Numbers, or a categorical with only the levels that occur."""
    column = table.column(name)
    if column.ndim > 1:
        raise DataError(f"Column {name!r} has more than one value per row, so a formula cannot use it.")
    declared = as_labels or isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and not cells.is_text(column).any():
        return table.numbers(name)
    codes, labels = table.labels(name)
    if not declared:
        _check_text_is_labels(table, name, column, codes, labels)
    without_blanks = column.where(codes >= 0) if (codes < 0).any() else column
    levels = pd.Categorical(without_blanks.array)
    # A treatment that is set to one level for everyone keeps the columns of the others.
    return levels if len(labels) == 1 and not full_rank else levels.remove_unused_categories()


def _model_frame(table: Table, uses: Iterable[Use], full_rank: bool) -> pd.DataFrame:
    """The columns that a formula reads. One counts as declared a factor only if every use declares it so."""
    as_labels: dict[str, bool] = {}
    for use in uses:
        as_labels[use.column] = as_labels.get(use.column, True) and use.as_labels
    columns = {name: _model_column(table, name, declared, full_rank) for name, declared in as_labels.items()}
    return pd.DataFrame(columns, index=table.index, copy=False)


def _expression_for(variable: Variable, columns: list[str], frame: pd.DataFrame, sample: Sample) -> Expression:
    """With frequency weights, it learns a median or a knot from the rows that they stand for."""
    expression = Expression(variable, columns)
    if sample.frequencies is None or not (sample.frequencies > 1).any():
        return expression
    trial = Expression(variable, columns)
    trial(frame)
    if trial.summarises:
        if sample.observations > _MOST_REPEATED:
            raise DataError(f"{variable.label} summarises over {_MOST_REPEATED:,} observations. Make it a column.")
        repeated = np.repeat(np.arange(len(frame)), sample.frequencies.astype(int))
        expression(frame[columns].take(repeated))  # it learns from its first call
    return expression


def _evaluate(table: Table, parsed: Parsed, full_rank: bool, gaps: bool) -> _Evaluated:
    uses = {label: columns_in(variable, table.source.names) for label, variable in parsed.variables.items()}
    frame = _model_frame(table, itertools.chain(*uses.values()), full_rank)
    expressions = {}
    values = {}
    lacking = {}
    for label, variable in parsed.variables.items():
        columns = _distinct_columns(uses[label])
        rows = frame
        sample = table.sample
        if gaps:
            without_value = rows_lacking(variable, frame[columns])
            if without_value.any():
                lacking[label] = without_value
                rows = frame[~without_value]
                sample = sample.take(~without_value)
        expressions[label] = _expression_for(variable, columns, rows, sample)
        value = as_value(label, expressions[label](rows), rows.index, full_rank=full_rank)
        values[label] = filled(value, lacking[label]) if label in lacking else value
    return _Evaluated(frame, expressions, values, lacking)


def _absorbed(terms: list[Term], values: dict[str, Value], strata: Int[np.ndarray, " n"] | None) -> list[Term]:
    """The intercept, and those parts of interactions that are constant within strata: `centre` in `arm:centre`."""
    if strata is None:
        return [()]
    _, first_rows = np.unique(strata, return_index=True)
    first_of_stratum = first_rows[strata]

    @functools.cache
    def is_constant(label: str) -> bool:
        numbers = as_numbers(values[label])
        return np.array_equal(numbers, numbers[first_of_stratum])

    parts: dict[frozenset[str], Term] = {frozenset(): ()}
    for interaction in (term for term in terms if len(term) > 1):
        constant = [label for label in interaction if is_constant(label)]
        if len(constant) == len(interaction):
            continue  # it is left in, to be refused as collinear with the strata
        for size in range(1, len(constant) + 1):
            parts |= {frozenset(part): part for part in itertools.combinations(constant, size)}
    return sorted(parts.values(), key=len)


def _refuse_not_finite(
    table: Table, design: Columns, offsets: list[str], total: Float[np.ndarray, " n"] | None
) -> None:
    if not np.isfinite(design.matrix).all():
        for name, column in zip(design.names, design.matrix.T, strict=True):
            table.check(name, ~np.isfinite(column), "of the design matrix is not finite")
    if total is not None:
        table.check(" + ".join(offsets), ~np.isfinite(total), "of the design matrix is not finite")


def _names_by_term(formula: str, terms: list[Term], design: Columns) -> dict[str, list[str]]:
    """The names of each term's columns. No two terms, and no two columns, may have one name."""
    by_term = {}
    for term in terms:
        by_term[":".join(term)] = [
            name for name, owner in zip(design.names, design.terms, strict=True) if owner == term
        ]
    if len(set(design.names)) < len(design.names) or len(by_term) < len(terms):
        names = listing(design.names)
        raise DataError(f"Two terms of {formula!r} would share a name, among {names}. Rename a column.")
    return by_term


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
    frame, expressions, values, lacking = _evaluate(table, parsed, full_rank, gaps)

    offsets = [label for label, variable in parsed.variables.items() if variable.is_offset]
    if offsets and not offset:
        raise DataError(f"This model takes no offset, so the formula {formula!r} cannot hold {offsets[0]}.")
    written = [term for term in parsed.terms if not set(term) & set(offsets)]
    absorbed = _absorbed(written, values, strata) if baseline else []
    estimated = [term for term in written if set(term) not in map(set, absorbed)]
    if not estimated and not empty:
        raise DataError(f"The formula {formula!r} has no terms to estimate.")
    refuse_identifiers(estimated, values, table.sample)

    recipe = Recipe(estimated, absorbed, offsets, expressions, values)
    design = recipe.columns(values, len(table))
    total_offset = recipe.offset(values)
    _refuse_not_finite(table, design, offsets, total_offset)
    if full_rank and len(table) < len(design.names) + baseline:
        raise DataError(f"Too few rows: {len(table)}, for the {len(design.names)} terms of {formula!r}.")
    by_term = _names_by_term(formula, estimated, design)
    if full_rank and not lacking:
        refuse_collinear(design.matrix, design.names, baseline=baseline, strata=strata)
    matrix = with_gaps(design.matrix, design.terms, lacking) if lacking else design.matrix
    return Terms(matrix, design.names, frame, total_offset, recipe, strata, by_term, table.sample)
