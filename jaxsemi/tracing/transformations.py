"""A clear error for an eager fit under `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsemi_kernels.jax_internals import Tracer, is_tracing

Eager = TypeVar("Eager", bound=Callable[..., Any])


class UnderATransformation(TypeError):
    """Eager code was called under `jit`, `vmap` or `grad`."""


_OF_TRACERS = (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError, UnderATransformation)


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
            if _holds_a_tracer([arguments, keywords]):
                raise TypeError(message)
            try:
                return function(*arguments, **keywords)
            except Exception as error:
                # A user's function closes over a tracer, or the fit needs a program of its own.
                if isinstance(error, _OF_TRACERS) or "compiler_options" in str(error):
                    raise TypeError(message) from error
                raise

        return checked  # type: ignore[return-value]

    return mark


def _holds_a_tracer(value: Any) -> bool:
    """JAX would sort a dict's keys, and a frame's labels need not have an order."""
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_a_tracer, value.values() if isinstance(value, dict) else value))
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
