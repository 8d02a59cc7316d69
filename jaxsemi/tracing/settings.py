"""The settings under which jaxsemi traces. Each holds for one thread, and none outlasts its block."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax

from jaxsemi_kernels.promotion import standard_promotion
from jaxsemi_kernels.shortcuts import without_shortcuts

# Whether a trace should carry the derivatives in weights of 0, which `engine/zero_weights.py` adds.
_slopes_at_zero = contextvars.ContextVar("slopes_at_zero", default=True)


def slopes_at_zero_are_wanted() -> bool:
    return _slopes_at_zero.get()


@contextlib.contextmanager
def without_slopes_at_zero() -> Iterator[None]:
    """For an eager fit, or an estimate inside another: influence values do not need derivatives in weights of 0."""
    token = _slopes_at_zero.set(False)
    try:
        yield
    finally:
        _slopes_at_zero.reset(token)


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """64 bits and standard promotion, for this thread alone. All of an eager fit's JAX runs inside it."""
    with jax.enable_x64(True), standard_promotion(), without_slopes_at_zero(), without_shortcuts():
        yield
