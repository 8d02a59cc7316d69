"""How many replicates run side by side: few on a CPU, to stay in cache, and on an accelerator as many as fit."""

import math
import os
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsemi.running.programs import Latest, outline_and_arrays
from jaxsemi.study.design import PureFit, study_settings
from jaxsemi.study.program import Program
from jaxsemi.tracing import trace_now
from jaxsemi.tracing.flow import last_reads, links, variables
from jaxsemi.tracing.jaxprs import Atom, Jaxpr, inner_programs
from jaxsemi_kernels.lanes import LANES

Devices: TypeAlias = tuple[Any, ...]
"""The items are `jax.Device`, which a type checker cannot see."""

_CPU_CHUNK_ROWS = 8_000
"""Few enough for a chunk's arrays to stay in cache: a column takes 64 kB."""
_MOST_ROWS_FOR_LANES = 2_000
"""Up to this sample size, a chunk that fills the kernels' lanes gains more than it loses by leaving the cache."""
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
_LARGEST_SIDE_CHUNK = 1024
"""For a second pass, which has few replicates; and beside plain Python, which is handed each replicate's data."""
_BYTES_PER_REPLICATE = Latest[int](most=40)
"""Tracing a study again would take far longer than an accelerator takes to run it."""


class Hardware(NamedTuple):
    """This process's devices, and the bytes that a study may use on each if they are accelerators."""

    devices: Devices
    accelerator_memory: float | None

    @property
    def has_accelerators(self) -> bool:
        return self.accelerator_memory is not None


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
    return _ACCELERATOR_THREADS if hardware().has_accelerators else _THREADS_PER_CORE * core_count()


def _work_varies(fit: PureFit) -> bool:
    """Whether the estimator says that some replicates take far longer than others, and so would hold up a chunk."""
    unwrapped = getattr(fit, "function", fit)  # from an `Identified`
    estimator = getattr(unwrapped, "estimator", unwrapped)  # from an `OnColumns`
    return getattr(estimator, "uneven", False)


def _cpu_chunk_size(program: Program) -> int:
    if any(_work_varies(fit) for _, fit in program.estimators):
        return 1
    within_cache = min(max(1, _CPU_CHUNK_ROWS // program.n), _LARGEST_CPU_CHUNK)
    if within_cache < LANES:
        return LANES if program.n <= _MOST_ROWS_FOR_LANES else within_cache
    return within_cache // LANES * LANES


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


def _traced_bytes(program: Program) -> int:
    with study_settings():
        trace, _ = trace_now(lambda replicate: program.results(program.data(replicate), replicate), np.uint32(0))
    return max(1, _peak_bytes(trace))


def bytes_per_replicate(program: Program) -> int:
    """Judged from a trace, so that the study is compiled only at its final chunk size."""
    outline, _ = outline_and_arrays(program)
    return _BYTES_PER_REPLICATE.get(outline.key, lambda: _traced_bytes(program))


def first_chunk_size(program: Program, hardware: Hardware, memory_limit: float | None) -> int:
    """It never depends on the number of replicates, so that another number compiles nothing."""
    if memory_limit is None or not hardware.has_accelerators:
        return _cpu_chunk_size(program)
    that_fit = int(memory_limit // bytes_per_replicate(program))
    return max(1, min(that_fit, _LARGEST_SIDE_CHUNK if program.keeps_data else _LARGEST_ACCELERATOR_CHUNK))


def second_chunk_size(first: int) -> int:
    """A CPU's chunk is narrow already, and keeping its width lets the two passes share the generator's program."""
    return min(first, _LARGEST_SIDE_CHUNK)
