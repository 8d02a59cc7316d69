"""What a study's functions compute, as digests that can be compared with a later run's."""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.running.software import software
from jaxsemi.study.program import Program
from jaxsemi.study.records import Traces
from jaxsemi.tracing import Identified
from jaxsemi.tracing.digest import digest_of

_CONSTANTS = (str, bytes, bool, int, float, complex, np.generic, range, type(None))
_MUTATORS = {"append", "extend", "insert", "pop", "add", "update", "setdefault", "clear"}
_ASSIGNMENTS = {"STORE_SUBSCR", "COPY"}  # the second begins x[k] += 1


def _instructions(code: types.CodeType) -> list[dis.Instruction]:
    inner = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return [*dis.get_instructions(code), *(step for each in inner for step in _instructions(each))]


def _state_of(code: types.CodeType) -> set[str]:
    """The variables and attributes that it seems to change, as it would a counter, a log or a cache."""
    steps, changed = _instructions(code), set()
    for step, after, then in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False):
        loaded = step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
        called = after.opname in ("LOAD_ATTR", "LOAD_METHOD") and after.argval in _MUTATORS
        indexed = after.opname.startswith(("LOAD_CONST", "LOAD_FAST", "LOAD_SMALL")) and then.opname in _ASSIGNMENTS
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR") or (loaded and (called or indexed)):
            changed.add(step.argval)
    return changed


def _reads(function: types.FunctionType) -> Options:
    """What it reads from outside itself."""
    code = function.__code__
    names = sorted({step.argval for step in _instructions(code) if step.opname == "LOAD_GLOBAL"})
    values = {name: function.__globals__.get(name) for name in names}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def _of_table(table: pd.DataFrame) -> Any:
    try:
        rows = pd.util.hash_pandas_object(table)
    except TypeError:  # some cells are lists or the like
        rows = pd.util.hash_pandas_object(table.astype(str))
    return list(map(str, table.columns)), hashlib.sha256(rows.to_numpy().tobytes()).hexdigest()


class _Description:
    """A trace where there is one, and otherwise Python code and settings. It stays out of libraries' code."""

    def __init__(self) -> None:
        self._modules, self._state, self._seen = set[Any](), set[str](), list[Any]()

    def of_root(self, value: Any) -> Any:
        """Of a function that a study is given, whose module is the user's own."""
        inner = value
        while callable(wrapped := getattr(inner, "function", None) or getattr(inner, "func", None)):
            inner = wrapped
        self._modules.add(getattr(inner, "__module__", None))
        return self.of(value)

    def of(self, value: Any) -> Any:
        if isinstance(value, Identified):
            return value.lasting
        if isinstance(value, _CONSTANTS):
            return repr(value)
        if isinstance(value, pd.Series | pd.DataFrame):
            return _of_table(pd.DataFrame(value))
        if isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "O") in "biufU":
            return value.shape, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        if any(value is each for each in self._seen):
            return "itself"
        self._seen.append(value)
        described = [self.of(part) for part in self._parts(value)]
        self._seen.pop()
        return sorted(described, key=repr) if isinstance(value, set | frozenset) else described

    def _settings(self, values: Mapping[str, Any]) -> list[Any]:
        return [pair for pair in values.items() if pair[0] not in self._state and not pair[0].startswith("__")]

    def _parts(self, value: Any) -> Iterable[Any]:
        module = getattr(value, "__module__", None)
        own = isinstance(module, str) and module in self._modules
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_names, value.co_consts
        if isinstance(value, types.FunctionType) and own:
            self._state |= _state_of(value.__code__)
            return value.__code__, value.__defaults__, value.__kwdefaults__, self._settings(_reads(value))
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, Mapping | list | tuple | set | frozenset):
            return value.items() if isinstance(value, Mapping) else value
        if own and isinstance(value, type):
            return vars(value).get("__call__"), self._settings(vars(value))
        if own and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if (
            own
            or isinstance(value, types.SimpleNamespace)
            or (dataclasses.is_dataclass(value) and not isinstance(value, type))
        ):
            return self._attributes(value)
        return [module if isinstance(module, str) else None, getattr(value, "__qualname__", type(value).__qualname__)]

    def _attributes(self, value: Any) -> Iterator[Any]:
        yield type(value)  # first, since its methods show which attributes are state
        yield self._settings(getattr(value, "__dict__", {}))


def traces_of(program: Program) -> Traces:
    """Of an `identified` program."""
    parts = {"the generator": [program.generate, program.as_frame]}
    parts |= {f"the estimator {name!r}": [fit] for name, fit in program.estimators}
    return {software(): {name: digest_of(list(map(_Description().of_root, part))) for name, part in parts.items()}}
