"""Run a study's compiled program on all of this process's devices, in chunks that fit their memory."""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxsemi.aliases import Function
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.chunked import Chunks, SeparatePrograms, compile_now, single_program
from jaxsemi.study.design import study_settings
from jaxsemi.study.job import Capacity, Job
from jaxsemi.study.program import Program, Results

CHUNKS_PER_TASK = 8
"""So many chunks run in one call on each device, so that Python's share of the time is small."""
_MOST_ROWS_PER_TASK = 1_000_000
"""Separate programs hold a whole task's data in memory, so with large samples a task gets fewer chunks."""
_SHRINK_MARGIN = 0.9
"""Memory is not quite proportional to the chunk size and every try is compiled, so aim a little under the limit."""
_BY_DEVICE = PartitionSpec("devices")


@contextlib.contextmanager
def advising_on_memory(chunk_size: int) -> Iterator[None]:
    """Turn Python's or XLA's report that memory ran out into one that says what to change."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        xla_ran_out = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
        if not (isinstance(error, MemoryError) or xla_ran_out):
            raise
        if chunk_size > 1:
            advice = "Pass a smaller chunk_size, or a memory_limit in bytes"
        else:
            advice = "No chunk is smaller, so lower n or use a larger machine"
        raise MemoryError(f"The study ran out of memory with chunk_size={chunk_size}. {advice}.") from error


def _mesh(devices: plan.Devices) -> Mesh:
    return Mesh(np.array(devices), "devices")


def _on_every_device(
    program_and_devices: tuple[Program, plan.Devices], replicates: Chunks, chunks_needed: Int[Array, " devices"]
) -> Results:
    """One program, of which each device runs its own part. They exchange nothing."""
    program, devices = program_and_devices

    def on_one_device(replicates: Chunks, chunks_needed: Int[Array, "1"]) -> Results:
        return single_program(program, replicates, chunks_needed[0])

    if len(devices) == 1:
        return on_one_device(replicates, chunks_needed)
    mesh = _mesh(devices)
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=_BY_DEVICE, out_specs=_BY_DEVICE, check_vma=False)
    return sharded(replicates, chunks_needed)


def _sharded_array(parts: Sequence[np.ndarray], devices: plan.Devices) -> Array:
    """The parts joined along their first axis, each lying on its own device."""
    placed = [jax.device_put(part, device) for part, device in zip(parts, devices, strict=True)]
    if len(placed) == 1:
        return placed[0]
    rows, *other_axes = parts[0].shape
    sharding = NamedSharding(_mesh(devices), _BY_DEVICE)
    return jax.make_array_from_single_device_arrays((len(parts) * rows, *other_axes), sharding, placed)


class DeviceRunner:
    """Runs a JAX generator and the compiled estimators, a task at a time. Threads may share it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._program = job.program.compiled_part()
        self._devices, device_memory = plan.hardware()
        self._on_accelerator = device_memory is not None and not job.program.runs_python
        memory_limit = job.memory_limit or device_memory
        # Separate programs compile sooner, but a single one is easier to fit into a given memory and to shard.
        self._uses_single_program = memory_limit is not None or len(self._devices) > 1
        self._separate_programs: SeparatePrograms | None = None
        self._compile_lock = threading.Lock()
        self._compiled = False

        self.chunk_size = job.chunk_size or plan.cpu_chunk_size(job.program)
        tasks_at_once = plan.thread_count()
        if memory_limit is not None:
            with study_settings():
                if self._on_accelerator and job.chunk_size is None:
                    self.chunk_size = self._chunk_size_up_to(plan.replicates_that_fit(self._program, memory_limit))
                tasks_at_once = self._shrink_chunk_to_fit(memory_limit)
        self._task_slots = threading.Semaphore(tasks_at_once)

    @property
    def capacity(self) -> Capacity:
        return Capacity(self.chunk_size * len(self._devices), self._on_accelerator)

    @property
    def chunks_per_task(self) -> int:
        """How many chunks each device runs in one compiled call."""
        if self._uses_single_program:
            return CHUNKS_PER_TASK
        rows_per_chunk = self.chunk_size * self._program.n
        return min(max(1, _MOST_ROWS_PER_TASK // rows_per_chunk), CHUNKS_PER_TASK)

    def compile(self) -> None:
        """The first thread to call this compiles, by running no replicates. The others wait for it."""
        with self._compile_lock:
            if not self._compiled:
                self.run(range(0))
                self._compiled = True

    def run(self, replicates: range) -> Results:
        """One task. The results are NumPy arrays with a row for each replicate."""
        with study_settings():
            arguments = self._arguments(replicates)
            task = self._task_function(arguments)
            with self._task_slots:
                padded = jax.block_until_ready(task(*arguments))
        return self._without_padding(padded, replicates)

    def _task_function(self, arguments: tuple[Chunks, Array]) -> Function:
        if self._uses_single_program:
            return self._single_program()
        if self._separate_programs is None:
            self._separate_programs = SeparatePrograms(self._program, *arguments)
        return self._separate_programs

    def _single_program(self) -> Function:
        return compiled_for(_on_every_device, "study", (self._program, self._devices), self.chunk_size)

    def _share_of_each_device(self, replicates: range) -> list[range]:
        """Whole chunks for each device, as evenly as can be. The last shares may be short or empty."""
        chunks_each = max(1, math.ceil(len(replicates) / self.capacity.replicates_at_once))
        size = chunks_each * self.chunk_size
        return [replicates[k * size : (k + 1) * size] for k in range(len(self._devices))]

    def _arguments(self, replicates: range) -> tuple[Chunks, Int[Array, " devices"]]:
        """Each device's replicate numbers, padded to a whole task, and how many of those chunks it must run."""
        shares = self._share_of_each_device(replicates)
        offsets = np.arange(self.chunks_per_task * self.chunk_size, dtype=np.uint32).reshape(-1, self.chunk_size)
        numbers = [share.start + offsets for share in shares]
        chunks_needed = [np.array([math.ceil(len(share) / self.chunk_size)]) for share in shares]
        return _sharded_array(numbers, self._devices), _sharded_array(chunks_needed, self._devices)

    def _without_padding(self, padded: Results, replicates: range) -> Results:
        rows_per_device = self.chunks_per_task * self.chunk_size
        shares = self._share_of_each_device(replicates)
        wanted = np.concatenate([k * rows_per_device + np.arange(len(share)) for k, share in enumerate(shares)])

        def wanted_rows(by_chunk: Array) -> np.ndarray:
            by_replicate = np.asarray(by_chunk).reshape(-1, *by_chunk.shape[2:])
            return by_replicate[wanted]

        return jax.tree.map(wanted_rows, padded)

    def _chunk_size_up_to(self, most: int) -> int:
        """An accelerator's chunks are so large that padding the last one would waste much of the work."""
        if not self._on_accelerator:
            return most
        return plan.even_chunk_size(most, self._job.run_lengths, len(self._devices) * self._job.processes)

    def _shrink_chunk_to_fit(self, memory_limit: float) -> int:
        """Lower `chunk_size` until a task's working memory fits, and return how many tasks fit at once."""
        while True:
            needed = self._bytes_per_task()
            if needed <= memory_limit:
                return int(memory_limit // needed)
            if self.chunk_size == 1:
                raise ValueError(
                    f"One replicate needs {needed:,} bytes, which is over memory_limit ({memory_limit:,.0f})."
                )
            smaller = int(_SHRINK_MARGIN * self.chunk_size * memory_limit / needed)
            self.chunk_size = self._chunk_size_up_to(max(1, smaller))

    def _bytes_per_task(self) -> int:
        """A task's working memory, by the compiler's count. CPU devices share the host's, so theirs is added up."""
        with advising_on_memory(self.chunk_size):
            executable = compile_now(self._single_program(), *self._arguments(range(0)))
        analysis: Any = executable.memory_analysis()  # JAX promises no type
        per_device = max(1, analysis.temp_size_in_bytes)
        return per_device if self._on_accelerator else per_device * len(self._devices)
