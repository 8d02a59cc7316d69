"""Shorter waits for the compiler: options that suit each kind of program on the CPU, and a disk cache."""

import contextlib
import functools
import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jaxsemi.aliases import Function, Options
from jaxsemi.running.disk_cache import remove_damaged_entries
from jaxsemi.running.stored_traces import through_store

Purpose = Literal["small fit", "medium fit", "large fit", "study"]
PROGRAMS_KEPT = 40
"""A program holds some hundred memory maps, and Linux allows a process 65,530."""

_ON_CPU: dict[Purpose, dict[str, Any]] = {
    # It runs in milliseconds and compiles in seconds, so optimising it is a loss.
    "small fit": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "medium fit": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    "large fit": {},
    # Each core already has chunks of its own, so splitting single operations only adds hand-overs.
    "study": {
        "xla_backend_optimization_level": 1,  # twice as quick to compile, and no slower to run
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
    },
}

_cache: Path | None = None


def enable_compilation_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip tracing and compiling. It changes JAX's settings.

    The default folder is that of `JAX_COMPILATION_CACHE_DIR`, or else `jaxsemi` in the user's cache folder.
    Programs in it are run as they are found, so use only a folder that no one else can write to. A folder that
    cannot be made raises an `OSError`, and leaves the settings as they were.
    """
    global _cache
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsemi"
    path = Path(folder or jax.config.jax_compilation_cache_dir or default).expanduser()  # type: ignore[attr-defined]
    path = path.absolute()  # the working directory may change
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        error.add_note(f"The cache folder {path} could not be made. Pass another to enable_compilation_cache.")
        raise
    remove_damaged_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    compilation_cache.reset_cache()  # JAX looks for the folder only once
    _cache = path
    return path


def _trace_folder() -> Path | None:
    """None unless JAX's cache is still on, and where `enable_compilation_cache` put it."""
    config: Any = jax.config
    if _cache is None or not config.jax_enable_compilation_cache or config.jax_compilation_cache_dir != str(_cache):
        return None
    return _cache / "traces" if jax.local_device_count() == 1 else None


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options(purpose: Purpose) -> Options:
    """Options that this XLA lacks are left out."""
    wanted = _ON_CPU[purpose] if jax.default_backend() == "cpu" else {}
    if not wanted or _accepted(wanted):
        return wanted
    return {option: value for option, value in wanted.items() if _accepted({option: value})}


class _Programs:
    """The latest compiled programs. JAX keeps one for as long as its function lives, so each has its own."""

    def __init__(self) -> None:
        self._kept, self._lock = OrderedDict[Hashable, Any](), threading.Lock()

    def get(self, key: tuple, build: Callable[[], Any]) -> Any:
        with self._lock:
            self._kept[key] = kept = self._kept.pop(key, None) or build()
            while len(self._kept) > PROGRAMS_KEPT:
                self._kept.popitem(last=False)
            return kept


_programs = _Programs()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and looking for that takes a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _kind(value: Any) -> Any:
    """Equal for values that trace alike. A `partial` equals only itself, so it is known by its parts."""
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords.items()
        with contextlib.suppress(TypeError):  # an array among them has no hash
            return hash(parts), repr(parts), parts
    return type(value), value


def compiled_for(function: Function, purpose: Purpose, subject: Any, *settings: Hashable) -> Any:
    """`function(subject, *arrays)` as a function of the arrays.

    Subjects that differ only in the values of their arrays share a program, if their `settings` are equal too.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(subject)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

    def build() -> Any:
        @functools.wraps(function)
        def bound(given: list, *more: Any) -> Any:
            whole = [other if array is None else jnp.asarray(array) for array, other in zip(given, rest, strict=True)]
            with _collector_paused():
                if (folder := _trace_folder()) is None:
                    return function(structure.unflatten(whole), *more)
                return through_store(folder, function, structure.unflatten(whole), *more)

        return jax.jit(bound, compiler_options=options)

    options = _options(purpose)
    kinds = tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else _kind(leaf) for leaf in leaves)
    return functools.partial(_programs.get((function, purpose, structure, kinds, settings), build), arrays)


@functools.cache
def compiled(function: Function, purpose: Purpose) -> Function:
    """`function` under `jit`, with every argument but arrays static."""
    spread = functools.wraps(function)(lambda arguments: function(*arguments))
    return lambda *arguments: compiled_for(spread, purpose, arguments)()
