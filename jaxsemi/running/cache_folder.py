"""Switching the disk cache on, and finding it."""

import numbers
import os
from pathlib import Path
from typing import Any

import jax

from jaxsemi.running.cache_limit import TRACES, BoundedFolder
from jaxsemi.running.disk_cache import remove_damaged_entries
from jaxsemi.running.folders import local_folder
from jaxsemi.running.stored_programs import StoredPrograms
from jaxsemi_kernels.jax_internals import wrap_file_cache

_LEAST_COMPILE_SECONDS = 0.05  # of a program worth keeping; JAX's default of 1 would leave out many small fits
_DEFAULT_SIZE_LIMIT = 1_000_000_000

_cache: BoundedFolder | None = None


def enable_compilation_cache(
    folder: str | os.PathLike | None = None, *, size_limit: float = _DEFAULT_SIZE_LIMIT
) -> Path:
    """Keep programs on disk, so that later processes skip tracing and compiling. It changes JAX's settings.

    The default folder is that of `JAX_COMPILATION_CACHE_DIR`, or else `jaxsemi` in the user's cache folder.
    Programs in it are run as they are found, so use only a folder that no one else can write to. A folder that
    cannot be made raises an `OSError`, and a URL a `ValueError`; both leave the settings as they were.

    Beyond `size_limit` bytes, the entries used longest ago are deleted; `math.inf` keeps them all. A study's workers
    on this machine use the same folder.
    """
    if isinstance(size_limit, bool) or not isinstance(size_limit, numbers.Real) or not float(size_limit) > 0:
        raise ValueError(f"size_limit is a positive number of bytes, not {size_limit!r}.")
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxsemi"
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or default
    path = local_folder(chosen).absolute()  # the working directory may change
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        error.add_note(f"The cache folder {path} could not be made. Pass another to enable_compilation_cache.")
        raise
    remove_damaged_entries(path)
    is_default = path == Path(os.path.expanduser(default)).absolute()
    cache = BoundedFolder(path, size_limit, is_private=is_default)
    if size_limit != _DEFAULT_SIZE_LIMIT:  # otherwise the first write does it, and a process that only reads is spared
        cache.trim()
    use_cache(cache)
    return path


def use_cache(cache: BoundedFolder) -> None:
    global _cache
    _cache = cache
    jax.config.update("jax_compilation_cache_dir", str(cache.path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    wrap_file_cache(_adapted)


def _adapted(files: Any) -> Any:
    cache = active_cache()
    return files if cache is None else StoredPrograms(files, cache)


def active_cache() -> BoundedFolder | None:
    """None unless JAX's cache is still on, and where `enable_compilation_cache` put it."""
    config: Any = jax.config  # its settings are attributes that a checker cannot see
    if _cache is None or not config.jax_enable_compilation_cache:
        return None
    return _cache if config.jax_compilation_cache_dir == str(_cache.path) else None


def trace_folder() -> Path | None:
    cache = active_cache()
    if cache is None or jax.local_device_count() > 1:
        return None
    return cache.path / TRACES
