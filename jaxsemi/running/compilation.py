"""Compiling a program, with the options that suit its kind on the CPU."""

import functools
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi.aliases import Function, Options
from jaxsemi.running.programs import Latest, collector_paused, outline_and_arrays
from jaxsemi.running.stored_traces import through_store

Purpose = Literal["small fit", "medium fit", "large fit", "study"]
PROGRAMS = Latest(most=40)
"""Each holds some hundred memory maps until its function is dropped, and Linux allows a process 65,530."""

_ON_CPU: dict[Purpose, dict[str, Any]] = {
    # It runs in milliseconds and compiles in seconds, so optimising it is a loss.
    "small fit": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "medium fit": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    "large fit": {},
    # Each core already has chunks of its own, so splitting single operations only adds hand-overs.
    "study": {
        "xla_backend_optimization_level": 1,  # twice as quick to compile, and no slower to run
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
    },
}


def _accepted(options: Options) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _options(purpose: Purpose) -> Options:
    """Options that this XLA lacks are left out."""
    wanted = _ON_CPU[purpose] if jax.default_backend() == "cpu" else {}
    if not wanted or _accepted(wanted):
        return wanted
    return {option: value for option, value in wanted.items() if _accepted({option: value})}


def compiled_for(function: Function, purpose: Purpose, subject: Any, *settings: Hashable) -> Any:
    """`function(subject, *arrays)` as a function of the arrays.

    Subjects that differ only in the values of their arrays share a program, if their `settings` are equal too.
    """
    outline, arrays = outline_and_arrays(subject)
    options = _options(purpose)

    def build() -> Any:
        @functools.wraps(function)
        def bound(given: list, *more: Any) -> Any:
            with collector_paused():
                return through_store(function, outline.filled([jnp.asarray(array) for array in given]), *more)

        return jax.jit(bound, compiler_options=options)

    return functools.partial(PROGRAMS.get((function, purpose, outline.key, settings), build), arrays)


@functools.cache
def compiled(function: Function, purpose: Purpose) -> Function:
    """`function` under `jit`, with every argument but arrays static."""
    spread = functools.wraps(function)(lambda arguments: function(*arguments))
    return lambda *arguments: compiled_for(spread, purpose, arguments)()
