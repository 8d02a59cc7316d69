"""Letting a worker use the disk cache of the process that it works for, or go without one as that does."""

import contextlib
import os
import platform
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from jaxsemi.aliases import Options
from jaxsemi.running.cache_folder import active_cache, use_cache
from jaxsemi.running.cache_limit import BoundedFolder
from jaxsemi_kernels.jax_internals import reset_cache

_SWITCH = "jax_enable_compilation_cache"
_SETTINGS = (_SWITCH, "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")


class _SharedFolder(NamedTuple):
    path: Path
    size_limit: float
    is_private: bool
    identity: tuple


class CacheChoice(NamedTuple):
    """What a process has chosen for its cache.

    Attributes:
        refused: whether it has switched JAX's cache off.
        folder: the one that `enable_compilation_cache` gave it, if any.
    """

    refused: bool
    folder: _SharedFolder | None


def _identity(path: Path) -> tuple | None:
    """Equal only for one user who looks at one folder from one machine.

    Elsewhere the same path may be another's folder, whose programs must not be run; and even a mounted one may hold
    programs for another processor.
    """
    try:
        status = path.stat()
    except OSError:
        return None
    user = os.getuid() if hasattr(os, "getuid") else None
    return platform.node(), user, status.st_dev, status.st_ino, status.st_uid


def own_choice() -> CacheChoice:
    refused = not jax.config.values[_SWITCH]
    cache = active_cache()
    identity = None if cache is None else _identity(cache.path)
    if cache is None or identity is None:
        return CacheChoice(refused, None)
    return CacheChoice(refused, _SharedFolder(cache.path, cache.size_limit, cache.is_private, identity))


def _settings() -> Options:
    return {name: jax.config.values[name] for name in _SETTINGS}


def _update(settings: Options) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads them only once


@contextlib.contextmanager
def cache_refused() -> Iterator[None]:
    """No disk cache, not even one that `JAX_COMPILATION_CACHE_DIR` names."""
    before = jax.config.values[_SWITCH]
    _update({_SWITCH: False})
    try:
        yield
    finally:
        _update({_SWITCH: before})


class Follower:
    """A worker's cache. It may outlive many studies, so each choice first undoes the one before."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._choice = CacheChoice(refused=False, folder=None)
        self._own_settings: Options = {}

    def follow(self, choice: CacheChoice) -> None:
        with self._lock:
            if choice == self._choice:
                return
            self._choice = choice
            if self._own_settings:
                _update(self._own_settings)
                self._own_settings = {}
            if choice.refused and jax.config.values[_SWITCH]:
                self._own_settings = _settings()
                _update({_SWITCH: False})
            elif choice.folder is not None:
                self._join(choice.folder)

    def _join(self, folder: _SharedFolder) -> None:
        has_own_cache = active_cache() is not None
        if not has_own_cache and _identity(folder.path) == folder.identity:
            self._own_settings = _settings()
            use_cache(BoundedFolder(folder.path, folder.size_limit, folder.is_private))
