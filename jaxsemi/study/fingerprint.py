"""What a study's functions compute, as digests that can be compared with a later run's.

A checkpoint stores them by `software()`, which lists the versions in use. Digests from other versions are not compared.
"""

import contextlib
import dataclasses
import dis
import types
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.running.software import software
from jaxsemi.study.program import Program
from jaxsemi.study.records import Traces
from jaxsemi.tracing.digest import digest_of
from jaxsemi.tracing.identity import Description

_STORES = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"}
_LOADS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"}
_MUTATING_METHODS = {"append", "extend", "insert", "pop", "add", "update", "setdefault", "clear"}
_LOADS_OF_A_KEY = ("LOAD_CONST", "LOAD_FAST", "LOAD_SMALL")  # prefixes, since these instructions have variants
_ITEM_ASSIGNMENTS = {"STORE_SUBSCR", "COPY"}  # what follows the key in x[k] = v, and in x[k] += v


def traces_of(program: Program) -> Traces:
    """Digests of the generator and of each estimator. The program must have been through `identify.identified`."""
    parts: dict[str, list[object]] = {"the generator": [program.generate, program.as_frame]}
    for name, fit in program.estimators:
        parts[f"the estimator {name!r}"] = [fit]
    return {software(): {name: _digest(functions) for name, functions in parts.items()}}


def _digest(functions: list[object]) -> str:
    description = _UsersCode()
    return digest_of([description.of_given(function) for function in functions])


class _UsersCode(Description):
    """Plain Python by its bytecode and the settings that it reads. A library's code is known by its name alone.

    A variable that the code itself changes, such as a counter, is state and not a setting, and is left out.
    """

    def __init__(self) -> None:
        super().__init__()
        self._users_modules: set[str | None] = set()
        self._state: set[str] = set()

    def of_given(self, function: object) -> object:
        """Describe a function that was passed to the study. From now on its module counts as the user's own code."""
        self._users_modules.add(getattr(_unwrapped(function), "__module__", None))
        return self.of(function)

    def parts_of_object(self, value: object) -> Iterable[object]:
        if isinstance(value, pd.Series | pd.DataFrame):
            return _parts_of_table(pd.DataFrame(value))
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        module = _module_of(value)
        if module is not None and module in self._users_modules:
            return self._parts_of_users(value)
        is_a_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
        if is_a_record or isinstance(value, types.SimpleNamespace):
            return self._attributes(value)
        return module, getattr(value, "__qualname__", type(value).__qualname__)

    def _parts_of_users(self, value: object) -> Iterable[object]:
        if isinstance(value, types.FunctionType):
            self._state |= _changed_by(value.__code__)
            return value.__code__, value.__defaults__, value.__kwdefaults__, self._settings(_read_by(value))
        if isinstance(value, type):
            return vars(value).get("__call__"), self._settings(vars(value))
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        return self._attributes(value)

    def _attributes(self, value: object) -> Iterator[object]:
        yield type(value)  # described before the next line runs, since its methods show which attributes are state
        yield self._settings(getattr(value, "__dict__", {}))

    def _settings(self, values: Mapping[str, object]) -> list[tuple[str, object]]:
        return [(name, value) for name, value in values.items() if not (name in self._state or name.startswith("__"))]


def _unwrapped(function: object) -> object:
    """The function inside any `external` or `partial`."""
    inner = getattr(function, "function", None) or getattr(function, "func", None)
    return _unwrapped(inner) if callable(inner) else function


def _module_of(value: object) -> str | None:
    module = getattr(value, "__module__", None)
    return module if isinstance(module, str) else None


def _parts_of_table(table: pd.DataFrame) -> list[object]:
    try:
        row_hashes = pd.util.hash_pandas_object(table)
    except TypeError:  # some cells are lists or the like
        row_hashes = pd.util.hash_pandas_object(table.astype(str))
    return [list(map(str, table.columns)), row_hashes.to_numpy()]


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    """The code's instructions, followed by those of the functions that are defined inside it."""
    instructions = list(dis.get_instructions(code))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            instructions += _instructions(constant)
    return instructions


def _changed_by(code: types.CodeType) -> set[str]:
    """The variables and attributes that it seems to change, as it would a counter, a log or a cache."""
    instructions = _instructions(code)
    changed = {instruction.argval for instruction in instructions if instruction.opname in _STORES}
    # Look for a load of x, followed by `.append` or the like, or by a key and an assignment to that item.
    for first, second, third in zip(instructions, instructions[1:], instructions[2:], strict=False):
        calls_a_mutator = second.opname in ("LOAD_ATTR", "LOAD_METHOD") and second.argval in _MUTATING_METHODS
        assigns_an_item = second.opname.startswith(_LOADS_OF_A_KEY) and third.opname in _ITEM_ASSIGNMENTS
        if first.opname in _LOADS and (calls_a_mutator or assigns_an_item):
            changed.add(first.argval)
    return changed


def _read_by(function: types.FunctionType) -> Options:
    """The global and closure variables that the function reads, with their values."""
    code = function.__code__
    names = {instruction.argval for instruction in _instructions(code) if instruction.opname == "LOAD_GLOBAL"}
    values = {name: function.__globals__.get(name) for name in sorted(names)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values
