"""Compile one case for the H100, as `simulate` would, and gather its figures."""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxsemi as js
from benchmarks.gpu_check import card, hlo, loops
from benchmarks.gpu_check.cases import Case
from benchmarks.gpu_check.traffic import Traffic, traffic
from jaxsemi.study import plan, request
from jaxsemi.study.devices import DeviceProgram
from jaxsemi.study.identify import identified
from jaxsemi.study.program import Program

_MOST_MEASURED = 4096
"""Replicates whose loops are counted. The whole of a chunk can take minutes on a CPU."""
_CPU_CHUNK_SIZE = 64


class Figures(NamedTuple):
    """Of one chunk. Memory is in bytes."""

    which_pass: str
    chunk_size: int
    compile_seconds: float
    memory: int
    estimated_memory: int
    traffic: Traffic | None


def _traffic(program: Program, chunk_size: int, executable: jax.stages.Compiled) -> Traffic:
    module = hlo.parse(executable.as_text())
    on_cpu = DeviceProgram(program, (jax.devices("cpu")[0],), _CPU_CHUNK_SIZE, as_one=True)
    replicates = np.arange(min(chunk_size, _MOST_MEASURED))
    chunks = np.split(replicates, range(_CPU_CHUNK_SIZE, len(replicates), _CPU_CHUNK_SIZE))
    trips = loops.most_trips(loops.unstated_loops(module), [partial(on_cpu.run, chunk) for chunk in chunks])
    return traffic(module, lambda loop: trips[loops.label_of(loop)])


def _figures(program: Program, devices: plan.Devices, chunk_size: int, bytes_per_replicate: int) -> Figures:
    began = time.perf_counter()
    with loops.labelling_loops():
        executable = DeviceProgram(program, devices, chunk_size, as_one=True).executable()
    seconds = time.perf_counter() - began
    return Figures(
        which_pass="first" if program.quick else "second",
        chunk_size=chunk_size,
        compile_seconds=seconds,
        memory=executable.memory_analysis().temp_size_in_bytes,
        estimated_memory=chunk_size * bytes_per_replicate,
        # A second pass gets only the replicates that failed the first, so ordinary ones say nothing of its loops.
        traffic=_traffic(program, chunk_size, executable) if program.quick else None,
    )


def measure(case: Case) -> Iterator[Figures]:
    hardware = card.h100()
    design = js.get_design(case.design)
    with card.as_on_a_gpu():
        estimators = request.choose_estimators(design, case.estimator)
        program = identified(request.build_program(design, estimators, n=None, seed=0))
        chunk_size = plan.first_chunk_size(program, hardware, hardware.accelerator_memory)
        estimate = plan.bytes_per_replicate(program)
        yield _figures(program._replace(quick=True), hardware.devices, chunk_size, estimate)
        if case.with_second_pass:
            yield _figures(program, hardware.devices, plan.second_chunk_size(chunk_size), estimate)
