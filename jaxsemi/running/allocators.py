"""Remedies for two allocators that hand memory back to the system at once, only to ask for it again."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def on_a_roomy_stack(work: Callable[[], T]) -> T:
    """`work()`, which recurses deeply, as tracing does. This saves about a tenth of its time.

    CPython keeps frames in chunks of 16 kB, and frees a chunk whenever the stack retreats from it. For the huge
    frame of this function it takes a chunk of 1 MB, which has room for all the later frames.
    """
    return work()


on_a_roomy_stack.__code__ = on_a_roomy_stack.__code__.replace(co_stacksize=70_000)


@functools.cache
def keep_freed_arrays() -> None:
    """Once glibc has freed one large block it keeps smaller ones, which saves a quarter of a latent fit's time."""
    np.empty(30 * 2**20, np.uint8)
