"""Evaluate a formula's variables so that new rows get what the fitted rows would have got."""

import ast
import copy
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.functions import Labels, refuse_other_form
from jaxsemi.frames.formulas.names import as_written, function_named, value_named
from jaxsemi.frames.formulas.syntax import Variable

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub)
_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)

Path = tuple[str | int | None, ...]
"""Where a node is in a variable's code, as the steps down to it. Pickled fits hold these, so they must not change."""


class Expression:
    """A variable that remembers what it learnt from the fitted rows: a mean, quantiles, a spline's knots.

    Whatever part of it does not have a value per row is computed once, and kept.
    """

    def __init__(self, variable: Variable, columns: list[str]) -> None:
        self.variable = variable
        self.columns = columns
        self._kept: dict[Path, Any] = {}
        self._states: dict[Path, dict] = {}  # of the stateful transforms
        self._fitted = False
        self.summarises = False
        """Whether it learnt anything from the rows, so that their frequencies matter."""

    def __call__(self, frame: pd.DataFrame) -> Any:
        """Its value on some rows. Those of the first call are the fitted rows."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.variable.code, frame, ())
        except DataError:
            raise
        except Exception as error:  # the expression may call anything
            raise DataError(f"Cannot evaluate {self.variable.label}: {self._explain(error, frame)}") from None
        self._fitted = True
        return value

    def _explain(self, error: Exception, frame: pd.DataFrame) -> str:
        lines = str(error).strip().splitlines()
        reason = lines[0].rstrip(".") if lines else type(error).__name__
        labelled = [name for name in self.columns if isinstance(frame[name].dtype, pd.CategoricalDtype)]
        if labelled and isinstance(error, TypeError):
            return f"{reason}. Column {labelled[0]!r} holds labels, not numbers."
        return f"{reason}."

    def _value(self, node: ast.expr, frame: pd.DataFrame, path: Path) -> Any:
        if path in self._kept:
            return self._kept[path]
        value = self._compute(node, frame, path)
        if self._fitted:
            return value
        reads_columns = self._reads_columns(node)
        if not (reads_columns and _goes_by_row(value, len(frame))):
            self.summarises |= reads_columns
            self._kept[path] = copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
        return value

    def _name_of(self, node: ast.Name) -> str:
        return as_written(self.variable.name_of(node), self.columns)

    def _reads_columns(self, node: ast.expr) -> bool:
        names = {self._name_of(each) for each in ast.walk(node) if isinstance(each, ast.Name)}
        return bool(names & {*self.columns, "Q"})  # Q("a b") reads a column too

    def _compute(self, node: ast.expr, frame: pd.DataFrame, path: Path) -> Any:
        """Python's own `and`, `or`, `not` and `in` do not work row by row, so they are done here."""
        match node:
            case ast.Name():
                name = self._name_of(node)
                return frame[name] if name in self.columns else value_named(name, node, self.variable.code)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return frame[name]
            case ast.Call():
                return self._call(node, frame, path)
            case ast.BoolOp(op=operator, values=parts):
                conditions = [_condition(self._value(part, frame, (*path, k))) for k, part in enumerate(parts)]
                return functools.reduce(np.logical_and if isinstance(operator, ast.And) else np.logical_or, conditions)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return np.logical_not(_condition(self._value(part, frame, (*path, 0))))
            case ast.Compare(left=left, ops=[ast.In()], comparators=[right]):
                return _is_in(self._value(left, frame, (*path, 0)), self._value(right, frame, (*path, 1)))
        return self._by_python(node, frame, path)

    def _call(self, node: ast.Call, frame: pd.DataFrame, path: Path) -> Any:
        of_function = (*path, "function")
        if isinstance(node.func, ast.Name):
            function = self._kept.get(of_function) or function_named(node.func.id)
            self._kept[of_function] = function
        else:
            function = self._value(node.func, frame, of_function)
        arguments = [self._value(each, frame, (*path, k)) for k, each in enumerate(node.args)]
        keywords = {str(each.arg): self._value(each.value, frame, (*path, each.arg)) for each in node.keywords}
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._states.setdefault(path, {})
            self.summarises = True
        return function(*arguments, **keywords)

    def _by_python(self, node: ast.expr, frame: pd.DataFrame, path: Path) -> Any:
        """Evaluate the node's operands here, and let Python apply the node itself to them."""
        operands: dict[str, Any] = {}

        def evaluated(child: ast.expr, as_number: bool = False) -> ast.Name:
            """A new name, which `operands` binds to the child's value."""
            name = f"_{len(operands)}"
            value = self._value(child, frame, (*path, name))
            if isinstance(node, ast.Compare):
                _refuse_undefined(value)
            # NumPy's True + True is True, and R's is 2.
            needs_converting = as_number and getattr(value, "dtype", None) == np.dtype(bool)
            operands[name] = value * 1.0 if needs_converting else value
            return ast.Name(name, ast.Load())

        operation = copy.copy(node)
        is_arithmetic = isinstance(getattr(node, "op", None), _ARITHMETIC)
        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.expr):
                setattr(operation, field, evaluated(child, as_number=is_arithmetic))
            elif isinstance(child, list):
                setattr(operation, field, [evaluated(each) if isinstance(each, ast.expr) else each for each in child])
        if isinstance(node, ast.Compare):
            for side in operands.values():
                _check_labels(side, operands.values())
        code = compile(ast.fix_missing_locations(ast.Expression(operation)), "formula", "eval")
        return eval(code, {}, operands)


def _goes_by_row(result: Any, rows: int) -> bool:
    """Whether something computed from the columns has a part for each row, and so is no summary of them."""
    value = result.values if isinstance(result, Labels) else result
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return len(value) == rows or any(np.shape(part)[:1] == (rows,) for part in parts)
    if isinstance(value, pd.Series | pd.DataFrame):
        return len(value) >= rows
    if isinstance(value, np.ndarray | pd.Index):
        return value.shape[:1] == (rows,)
    # What is neither a number nor an array, such as x.groupby(g) or x.str, may still hold the rows.
    return not np.isscalar(value)


def _is_in(values: Any, among: Any) -> np.ndarray:
    choices = among if pd.api.types.is_list_like(among) else [among]
    _check_labels(values, choices)
    return pd.Series(values).isin(choices).to_numpy()


def _check_labels(column: Any, compared_with: Iterable[object]) -> None:
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        for label in compared_with:
            refuse_other_form(label, column.dtype.categories)


def _refuse_undefined(value: object) -> None:
    """NumPy would take a comparison with NaN to be false."""
    gaps = np.count_nonzero(pd.isna(value))
    if gaps:
        raise ValueError(f"its condition is undefined in {gaps} row(s), as with the log of a negative number")


def _condition(value: Any) -> Any:
    """As in R, any number but 0 is true. The product refuses text."""
    _refuse_undefined(value)
    return value * 1.0 != 0
