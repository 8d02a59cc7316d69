"""What each name in a formula's variable means: a column, one of our functions, or something of the caller's."""

import ast
import builtins
import itertools
import numbers
import sysconfig
import types
import unicodedata
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, users_frames
from jaxsemi.frames.formulas.functions import CONSTANTS, FACTORS, FUNCTIONS
from jaxsemi.frames.formulas.syntax import Variable, called

_MOST_CONSTANTS = 100  # a longer list in the caller's scope is more likely a column that the frame lacks
_SHORT_CONSTANTS = {"T": True, "F": False}
_METHODS_TAKING_FUNCTIONS = ("map", "apply", "transform", "agg", "pipe", "vectorize")


class Use(NamedTuple):
    """A column that a variable reads, and whether it is declared a factor there."""

    column: str
    as_labels: bool


def _callers_names() -> ChainMap[str, Any]:
    """What a name means where the user called from, or in the calls that led there. Other libraries do not count."""
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    nearest, *further = users_frames()
    users_own = [frame for frame in further if not frame.f_code.co_filename.startswith((*libraries, "<frozen"))]
    scopes: list[dict[str, Any]] = []
    for _, in_one_file in itertools.groupby([nearest, *users_own], lambda frame: id(frame.f_globals)):
        calls = list(in_one_file)
        scopes.extend(frame.f_locals for frame in calls)
        scopes.append(calls[0].f_globals)
    return ChainMap(*scopes, vars(builtins))


def as_written(name: str, columns: Collection[Label]) -> str:
    """The column's own spelling. Python's parser puts a name in a standard Unicode form, as with the µ of µg."""
    if name in columns:
        return name
    return next((each for each in columns if unicodedata.normalize("NFKC", str(each)) == name), name)


def _is_setting(value: object) -> bool:
    """Whether a value of the caller's could be meant in a formula: a constant, a few of them, or code."""
    if isinstance(value, np.ndarray):
        return value.size <= _MOST_CONSTANTS
    if isinstance(value, list | tuple | range | set):
        return len(value) <= _MOST_CONSTANTS
    return isinstance(value, numbers.Number | str | dict | types.ModuleType) or callable(value)


def _is_short_constant(name: str) -> bool:
    """Whether `name` is R's T or F. As in R, a caller's variable of that name hides it, but a function does not."""
    if name not in _SHORT_CONSTANTS:
        return False
    theirs = _callers_names()
    return name not in theirs or callable(theirs[name]) or isinstance(theirs[name], types.ModuleType)


def _is_column(name: str, available: Collection[Label]) -> bool:
    """A name that means nothing else counts as a column, so that the message says that the frame lacks it."""
    if name in available:
        return True
    return not (name in CONSTANTS or _is_short_constant(name) or _is_setting(_callers_names().get(name)))


def columns_in(variable: Variable, available: Collection[Label]) -> list[Use]:
    """A name is a column if the data have it. Otherwise it may be a function or a constant of the caller's."""

    def visit(node: ast.AST, as_labels: bool = False, is_factor_option: bool = False) -> Iterator[Use]:
        match node:
            case ast.Name(id=name) if name in variable.aliases:
                yield Use(variable.aliases[name], as_labels)
            case ast.Name(id=name) if is_factor_option and name in FUNCTIONS:  # as in C(g, Sum)
                return
            case ast.Name(id=name):
                written = as_written(name, available)
                if _is_column(written, available):
                    yield Use(written, as_labels)
            case ast.Attribute(value=ast.Name(id="np" | "contr")):
                return
            case ast.Call(func=ast.Name(id="strata" | "cluster" as keyword_name)):
                raise DataError(
                    f"A formula cannot hold {variable.label}. Use the argument {keyword_name}= instead, if the model "
                    "has one."
                )
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                yield Use(name, as_labels)
            case ast.Call(func=function, args=arguments, keywords=keywords):
                if not isinstance(function, ast.Name):
                    yield from visit(function)
                is_factor = called(node) in FACTORS
                given = [*arguments, *(keyword.value for keyword in keywords)]
                for first in given[:1]:
                    yield from visit(first, as_labels=is_factor)
                for other in given[1:]:
                    yield from visit(other, is_factor_option=is_factor)
            case _:
                for child in ast.iter_child_nodes(node):
                    yield from visit(child)

    uses = list(visit(variable.code))
    # With no column at all, a name that the caller happens to have is a column that the frame lacks.
    return uses or [Use(name, as_labels=False) for name in _names_of_values(variable.code)[:1]]


def _names_of_values(code: ast.AST) -> list[str]:
    """The names that are not called as functions."""
    functions = {node.func for node in ast.walk(code) if isinstance(node, ast.Call)}
    return [node.id for node in ast.walk(code) if isinstance(node, ast.Name) and node not in functions]


def _is_used_as_code(name: ast.Name, code: ast.expr) -> bool:
    """Whether the name stands for an object or a function and not for data, as F does in `F.cdf(x)` and `x.map(F)`."""
    for node in ast.walk(code):
        match node:
            case ast.Attribute(value=owner) if owner is name:
                return True
            case ast.Call(func=ast.Attribute(attr=method), args=[first, *_]) if first is name:
                return method in _METHODS_TAKING_FUNCTIONS
    return False


def value_named(name: str, node: ast.Name, code: ast.expr) -> Any:
    """What a name that is no column means at its `node` in `code`. The caller's values come before ours."""
    if _is_short_constant(name) and not _is_used_as_code(node, code):
        return _SHORT_CONSTANTS[name]
    ours = FUNCTIONS | CONSTANTS
    if name in ours and name in ("np", "contr"):
        return ours[name]
    return _look_up(name, ChainMap(_callers_names(), ours))


def function_named(name: str) -> Any:
    """Our functions come before the caller's, so that `from math import log` breaks nothing."""
    ours = FUNCTIONS | CONSTANTS
    if name in ours:
        return ours[name]
    theirs = _callers_names()
    if not callable(theirs.get(name)) and hasattr(builtins, name):  # as when the caller has a number named max
        return getattr(builtins, name)
    return _look_up(name, theirs)


def _look_up(name: str, scope: Mapping[str, Any]) -> Any:
    if name not in scope:
        raise ValueError(f"there is no function {name!r}, built in or where you called from")
    return scope[name]
