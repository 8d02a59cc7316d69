"""Traces kept beside JAX's disk cache, which saves compiling a program but not tracing it."""

import contextlib
import dataclasses
import enum
import functools
import pickle
import tempfile
import types
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy

from jaxsemi.aliases import Function
from jaxsemi.engine.tracing import Identified
from jaxsemi.engine.tracing.digest import describe, digest_of, is_foreign
from jaxsemi.running.software import software

_PLAIN = (str, bytes, bool, int, float, type(None), enum.Enum, np.dtype, jax.tree_util.PyTreeDef, jax.Device)


class _Unnamed(Exception):
    """Another process could not tell this value from one that traces differently."""


def _name_of(value: Any, compiled_in: bool = False) -> Any:
    """What decides the trace. An array that is an argument counts by its shape, and one `compiled_in` by its values."""

    def each(values: Any, compiled_in: bool = compiled_in) -> list:
        return [_name_of(part, compiled_in) for part in values]

    if isinstance(value, jax.core.Tracer) or eqx.is_array(value):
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


def _path(folder: Path, *deciding: Any) -> Path:
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "cache" not in name)
    return folder / digest_of([software(), eqx.__version__, scipy.__version__, settings, _name_of(deciding)])


def _read(path: Path) -> tuple[jax.export.Exported, Any] | None:
    with contextlib.suppress(Exception):  # absent, or damaged in any way: it is traced and written again
        serialised, skeleton = pickle.loads(zlib.decompress(path.read_bytes()))
        return jax.export.deserialize(serialised), jax.tree.structure(skeleton)
    return None


def _write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):  # a full or read-only folder only costs time
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:  # so that a failed write leaves nothing
            part = Path(scratch) / path.name
            part.write_bytes(zlib.compress(content, 1))
            part.replace(path)


def through_store(folder: Path, function: Function, subject: Any, *arguments: Any) -> Any:
    """`function(subject, *arguments)` inside a `jit`, from its stored trace if it has one."""
    try:
        path = _path(folder, function, subject, arguments)
    except _Unnamed:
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
