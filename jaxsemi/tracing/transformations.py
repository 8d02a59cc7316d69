"""Noticing that eager code was called under `jit`, `vmap` or `grad`, and saying what to call there instead.

Being inside a transformation is no error in itself: a fit of plain numbers may run there. It is one when a tracer
reaches the fit, or when the fit needs a compiled program of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxsemi_kernels.jax_internals import Tracer, is_tracing

Eager = TypeVar("Eager", bound=Callable[..., Any])


class UnderATransformation(TypeError):
    """Eager code was called under `jit`, `vmap` or `grad`."""


_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError, UnderATransformation)


def holds_a_tracer(value: object) -> bool:
    if isinstance(value, dict):  # JAX would sort its keys, and a frame's labels need not have an order
        return any(map(holds_a_tracer, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_a_tracer, value))
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def is_due_to_a_transformation(error: Exception) -> bool:
    """A user's function closed over a tracer, or JAX refused compiler options, which it takes only at the top level."""
    return is_tracing() and (isinstance(error, _TRACER_ERRORS) or "compiler_options" in str(error))


def eager(pure: str) -> Callable[[Eager], Eager]:
    """Mark a function that needs plain numbers. `pure` names what to call instead inside a JAX transformation."""

    def mark(function: Eager) -> Eager:
        message = (
            f"{function.__qualname__} works on frames and plain numbers, so it cannot run under jax.grad, jax.jit or "
            f"jax.vmap. There, use the pure level: {pure}."
        )

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if not is_tracing():
                return function(*arguments, **keywords)
            if holds_a_tracer([arguments, keywords]):
                raise TypeError(message)
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                if is_due_to_a_transformation(error):
                    raise TypeError(message) from error
                raise

        return cast(Eager, checked)

    return mark
