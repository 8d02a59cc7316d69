"""Traces and plans kept beside JAX's disk cache, which saves compiling a program but not tracing it."""

import contextlib
import dataclasses
import enum
import functools
import pickle
import tempfile
import types
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import scipy

from jaxsemi.aliases import Function
from jaxsemi.running.cache_folder import trace_folder
from jaxsemi.running.plan import Plan
from jaxsemi.running.programs import collector_paused
from jaxsemi.running.software import jax_settings, software
from jaxsemi.tracing import Identified
from jaxsemi.tracing.digest import describe, digest_of, is_foreign
from jaxsemi_kernels.jax_internals import Tracer

_PLAIN = (str, bytes, bool, int, float, type(None), enum.Enum, np.dtype, jax.tree_util.PyTreeDef, jax.Device)


class _Unnamed(Exception):
    """Another process could not tell this value from one that traces differently."""


def _name_of(value: Any, compiled_in: bool = False) -> Any:
    """What decides the trace. An array that is an argument counts by its shape, and one `compiled_in` by its values."""

    def each(values: Any, compiled_in: bool = compiled_in) -> list:
        return [_name_of(part, compiled_in) for part in values]

    if isinstance(value, Tracer) or eqx.is_array(value):
        return describe(value) if compiled_in else str(jax.typeof(value))
    if isinstance(value, _PLAIN):
        return type(value).__name__, repr(value)
    if isinstance(value, Identified):
        return value.lasting
    if isinstance(value, functools.partial):
        return each([value.func, value.args, value.keywords], True)
    if isinstance(value, types.FunctionType) and not is_foreign(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__code__.co_qualname, value.__code__.co_firstlineno, value.__module__
        return place, each([cells, value.__defaults__, value.__kwdefaults__], True)
    kind = type(value)
    if kind.__module__ not in ("builtins", "collections") and is_foreign(kind):
        raise _Unnamed
    if isinstance(value, Mapping | list | tuple):
        return repr(kind), each(value.items() if isinstance(value, Mapping) else value)
    if not dataclasses.is_dataclass(value):
        raise _Unnamed
    is_tree = isinstance(value, eqx.Module) and not compiled_in
    fields = [field for field in dataclasses.fields(value) if field.compare]
    return repr(kind), [
        _name_of(getattr(value, f.name), not is_tree or f.metadata.get("static", False)) for f in fields
    ]


def _path(*deciding: Any) -> Path | None:
    """None if the cache is off, or if the program cannot be named."""
    folder = trace_folder()
    if folder is None:
        return None
    try:
        name = _name_of(deciding)
    except _Unnamed:
        return None
    return folder / digest_of([software(), eqx.__version__, scipy.__version__, jax_settings(), name])


def _load(path: Path) -> Any:
    return pickle.loads(zlib.decompress(path.read_bytes()))


def _read(path: Path) -> tuple[jax.export.Exported, Any] | None:
    with contextlib.suppress(Exception):  # absent, or damaged in any way: it is traced and written again
        serialised, skeleton = _load(path)
        return jax.export.deserialize(serialised), jax.tree.structure(skeleton)
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # a full or read-only folder only costs time
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # so that a failed write leaves nothing
            part = Path(scratch) / path.name
            part.write_bytes(zlib.compress(content, 1))
            part.replace(path)


def stored_plan(build: Callable[[], Plan | None], function: Function, arguments: tuple) -> Plan | None:
    """What `build` gives for `function(*arguments)`, from the disk if it is there. That may be "no plan"."""
    path = _path("plan", function, arguments)
    if path is None:
        return build()
    with contextlib.suppress(Exception), collector_paused():  # absent, or damaged in any way
        return _load(path)
    plan = build()
    with contextlib.suppress(TypeError, pickle.PicklingError):  # not storing it only costs time
        _write(path, cloudpickle.dumps(plan))
    return plan


def through_store(function: Function, subject: Any, *arguments: Any) -> Any:
    """`function(subject, *arguments)` inside a `jit`, from its stored trace if it has one."""
    path = _path(function, subject, arguments)
    if path is None:
        return function(subject, *arguments)
    arrays, rest = eqx.partition((subject, arguments), eqx.is_array)
    structure: Any
    leaves, structure = jax.tree.flatten(arrays)

    @jax.jit
    def flat(*leaves: Any) -> list:
        subject, arguments = eqx.combine(structure.unflatten(leaves), rest)
        results, shape = jax.tree.flatten(function(subject, *arguments))
        traced.append(shape)
        return results

    if (stored := _read(path)) is None:
        traced: list[Any] = []
        flat.trace(*leaves)  # the user's mistakes are raised here
        try:
            exported = jax.export.export(flat)(*leaves)
            skeleton = traced[0].unflatten([0] * traced[0].num_leaves)  # a module's structure does not pickle
            _write(path, pickle.dumps((exported.serialize(), skeleton)))
        except (ValueError, TypeError, NotImplementedError, pickle.PicklingError):  # such as a call back to Python
            return traced[0].unflatten(flat(*leaves))
        stored = _read(path) or (exported, traced[0])
    return stored[1].unflatten(stored[0].call(*leaves))
