"""Switching the disk cache on, and finding it."""

import os
from pathlib import Path
from typing import Any

import jax

from jaxsemi.running.disk_cache import remove_damaged_entries
from jaxsemi.running.folders import local_folder
from jaxsemi_kernels.jax_internals import reset_cache

_LEAST_COMPILE_SECONDS = 0.05  # of a program worth keeping; JAX's default of 1 would leave out many small fits

_cache: Path | None = None


def enable_compilation_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep programs on disk, so that later processes skip tracing and compiling. It changes JAX's settings.

    The default folder is that of `JAX_COMPILATION_CACHE_DIR`, or else `jaxsemi` in the user's cache folder.
    Programs in it are run as they are found, so use only a folder that no one else can write to. A folder that
    cannot be made raises an `OSError`, and a URL a `ValueError`; both leave the settings as they were.
    """
    global _cache
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxsemi"
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or default
    path = local_folder(chosen).absolute()  # the working directory may change
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        error.add_note(f"The cache folder {path} could not be made. Pass another to enable_compilation_cache.")
        raise
    remove_damaged_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    reset_cache()  # JAX looks for the folder only once
    _cache = path
    return path


def trace_folder() -> Path | None:
    """None unless JAX's cache is still on, and where `enable_compilation_cache` put it."""
    config: Any = jax.config  # its settings are attributes that a checker cannot see
    if _cache is None or not config.jax_enable_compilation_cache or config.jax_compilation_cache_dir != str(_cache):
        return None
    return _cache / "traces" if jax.local_device_count() == 1 else None
