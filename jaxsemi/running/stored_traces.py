"""Traces and plans kept beside JAX's disk cache, which saves compiling a program but not tracing it."""

import contextlib
import dataclasses
import enum
import functools
import os
import pickle
import types
import uuid
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import equinox as eqx
import jax
import numpy as np
import scipy

from jaxsemi.aliases import Function, Tree
from jaxsemi.running.allocators import collector_paused
from jaxsemi.running.cache_folder import active_cache, trace_folder
from jaxsemi.running.plan import Plan
from jaxsemi.running.programs import outline_and_arrays
from jaxsemi.running.software import jax_settings, software
from jaxsemi.tracing.digest import digest_of
from jaxsemi.tracing.identity import Description, is_foreign

_KNOWN_BY_TEXT = (enum.Enum, np.dtype, jax.tree_util.PyTreeDef, jax.Device)
_QUICKEST_COMPRESSION = 1


class _Indescribable(Exception):
    """Another process could not tell this value from one that traces differently."""


class _ExactDescription(Description):
    """A description that is equal only for values that trace alike.

    A function of the package is described by its module, name and line, since `software()` already covers its source.
    """

    def parts(self, value: object) -> Iterable[object]:
        kind = type(value)
        if isinstance(value, _KNOWN_BY_TEXT):
            return kind.__name__, repr(value)
        is_standard = kind.__module__ in ("builtins", "collections") or isinstance(value, functools.partial)
        if not is_standard and is_foreign(kind):
            raise _Indescribable
        return repr(kind), *super().parts(value)

    def parts_of_object(self, value: object) -> Iterable[object]:
        if isinstance(value, types.FunctionType) and not is_foreign(value):
            place = value.__module__, value.__code__.co_qualname, value.__code__.co_firstlineno
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            return place, closure, value.__defaults__, value.__kwdefaults__
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
        raise _Indescribable


class _Argument(NamedTuple):
    """Stands for an array that the program is given at each call, so that only its shape and dtype count."""

    array_type: str


def _path(what: str, function: Function, arguments: Tree) -> Path | None:
    """The file for a "plan" or a "trace". None if the cache is off, or if the program cannot be described."""
    folder = trace_folder()
    if folder is None:
        return None
    outline, arrays = outline_and_arrays(arguments)
    stand_ins = [_Argument(str(jax.typeof(array))) for array in arrays]
    try:
        program = _ExactDescription().of([what, function, outline.filled(stand_ins)])
    except _Indescribable:
        return None
    return folder / digest_of([software(), eqx.__version__, scipy.__version__, jax_settings(), program])


def _load(path: Path) -> Tree:
    stored = pickle.loads(zlib.decompress(path.read_bytes()))
    with contextlib.suppress(OSError):  # a read-only cache is still of use
        os.utime(path)  # the date decides what is evicted first
    return stored


def _write(path: Path, content: bytes) -> None:
    # Not `whole_files.written_whole`, which waits for the disk. A cache needs no fsync: an entry that a power cut
    # damages fails to load, and is made again.
    compressed = zlib.compress(content, _QUICKEST_COMPRESSION)
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    with contextlib.suppress(OSError):  # a full or read-only folder only costs time
        path.parent.mkdir(mode=0o700, exist_ok=True)
        try:
            unfinished.write_bytes(compressed)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
    cache = active_cache()
    if cache is not None:
        cache.count_written(len(compressed))


def stored_plan(build: Callable[[], Plan | None], function: Function, arguments: tuple) -> Plan | None:
    """What `build` gives for `function(*arguments)`, from the disk if it is there. A result of None is stored too."""
    path = _path("plan", function, arguments)
    if path is None:
        return build()
    with contextlib.suppress(Exception), collector_paused():  # absent, or damaged in any way
        return _load(path)
    plan = build()
    with contextlib.suppress(TypeError, pickle.PicklingError):  # not storing it only costs time
        _write(path, cloudpickle.dumps(plan))
    return plan


class _Trace(NamedTuple):
    """A function from arrays to a list of arrays, and a pytree with a place for each of those."""

    call: Callable[..., list[jax.Array]]
    skeleton: Tree


def through_store(function: Function, *arguments: Tree) -> Tree:
    """`function(*arguments)` inside a `jit`, from its stored trace if it has one."""
    path = _path("trace", function, arguments)
    if path is None:
        return function(*arguments)
    outline, arrays = outline_and_arrays(arguments)
    trace = _read_trace(path)
    if trace is None:
        trace = _trace_and_store(path, lambda *given: function(*outline.filled(given)), arrays)
    return jax.tree.unflatten(jax.tree.structure(trace.skeleton), trace.call(*arrays))


def _read_trace(path: Path) -> _Trace | None:
    with contextlib.suppress(Exception):  # absent, or damaged in any way: it is traced and written again
        serialised, skeleton = _load(path)
        return _Trace(jax.export.deserialize(serialised).call, skeleton)
    return None


def _trace_and_store(path: Path, function: Function, arrays: list[jax.Array]) -> _Trace:
    skeletons = []  # the result with 0 for each array, since a module's structure does not pickle

    @jax.jit
    def flat(*given: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*given))
        skeletons.append(jax.tree.unflatten(structure, [0] * len(results)))
        return results

    flat.trace(*arrays)  # the user's mistakes are raised here
    skeleton = skeletons[0]
    try:
        exported = jax.export.export(flat)(*arrays)
        _write(path, pickle.dumps((exported.serialize(), skeleton)))
    except (ValueError, TypeError, NotImplementedError, pickle.PicklingError):  # such as a call back to Python
        return _Trace(flat, skeleton)
    # Read back, so that this process compiles just what a later one will, and JAX's cache serves that one.
    return _read_trace(path) or _Trace(exported.call, skeleton)
