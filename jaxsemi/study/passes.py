"""Run replicates in two passes: a quick one for all, and a full one for the few that the first could not settle.

The first pass takes the shortcuts of `jaxsemi_kernels.shortcuts`. Whether a fit needs the second depends on its own
replicate alone. An estimator's full program is compiled only once some replicate needs it.
"""

import threading

import jax
import numpy as np

from jaxsemi.study import plan
from jaxsemi.study.job import Capacity, Job
from jaxsemi.study.memory import SizedProgram
from jaxsemi.study.program import Outcome, Replicates, Results


class TwoPasses:
    """Runs a job's JAX generator and compiled estimators. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._program = job.program.compiled_part()
        self._hardware = plan.hardware()
        self._memory_limit = job.memory_limit or self._hardware.accelerator_memory
        chunk_size = job.chunk_size or plan.first_chunk_size(self._program, self._hardware, self._memory_limit)
        self._first = SizedProgram(self._program._replace(quick=True), self._hardware, chunk_size, self._memory_limit)
        self._second: dict[str, SizedProgram] = {}
        self._second_lock = threading.Lock()
        self._kept: tuple[range, Results] = range(0), ([], {})
        self.capacity = Capacity(
            replicates_at_once=self._first.chunk_size * len(self._hardware.devices),
            on_accelerator=self._hardware.has_accelerators,
            runs_python=job.program.runs_python,
        )

    @property
    def task_size(self) -> int:
        return self._first.task_size

    def compile(self) -> None:
        self._first.compile()

    def run(self, replicates: range) -> Results:
        """The results are NumPy arrays with a row for each replicate."""
        numbers = np.arange(replicates.start, replicates.stop)
        outcomes, columns = self._first.run(numbers)
        labelled = zip(self._program.labels, outcomes, strict=True)
        return [self._settled(label, outcome, numbers) for label, outcome in labelled], columns

    def run_one(self, replicate: int) -> Results:
        """The same for one replicate, as plain Python takes them. Its whole chunk is run, and kept for the next."""
        chunk, results = self._kept
        if replicate not in chunk:
            chunk = range(replicate, replicate + self.capacity.replicates_at_once)
            results = self.run(chunk)
            self._kept = chunk, results
        row = replicate - chunk.start
        return jax.tree.map(lambda rows: rows[row : row + 1], results)

    def _settled(self, label: str, quick: Outcome, numbers: Replicates) -> Outcome:
        """An estimator's outcome, with the full pass's results wherever the quick one's are not final."""
        unsettled = np.flatnonzero(~quick.is_final)
        if not len(unsettled):
            return quick
        (full,), _ = self._second_pass(label).run(numbers[unsettled])

        def merged(of_all: np.ndarray, redone: np.ndarray) -> np.ndarray:
            of_all[unsettled] = redone
            return of_all

        return jax.tree.map(merged, quick, full)

    def _second_pass(self, label: str) -> SizedProgram:
        with self._second_lock:
            if label not in self._second:
                program = self._program.with_only(label)
                chunk_size = plan.second_chunk_size(self._first.chunk_size)
                self._second[label] = SizedProgram(program, self._hardware, chunk_size, self._memory_limit)
            return self._second[label]
