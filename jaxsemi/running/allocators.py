"""Remedies for some habits of Python's and glibc's memory management, which slow a small fit or swell a large one."""

import contextlib
import ctypes
import functools
import gc
import platform
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_HUGE_FRAME = 70_000  # slots of 8 bytes: just over half a megabyte, so that CPython takes a whole one
_LARGE_BLOCK = 30 * 2**20  # bytes; glibc learns only from blocks of up to 32 MB


def on_a_roomy_stack(work: Callable[[], T]) -> T:
    """`work()`, which recurses deeply, as tracing does. This saves about a tenth of its time.

    CPython keeps frames in chunks of 16 kB, and frees a chunk whenever the stack retreats from it. For the huge
    frame of this function it takes a chunk of 1 MB, which has room for all the later frames.
    """
    return work()


on_a_roomy_stack.__code__ = on_a_roomy_stack.__code__.replace(co_stacksize=_HUGE_FRAME)


@functools.cache
def keep_freed_arrays() -> None:
    """Once glibc has freed one large block it keeps smaller ones, which saves a quarter of a latent fit's time."""
    np.empty(_LARGE_BLOCK, np.uint8)


def return_freed_memory() -> None:
    """glibc keeps the columns that reading a large frame has freed, though a program's large arrays cannot use them."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and looking for that takes a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
