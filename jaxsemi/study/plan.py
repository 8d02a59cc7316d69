"""How many replicates run side by side: few on a CPU, to stay in cache, and on an accelerator as many as fit."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsemi.study.design import PureFit
from jaxsemi.study.program import Program
from jaxsemi.tracing import trace_now
from jaxsemi.tracing.flow import last_reads, links, variables
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, inner_programs

Devices: TypeAlias = tuple[Any, ...]
"""The items are `jax.Device`, which a type checker cannot see."""

_CPU_CHUNK_ROWS = 8_000
"""Few enough for a chunk's arrays to stay in cache: a column takes 64 kB."""
_LARGEST_CPU_CHUNK = 64
"""Every replicate of a chunk iterates until the slowest has converged, and a short study pads a whole chunk."""
_LARGEST_ACCELERATOR_CHUNK = 65_536
"""A bound for tiny samples, whose memory would allow chunks of millions. No real accelerator was timed to choose it."""
_ACCELERATOR_THREADS = 3
"""One thread's work runs while another's results travel to the host and a third waits its turn."""
_THREADS_PER_CORE = 2
"""So that the cores stay busy while some threads wait for the interpreter lock."""
_ASSUMED_DEVICE_BYTES = 2**33
"""8 GiB, for an accelerator that does not report its memory."""
_DEVICE_SHARE = 0.5
"""The share of an accelerator's memory to fill. The rest is for arguments and results, which the compiler omits."""
_MOST_PADDING = 0.09
"""As a share of the replicates. The manual promises under 10%."""
_SHRINK_STEP = 0.97
"""Small steps pass over few good chunk sizes, and still cross the whole range in some hundred tries."""


class Hardware(NamedTuple):
    """This process's devices, and the bytes that a study may use on each if they are accelerators."""

    devices: Devices
    accelerator_memory: float | None


def hardware() -> Hardware:
    devices = tuple(jax.local_devices())
    if jax.default_backend() == "cpu":
        return Hardware(devices, None)
    reports = [device.memory_stats() or {} for device in devices]
    smallest = min(report.get("bytes_limit", _ASSUMED_DEVICE_BYTES) for report in reports)
    return Hardware(devices, smallest * _DEVICE_SHARE)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """XLA does not spread such small work over cores by itself, but it releases the interpreter lock."""
    if hardware().accelerator_memory is None:
        return _THREADS_PER_CORE * core_count()
    return _ACCELERATOR_THREADS


def _work_varies(fit: PureFit) -> bool:
    """Whether the estimator says that some replicates take far longer than others, and so would hold up a chunk."""
    unwrapped = getattr(fit, "function", fit)  # from an `Identified`
    estimator = getattr(unwrapped, "estimator", unwrapped)  # from an `OnColumns`
    return getattr(estimator, "uneven", False)


def cpu_chunk_size(program: Program) -> int:
    if program.runs_python or any(_work_varies(fit) for _, fit in program.estimators):
        return 1
    return min(max(1, _CPU_CHUNK_ROWS // program.n), _LARGEST_CPU_CHUNK)


def _bytes(variable: Atom) -> int:
    """The size of a traced variable. One that is not an array counts as one 64-bit number."""
    shape = getattr(variable.aval, "shape", ())
    dtype = getattr(variable.aval, "dtype", None)
    return math.prod(shape) * getattr(dtype, "itemsize", 8)


def _peak_bytes(trace: Jaxpr) -> int:
    """The most that is alive at once, if nothing is fused."""
    steps = links(trace)
    last_read = last_reads(steps, variables(trace.outvars))
    freed_after = [0] * (len(steps) + 1)
    alive = 0
    peak = 0
    for position, step in enumerate(steps):
        for variable in step.outputs:
            alive += _bytes(variable)
            freed_after[last_read.get(variable, position)] += _bytes(variable)
        within_step = max(map(_peak_bytes, inner_programs(step.equation)), default=0)
        peak = max(peak, alive + within_step)
        alive -= freed_after[position]
    return peak


def replicates_that_fit(program: Program, memory: float) -> int:
    """Judged from a trace, so that the study is compiled only at its final chunk size."""
    trace, _ = trace_now(lambda replicate: program.results(program.data(replicate)), np.uint32(0))
    bytes_each = max(1, _peak_bytes(trace))
    return max(1, min(_LARGEST_ACCELERATOR_CHUNK, int(memory // bytes_each)))


def even_chunk_size(most: int, run_lengths: Sequence[int], devices: int) -> int:
    """The largest chunk, up to `most`, that shares these runs of replicates among the devices with little padding."""

    def padding(size: int) -> int:
        return sum(-length % size for length in run_lengths)

    total = sum(run_lengths)
    chunks_per_device = math.ceil(total / (devices * most))
    size = math.ceil(total / (devices * chunks_per_device))
    while padding(size) > _MOST_PADDING * total:
        size = max(1, min(size - 1, int(_SHRINK_STEP * size)))
    return size
