"""The compiler's options, and compiling a program with them.

Every option that jaxsemi gives XLA is in `COMPILER_OPTIONS`, for the CPU, or in `GPU_OPTIONS`. One that the installed
XLA lacks is left out. The caller names a program's purpose; for a fit, `fitting/solving.py` chooses it by size.
"""

import functools
from collections.abc import Hashable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi.aliases import Function, Options, Tree
from jaxsemi.running.allocators import collector_paused
from jaxsemi.running.programs import Latest, outline_and_arrays
from jaxsemi.running.stored_traces import through_store

Purpose = Literal["small fit", "medium fit", "large fit", "study"]

COMPILER_OPTIONS: dict[Purpose, Options] = {
    # It runs in milliseconds and compiles in seconds, so optimising it is a loss.
    "small fit": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "medium fit": {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False},
    # It waits for memory more than for arithmetic, so the order that needs least memory is also the quickest.
    "large fit": {
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    },
    "study": {
        "xla_backend_optimization_level": 1,  # twice as quick to compile, and no slower to run
        "xla_cpu_use_fusion_emitters": False,
        # Each core already has chunks of its own, so splitting single operations only adds hand-overs. A sum in stages
        # is three kernels to compile in place of one, and stores what it sums.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # so that more of a chunk stays in cache
    },
}

GPU_OPTIONS: Options = {
    # Triton may find no tiling for a product with a slice, as in x @ theta[1:], and then nothing compiles.
    "xla_gpu_enable_triton_gemm": False,
}
"""They serve every purpose."""

PROGRAMS = Latest[Function](most=40)
"""Each holds some hundred memory maps until its function is dropped, and Linux allows a process 65,530."""


def _xla_accepts(options: Options) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _usable_options(purpose: Purpose, backend: str) -> Options:
    wanted = {"cpu": COMPILER_OPTIONS[purpose], "gpu": GPU_OPTIONS}.get(backend, {})
    if not wanted or _xla_accepts(wanted):
        return wanted
    return {option: value for option, value in wanted.items() if _xla_accepts({option: value})}


def compiled_for(function: Function, purpose: Purpose, subject: Tree, *settings: Hashable) -> Any:
    """`function(subject, *arrays)` as a function of the arrays: a `partial` of a `jit` function.

    Subjects that differ only in the values of their arrays share a program, if their `settings` are equal too.
    """
    outline, arrays = outline_and_arrays(subject)
    options = _usable_options(purpose, jax.default_backend())

    def build() -> Function:
        @functools.wraps(function)
        def of_arrays(subject_arrays: list[jax.Array], *more: Tree) -> Tree:
            with collector_paused():
                filled = outline.filled([jnp.asarray(array) for array in subject_arrays])
                return through_store(function, filled, *more)

        return jax.jit(of_arrays, compiler_options=options)

    program = PROGRAMS.get((function, purpose, outline.key, settings), build)
    return functools.partial(program, arrays)


@functools.cache
def compiled(function: Function, purpose: Purpose) -> Function:
    """`function` under `jit`, with every argument but arrays static."""

    @functools.wraps(function)
    def of_tuple(arguments: tuple) -> Tree:
        return function(*arguments)

    def run(*arguments: Tree) -> Tree:
        return compiled_for(of_tuple, purpose, arguments)()

    return run
