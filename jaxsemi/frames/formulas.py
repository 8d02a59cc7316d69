"""Right-hand sides in formulaic's language, as checked design matrices."""

import ast
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from jaxtyping import Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.follow_up import as_names
from jaxsemi.frames.table import Table


class Terms(NamedTuple):
    """A design matrix, and what is needed to build the same columns for new rows."""

    matrix: Float[np.ndarray, "n p"]
    names: list[str]
    spec: Any
    frame: pd.DataFrame

    def at(self, rows: Mapping[str, Any]) -> Float[np.ndarray, "m p"]:
        """The same terms for other values of the columns."""
        frame = pd.DataFrame({name: np.asarray(rows[name]) for name in self.frame})
        for name, column in self.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                if unseen := [label for label in frame[name].unique() if label not in column.cat.categories]:
                    raise DataError(f"Column {name!r} has levels that the fit did not see: {listing(unseen)}.")
                frame[name] = frame[name].astype(column.dtype)
            else:
                frame[name] = cells.numbers(name, frame[name], frame.index)
        with np.errstate(all="ignore"):
            return np.asarray(self.spec.get_model_matrix(frame, na_action="ignore"), float)[:, -len(self.names) :]


def quoted(name: str) -> str:
    """A column name as a formula term."""
    return name if name.isidentifier() else f"`{name}`"


@functools.lru_cache(maxsize=256)
def _parse(formula: str) -> Any:
    try:
        parsed = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]} Put a name with spaces or symbols "
            "in backticks."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"Give only the right-hand side of the formula, such as 'x1 + x2', not {formula!r}.")
    return parsed


def variables(formula: str | None) -> list[str]:
    """The columns that a formula reads."""
    if formula is None:
        return []
    if not isinstance(formula, str):
        raise DataError(f"A formula is a string such as 'x1 + x2', not {formula!r}.")
    return list(_variables(formula))


@functools.lru_cache(maxsize=256)
def _variables(formula: str) -> dict[str, bool]:
    """Each column, and whether the formula always wraps it in C()."""
    found: dict[str, bool] = {}
    for factor in (factor for term in _parse(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found[factor.expr] = False
        elif factor.eval_method.value == "python":
            for name, as_labels in _columns_in(factor.expr):
                found[name] = found.get(name, True) and as_labels
    return found


def _columns_in(expression: str) -> Iterator[tuple[str, bool]]:
    """Each use of a column in Python code, and whether it is the whole first argument of C()."""
    aliases: dict[str, str] = {}

    def visit(node: ast.AST, as_labels: bool = False, may_be_helper: bool = False) -> Iterator[tuple[str, bool]]:
        match node:
            case ast.Name(id=name):
                # A column may share a transform's name, as in log(scale).
                if not (may_be_helper and name in TRANSFORMS) and name not in ("bool", "float", "int", "str"):
                    yield aliases.get(name, name), as_labels
            case ast.Attribute(value=owner):
                yield from visit(owner, may_be_helper=True)
            case ast.Call(func=ast.Name(id="strata" | "cluster" as argument_name)):
                raise DataError(f"A formula cannot hold {expression}. Use the argument {argument_name}= instead.")
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                yield name, as_labels
            case ast.Call(func=function, args=arguments, keywords=keywords):
                is_c = isinstance(function, ast.Name) and function.id == "C"
                if not isinstance(function, ast.Name):
                    yield from visit(function)
                for position, argument in enumerate([*arguments, *(keyword.value for keyword in keywords)]):
                    yield from visit(argument, is_c and position == 0, is_c and position > 0)
            case _:
                for child in ast.iter_child_nodes(node):
                    yield from visit(child)

    return visit(ast.parse(sanitize_variable_names(expression, {}, aliases).strip(), mode="eval"))


def _model_column(table: Table, name: str, as_labels: bool) -> Any:
    """Numbers, or a categorical with only the levels that occur."""
    column = table.column(name)
    if column.ndim > 1:
        raise DataError(f"Column {name!r} has more than one value per row, so a formula cannot use it.")
    declared = as_labels or isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and (cells.is_plain_number(column) or not cells.is_text(column).any()):
        return table.numbers(name)
    codes, labels = table.labels(name)
    if not declared and pd.to_numeric(labels, errors="coerce").notna()[codes].mean() > 0.5:
        cells.refuse_text(name, column, table.index, f"If they are labels, write C({quoted(name)}).")
    if len(labels) == 1:
        raise DataError(f"Column {name!r} has the one level {labels[0]!r} in the rows used. Remove it.")
    return pd.Categorical(column.array).remove_unused_categories()


def as_formula(terms: str | Sequence[str] | None, table: Table) -> str:
    """An argument that takes column names or a formula, as a formula; empty for None."""
    return " + ".join(quoted(name) if name in table.source.names else name for name in as_names(terms))


def _model_frame(table: Table, formula: str) -> pd.DataFrame:
    columns = {name: _model_column(table, name, as_labels) for name, as_labels in _variables(formula).items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def read_terms(
    table: Table, formula: str, *, baseline: bool = False, strata: Int[np.ndarray, " n"] | None = None
) -> Terms:
    """The design matrix, refused if it is not finite or not of full rank.

    With `baseline`, a baseline hazard (one per stratum) takes the place of the intercept.
    """
    frame, parsed = _model_frame(table, formula), _parse(formula)
    if baseline and "1" not in map(str, parsed):
        parsed = _parse(f"{formula} + 1")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            built = parsed.get_model_matrix(frame, output="numpy", na_action="ignore", context={})
        matrix, names = np.asarray(built, float), list(built.model_spec.column_names)
    except (FormulaicError, TypeError, ValueError) as error:
        raise DataError(f"Cannot evaluate the formula {formula!r}: {error}") from None
    if baseline:
        matrix, names = matrix[:, 1:], names[1:]
    if not names:
        raise DataError(f"The formula {formula!r} has no terms to estimate.")
    if not np.isfinite(matrix).all():
        for name, values in zip(names, matrix.T, strict=True):
            table.check(name, ~np.isfinite(values), "of the design matrix is not finite")
    if len(table) < len(names) + baseline:
        raise DataError(f"Too few rows: {len(table)}, for the {len(names)} terms of {formula!r}.")
    refuse_collinear(matrix, names, baseline=baseline, strata=strata)
    return Terms(matrix, names, built.model_spec, frame)
