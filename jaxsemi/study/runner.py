"""Run replicates in this process, on all of its devices."""

import functools
import itertools
import os
import threading
from typing import Any

import cloudpickle
import jax
import numpy as np

from jaxsemi.engine.compilation import compiled_for
from jaxsemi.study.program import Program, task
from jaxsemi.study.records import Block

# Rows a chunk, and replicates at most. A CPU chunk should stay in a core's cache; an accelerator needs a wide one.
_CHUNK_ON_CPU, _CHUNK_ELSEWHERE = (8_000, 64), (2_000_000, 4_096)
CHUNKS_PER_TASK = 8  # run in one call, so that Python's share of the time is small
Result = tuple[list[list[str]], Block]
"""Each estimator's names for its parameters, and the numbers."""


def default_chunk_size(program: Program, backend: str) -> int:
    if backend == "cpu" and any(
        getattr(getattr(fit, "estimator", fit), "uneven", False) for _, fit in program.estimators
    ):
        return 1
    rows, most = _CHUNK_ON_CPU if backend == "cpu" else _CHUNK_ELSEWHERE
    return min(max(1, rows // program.n), most)


def thread_count() -> int:
    """XLA does not spread such small work over cores by itself, but it releases the interpreter lock.

    Twice as many threads as cores or devices keep them busy while some wait for that lock.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 2 * (max(cores, jax.local_device_count()) if jax.default_backend() == "cpu" else jax.local_device_count())


class Runner:
    """Calls a study's compiled program. Threads may share it; their tasks go to the devices in turn."""

    def __init__(self, program: Program, chunk_size: int | None, memory_limit: float | None) -> None:
        with jax.enable_x64(True):
            self.program, devices = program.identified(), jax.local_devices()
        self.chunk_size = chunk_size or default_chunk_size(program, jax.default_backend())
        self._devices, self._compiled_for, self._compiling = itertools.cycle(devices), set[Any](), threading.Lock()
        if memory_limit is None and jax.default_backend() != "cpu":
            memory_limit = (devices[0].memory_stats() or {}).get("bytes_limit", 2**33) / 2
        self._slots = threading.Semaphore(thread_count() if memory_limit is None else self._fit_into(memory_limit))
        self._task = self._compiled()

    def _compiled(self) -> Any:
        return compiled_for(task, "study", self.program, self.chunk_size)

    def _arguments(self, replicates: range) -> tuple[Any, Any]:
        numbers = replicates.start + np.arange(self.chunk_size * CHUNKS_PER_TASK, dtype=np.uint32)
        return numbers.reshape(CHUNKS_PER_TASK, -1), np.asarray(-(-len(replicates) // self.chunk_size))

    def _fit_into(self, limit: float) -> int:
        """Shrink the chunk until its working memory fits, and return how many may run at once."""
        while True:
            with jax.enable_x64(True):
                bound = self._compiled()
                lowered = bound.func.lower(*bound.args, *self._arguments(range(1)))
            needed = max(1, lowered.compile().memory_analysis().temp_size_in_bytes)
            if needed <= limit:
                return int(limit // needed) * (1 if jax.default_backend() == "cpu" else jax.local_device_count())
            if self.chunk_size == 1:
                raise ValueError(f"One replicate needs {needed:,} bytes, which is over memory_limit ({limit:,.0f}).")
            self.chunk_size = max(1, int(0.9 * self.chunk_size * limit / needed))

    def _run_task(self, replicates: range) -> list[Any]:
        device, (numbers, needed) = next(self._devices), self._arguments(replicates)
        with self._slots, jax.enable_x64(True):
            run = functools.partial(self._task, jax.device_put(numbers, device))
            with self._compiling:  # one thread compiles, by running no chunks, and the others wait for it
                if device not in self._compiled_for:
                    run(np.asarray(0))
                    self._compiled_for.add(device)
            return jax.tree.map(lambda each: np.asarray(each)[: len(replicates)], run(needed))

    def __call__(self, replicates: range) -> Result:
        size = self.chunk_size * CHUNKS_PER_TASK
        tasks = [self._run_task(replicates[start : start + size]) for start in range(0, len(replicates), size)]
        numbers = (
            np.concatenate([np.column_stack([getattr(outcome, field) for outcome in outcomes]) for outcomes in tasks])
            for field in ("estimate", "se", "status", "df")
        )
        return [list(outcome.names) for outcome in tasks[0]], Block(replicates.start, *numbers)


_unpacking = threading.Lock()


@functools.lru_cache(maxsize=8)
def _unpacked(packed: bytes) -> Runner:
    return Runner(*cloudpickle.loads(packed))


def run_packed(packed: bytes, replicates: range) -> Result:
    """What a worker runs. It keeps the runner, so that it compiles a study once."""
    with _unpacking:
        runner = _unpacked(packed)
    return runner(replicates)
