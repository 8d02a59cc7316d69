"""A small fit runs in milliseconds and compiles in seconds, so it is compiled with less optimisation."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

_QUICK_ON_CPU = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def _accepted(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def quick_options() -> dict[str, Any]:
    """The options that shorten compilation, less any that this release of XLA does not have."""
    if jax.default_backend() != "cpu":
        return {}
    return {option: value for option, value in _QUICK_ON_CPU.items() if _accepted(option, value)}


@functools.cache
def compiled(function: Callable[..., Any], *, quick: bool) -> Callable[..., Any]:
    """`function` under `jit`, with every argument but arrays static. `quick` trades run time for compile time."""
    return eqx.filter_jit(function, compiler_options=quick_options() if quick else None)  # type: ignore[call-overload]
