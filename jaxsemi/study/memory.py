"""Keep a study within memory: by the compiler's count beforehand, and by halving the chunk if it still runs out."""

import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxsemi.study import plan
from jaxsemi.study.devices import DeviceProgram
from jaxsemi.study.program import Program, Replicates, Results

T = TypeVar("T")

_SHRINK_MARGIN = 0.9
"""Memory is not quite proportional to the chunk size and every try is compiled, so aim a little under the limit."""


def _ran_out_of_memory(error: Exception) -> bool:
    xla_ran_out = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or xla_ran_out


class SizedProgram:
    """A `DeviceProgram` whose chunks are as wide as asked for, or as memory allows. Threads may share it."""

    def __init__(self, program: Program, hardware: plan.Hardware, chunk_size: int, memory_limit: float | None) -> None:
        self._program = program
        self._hardware = hardware
        self._as_one = memory_limit is not None or len(hardware.devices) > 1
        self._current = self._with_chunks_of(chunk_size)
        self._resize_lock = threading.Lock()
        tasks_at_once = plan.thread_count() if memory_limit is None else self._shrink_to_fit(memory_limit)
        self._task_slots = threading.Semaphore(tasks_at_once)

    @property
    def chunk_size(self) -> int:
        return self._current.chunk_size

    @property
    def task_size(self) -> int:
        return self._current.task_size

    def compile(self) -> None:
        self._retrying(DeviceProgram.compile)

    def run(self, replicates: Replicates) -> Results:
        """Any number of replicates. The results are NumPy arrays with a row for each."""

        def in_tasks(current: DeviceProgram) -> Results:
            tasks = np.split(replicates, range(current.task_size, len(replicates), current.task_size))
            with self._task_slots:
                parts = list(map(current.run, tasks))
            return parts[0] if len(parts) == 1 else jax.tree.map(lambda *rows: np.concatenate(rows), *parts)

        return self._retrying(in_tasks)

    def _with_chunks_of(self, chunk_size: int) -> DeviceProgram:
        return DeviceProgram(self._program, self._hardware.devices, chunk_size, as_one=self._as_one)

    def _retrying(self, work: Callable[[DeviceProgram], T]) -> T:
        """The result of `work`, with chunks of half the size each time that memory runs out."""
        while True:
            current = self._current
            try:
                return work(current)
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if not _ran_out_of_memory(error):
                    raise
                if current.chunk_size == 1:
                    raise MemoryError(
                        "The study ran out of memory, even with one replicate at a time. Lower n, or use a larger "
                        "machine."
                    ) from error
            with self._resize_lock:
                if self._current is current:  # or else another thread has already halved it
                    self._current = self._with_chunks_of(current.chunk_size // 2)

    def _shrink_to_fit(self, memory_limit: float) -> int:
        """Narrow the chunks until a task's working memory fits, and return how many tasks fit at once."""
        # CPU devices share the host's memory, so theirs is added up.
        sharers = 1 if self._hardware.has_accelerators else len(self._hardware.devices)
        while True:
            needed = sharers * self._retrying(DeviceProgram.working_bytes)
            if needed <= memory_limit:
                return int(memory_limit // needed)
            if self.chunk_size == 1:
                raise ValueError(
                    f"One replicate needs {needed:,} bytes, which is over memory_limit ({memory_limit:,.0f})."
                )
            smaller = int(_SHRINK_MARGIN * self.chunk_size * memory_limit / needed)
            self._current = self._with_chunks_of(max(1, smaller))
