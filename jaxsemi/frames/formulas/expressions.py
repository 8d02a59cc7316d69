"""Evaluate a formula's variables so that new rows get what the fitted rows would have got."""

import ast
import builtins
import copy
import functools
import numbers
import types
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.errors import DataError
from jaxsemi.frames.formulas.functions import CONSTANTS, FACTORS, FUNCTIONS, Labels, callers_names, refuse_other_form
from jaxsemi.frames.formulas.syntax import Variable, called

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_MUTABLE = (list, dict, set, np.ndarray, pd.Series, pd.DataFrame)
_SHORT_CONSTANTS = {"T": True, "F": False}
_TAKE_FUNCTIONS = ("map", "apply", "transform", "agg", "pipe", "vectorize")
_MOST_CONSTANTS = 100  # a longer list in the caller's scope is more likely a column that the frame lacks


class Use(NamedTuple):
    """A column that a variable reads, and whether it is declared a factor there."""

    column: str
    as_labels: bool


def _is_setting(value: Any) -> bool:
    if isinstance(value, list | tuple | range | set | np.ndarray):
        return (value.size if isinstance(value, np.ndarray) else len(value)) <= _MOST_CONSTANTS
    return isinstance(value, numbers.Number | str | dict | types.ModuleType) or callable(value)


def _is_short_constant(name: str) -> bool:
    """As in R, T and F give way to the caller's values of those names. A function is no such value."""
    if name not in _SHORT_CONSTANTS:
        return False
    theirs = callers_names()
    return name not in theirs or callable(theirs[name]) or isinstance(theirs[name], types.ModuleType)


def _as_written(name: str, columns: Collection[Any]) -> str:
    """Python's parser puts a name in a standard Unicode form, as it does with the µ of µg."""
    if name in columns:
        return name
    return next((each for each in columns if unicodedata.normalize("NFKC", str(each)) == name), name)


def columns_in(variable: Variable, available: Collection[Any]) -> list[Use]:
    """A name is a column if the data have it. Otherwise it may be a function or a constant of the caller's."""

    def visit(node: ast.AST, as_labels: bool = False, helper: bool = False) -> Iterator[Use]:
        match node:
            case ast.Name(id=name) if name in variable.aliases:
                yield Use(variable.aliases[name], as_labels)
            case ast.Name(id=name):
                if helper and name in FUNCTIONS:  # as in C(g, Sum)
                    return
                name = _as_written(name, available)
                is_constant = name in CONSTANTS or _is_short_constant(name)
                if name in available or not (is_constant or _is_setting(callers_names().get(name))):
                    yield Use(name, as_labels)
            case ast.Attribute(value=ast.Name(id="np" | "contr")):
                return
            case ast.Call(func=ast.Name(id="strata" | "cluster" as keyword_name)):
                raise DataError(f"A formula cannot hold {variable.label}. Use the argument {keyword_name}= instead.")
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                yield Use(name, as_labels)
            case ast.Call(func=function, args=arguments, keywords=keywords):
                if not isinstance(function, ast.Name):
                    yield from visit(function)
                is_factor = called(node) in FACTORS
                for position, argument in enumerate([*arguments, *(keyword.value for keyword in keywords)]):
                    yield from visit(argument, is_factor and position == 0, is_factor and position > 0)
            case _:
                for child in ast.iter_child_nodes(node):
                    yield from visit(child)

    uses = list(visit(variable.code))
    # With no column at all, a name that the caller happens to have is a column that the frame lacks.
    return uses or [Use(name, False) for name in _names(variable.code)[:1]]


def _names(code: ast.AST) -> list[str]:
    """The names that are read as values."""
    functions = {node.func for node in ast.walk(code) if isinstance(node, ast.Call)}
    return [node.id for node in ast.walk(code) if isinstance(node, ast.Name) and node not in functions]


class Expression:
    """A variable that remembers what it learnt from the fitted rows: a mean, quantiles, a spline's knots.

    Whatever part of it does not have a value per row is computed once, and kept.
    """

    def __init__(self, variable: Variable, columns: list[str]) -> None:
        self.variable, self.columns = variable, columns
        self._kept: dict[tuple, Any] = {}
        self._states: dict[tuple, dict] = {}
        self._fitted = False
        self.summarises = False
        """Whether it learnt anything from the rows, so that their frequencies matter."""

    def __call__(self, frame: pd.DataFrame) -> Any:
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
        reason = str(error).strip().splitlines()[0].rstrip(".") if str(error).strip() else type(error).__name__
        labelled = [name for name in self.columns if isinstance(frame[name].dtype, pd.CategoricalDtype)]
        if labelled and isinstance(error, TypeError):
            return f"{reason}. Column {labelled[0]!r} holds labels, not numbers."
        return f"{reason}."

    def _value(self, node: ast.expr, frame: pd.DataFrame, path: tuple) -> Any:
        if path in self._kept:
            return self._kept[path]
        value = self._compute(node, frame, path)
        if not self._fitted and not self._goes_by_row(node, value, len(frame)):
            self.summarises |= self._reads_columns(node)
            self._kept[path] = copy.deepcopy(value) if isinstance(value, _MUTABLE) else value
        return value

    def _name_of(self, node: ast.Name) -> str:
        return _as_written(self.variable.name_of(node), self.columns)

    def _reads_columns(self, node: ast.expr) -> bool:
        names = {self._name_of(each) for each in ast.walk(node) if isinstance(each, ast.Name)}
        return bool(names & {*self.columns, "Q"})

    def _goes_by_row(self, node: ast.expr, value: Any, rows: int) -> bool:
        if not self._reads_columns(node):
            return False
        value = value.values if isinstance(value, Labels) else value
        if isinstance(value, list | tuple | dict):
            parts = value.values() if isinstance(value, dict) else value
            return len(value) == rows or any(np.shape(part)[:1] == (rows,) for part in parts)
        if isinstance(value, pd.Series | pd.DataFrame):
            return len(value) >= rows
        # What is neither a number nor an array, such as x.groupby(g) or x.str, may still hold the rows.
        return value.shape[:1] == (rows,) if isinstance(value, np.ndarray | pd.Index) else not np.isscalar(value)

    def _compute(self, node: ast.expr, frame: pd.DataFrame, path: tuple) -> Any:
        values: Options = {}

        def evaluated(child: ast.expr, number: bool = False) -> ast.expr:
            name = f"_{len(values)}"
            value = self._value(child, frame, (*path, name))
            if isinstance(node, ast.Compare):
                _defined(value)
            # NumPy's True + True is True, and R's is 2.
            values[name] = value * 1.0 if number and getattr(value, "dtype", None) == np.dtype(bool) else value
            return ast.Name(name, ast.Load())

        match node:
            case ast.Name():
                name = self._name_of(node)
                if name in self.columns:
                    return frame[name]
                if _is_short_constant(name) and not _is_used_as_code(node, self.variable.code):
                    return _SHORT_CONSTANTS[name]
                return _look_up(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return frame[name]
            case ast.Call(func=callee):
                where = (*path, "function")
                if isinstance(callee, ast.Name):
                    function = self._kept[where] = self._kept.get(where) or _look_up(callee.id, function=True)
                else:
                    function = self._value(callee, frame, where)
                arguments = [self._value(each, frame, (*path, k)) for k, each in enumerate(node.args)]
                keywords = {str(each.arg): self._value(each.value, frame, (*path, each.arg)) for each in node.keywords}
                if getattr(function, "__is_stateful_transform__", False):
                    keywords["_state"] = self._states.setdefault(path, {})
                    self.summarises = True
                return function(*arguments, **keywords)
            case ast.BoolOp(op=operator, values=parts):
                conditions = [_condition(self._value(part, frame, (*path, k))) for k, part in enumerate(parts)]
                return functools.reduce(np.logical_and if isinstance(operator, ast.And) else np.logical_or, conditions)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=part):
                return np.logical_not(_condition(self._value(part, frame, (*path, 0))))
            case ast.Compare(left=part, ops=[ast.In()], comparators=[among]):
                value, choices = (self._value(each, frame, (*path, k)) for k, each in enumerate((part, among)))
                choices = choices if pd.api.types.is_list_like(choices) else [choices]
                _check_labels(value, choices)
                return pd.Series(value).isin(choices).to_numpy()
        step = copy.copy(node)
        number = isinstance(getattr(node, "op", None), (*_ARITHMETIC, ast.USub))
        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.expr):
                setattr(step, field, evaluated(child, number))
            elif isinstance(child, list):
                setattr(step, field, [evaluated(each) if isinstance(each, ast.expr) else each for each in child])
        if isinstance(node, ast.Compare):
            for side in values.values():
                _check_labels(side, values.values())
        return eval(compile(ast.fix_missing_locations(ast.Expression(step)), "formula", "eval"), {}, values)


def _is_used_as_code(name: ast.Name, code: ast.expr) -> bool:
    """As F is in `F.cdf(x)` and `x.map(F)`."""
    for node in ast.walk(code):
        match node:
            case ast.Attribute(value=owner) if owner is name:
                return True
            case ast.Call(func=ast.Attribute(attr=method), args=[first, *_]) if first is name:
                return method in _TAKE_FUNCTIONS
    return False


def _check_labels(column: Any, compared_with: Iterable[Any]) -> None:
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        for label in compared_with:
            refuse_other_form(label, column.dtype.categories)


def _defined(value: Any) -> Any:
    """NumPy would take a comparison with NaN to be false."""
    if gaps := np.count_nonzero(pd.isna(value)):
        raise ValueError(f"its condition is undefined in {gaps} row(s), as with the log of a negative number")
    return value


def _condition(value: Any) -> Any:
    return _defined(value) * 1.0 != 0


def _look_up(name: str, function: bool = False) -> Any:
    """Ours come first as functions, so that `from math import log` breaks nothing. The caller's do as values."""
    ours = FUNCTIONS | CONSTANTS
    if name in ours and (function or name in ("np", "contr")):
        return ours[name]
    theirs = callers_names()
    if function and not callable(theirs.get(name)) and hasattr(builtins, name):
        return getattr(builtins, name)
    if name not in theirs and name not in ours:
        raise ValueError(f"there is no function {name!r}, built in or where you called from")
    return theirs[name] if name in theirs else ours[name]
