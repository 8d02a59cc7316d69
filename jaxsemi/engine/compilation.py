"""Compiler options for the kinds of program that XLA's defaults suit badly on the CPU."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np

Purpose = Literal["small fit", "medium fit", "large fit", "study"]

_ON_CPU: dict[Purpose, dict[str, Any]] = {
    # It runs in milliseconds and compiles in seconds, so optimising it is a loss.
    "small fit": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "medium fit": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    "large fit": {},
    # Each core already has chunks of its own, so splitting single operations only adds hand-overs.
    "study": {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
    },
}


def _accepted(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiled(function: Callable[..., Any], purpose: Purpose) -> Callable[..., Any]:
    """`function` under `jit`, with every argument but arrays static. Options that this XLA lacks are left out."""
    wanted = _ON_CPU[purpose] if jax.default_backend() == "cpu" else {}
    options = {option: value for option, value in wanted.items() if _accepted(option, value)}
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]
