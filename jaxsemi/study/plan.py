"""How many replicates run side by side: few on a CPU, to stay in cache, and on an accelerator as many as fit."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi.aliases import Jaxpr
from jaxsemi.study.program import Program
from jaxsemi.tracing import trace_now
from jaxsemi.tracing.digest import inner_programs
from jaxsemi_kernels.jax_internals import Literal

_CPU_ROWS, _CPU_REPLICATES = 8_000, 64
_WIDEST, _MOST_PADDING = 65_536, 0.09
_USUAL_MEMORY = 2**33


class Hardware(NamedTuple):
    """This process's devices, and the bytes that a study may use on each if they are accelerators."""

    devices: tuple[Any, ...]
    accelerator_memory: float | None


def hardware() -> Hardware:
    devices = tuple(jax.local_devices())
    if jax.default_backend() == "cpu":
        return Hardware(devices, None)
    return Hardware(devices, min((each.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY) for each in devices) / 2)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """XLA does not spread such small work over cores by itself, but it releases the interpreter lock.

    Twice as many threads as cores keep them busy while some wait for that lock. On accelerators, one thread's work runs
    while another's results travel to the host and a third waits its turn.
    """
    return 2 * core_count() if hardware().accelerator_memory is None else 3


def cpu_chunk_size(program: Program) -> int:
    fits = [getattr(fit, "function", fit) for _, fit in program.estimators]
    if program.runs_python or any(getattr(getattr(fit, "estimator", fit), "uneven", False) for fit in fits):
        return 1
    return min(max(1, _CPU_ROWS // program.n), _CPU_REPLICATES)


def _bytes(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ())) * getattr(
        getattr(variable.aval, "dtype", None), "itemsize", 8
    )


def _peak_bytes(trace: Jaxpr) -> int:
    """The most that is alive at once, if nothing is fused."""
    reads = [*(step.invars for step in trace.eqns), trace.outvars]
    last_read = {each: k for k, read in enumerate(reads) for each in read if not isinstance(each, Literal)}
    freed = np.zeros(len(reads), np.int64)
    alive = peak = 0
    for k, step in enumerate(trace.eqns):
        for each in step.outvars:
            alive += _bytes(each)
            freed[last_read.get(each, k)] += _bytes(each)
        peak = max(peak, alive + max(map(_peak_bytes, inner_programs(step)), default=0))
        alive -= int(freed[k])
    return peak


def replicates_that_fit(program: Program, memory: float) -> int:
    """Judged from a trace, so that the study is compiled only at its final width."""
    trace, _ = trace_now(lambda replicate: program.results(program.data(replicate)), np.uint32(0))
    return max(1, min(_WIDEST, int(memory // max(1, _peak_bytes(trace)))))


def even_chunk_size(most: int, runs: Sequence[int], devices: int) -> int:
    """The widest chunk, up to `most`, that shares these runs of replicates among the devices with little padding."""
    total = sum(runs)
    size = math.ceil(total / (devices * math.ceil(total / (devices * most))))
    while sum(-run % size for run in runs) > _MOST_PADDING * total:
        size = max(1, min(size - 1, int(0.97 * size)))
    return size
