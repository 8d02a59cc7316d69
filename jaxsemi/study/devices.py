"""A study's program, compiled for one width of chunk, on all of this process's devices."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxsemi.aliases import Function
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.chunked import Chunks, SeparatePrograms, lowered, single_program
from jaxsemi.study.design import study_settings
from jaxsemi.study.program import Program, Replicates, Results

CHUNKS_PER_TASK = 8
"""So many chunks run in one call on each device, so that Python's share of the time is small."""
_MOST_ROWS_PER_TASK = 1_000_000
"""Large chunks are fewer to a task. Separate programs hold all of its data in memory, and the results of all its
chunks travel to the host, even if only one was wanted."""
_BY_DEVICE = PartitionSpec("devices")


def _mesh(devices: plan.Devices) -> Mesh:
    return Mesh(np.array(devices), "devices")


def _on_every_device(
    program_and_devices: tuple[Program, plan.Devices], replicates: Chunks, wanted: Int[Array, " devices"]
) -> Results:
    """One program, of which each device runs its own part. They exchange nothing."""
    program, devices = program_and_devices
    on_one_device = functools.partial(single_program, program)
    if len(devices) == 1:
        return on_one_device(replicates, wanted)
    mesh = _mesh(devices)
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=_BY_DEVICE, out_specs=_BY_DEVICE, check_vma=False)
    return sharded(replicates, wanted)


class DeviceProgram:
    """Runs a JAX generator and the compiled estimators, a task at a time. Threads may share it.

    Args:
        as_one: compile a single program. Separate ones compile sooner, but cannot be sharded or sized to a memory.
    """

    def __init__(self, program: Program, devices: plan.Devices, chunk_size: int, *, as_one: bool) -> None:
        self.chunk_size = chunk_size
        self._program = program
        self._devices = devices
        self._as_one = as_one
        self._task: Function | None = None
        self._compile_lock = threading.Lock()
        self._chunks_per_task = min(max(1, _MOST_ROWS_PER_TASK // (chunk_size * program.n)), CHUNKS_PER_TASK)

    @property
    def task_size(self) -> int:
        """The most replicates of one call."""
        return len(self._devices) * self._chunks_per_task * self.chunk_size

    def compile(self) -> Function:
        """The first thread to call this compiles. The others wait for it."""
        with self._compile_lock:
            if self._task is None:
                self._task = self._single_task() if self._as_one else self._separate_task()
            return self._task

    def executable(self) -> jax.stages.Compiled:
        """The single program, for what the compiler can tell of it."""
        with study_settings():
            return lowered(self._single_program(), *self._argument_types()).compile()

    def working_bytes(self) -> int:
        """A task's memory on each device, by the compiler's count."""
        analysis: Any = self.executable().memory_analysis()  # JAX promises no type
        return max(1, analysis.temp_size_in_bytes)

    def run(self, replicates: Replicates) -> Results:
        """One task. The results are NumPy arrays with a row for each replicate."""
        task = self.compile()
        shares = self._share_of_each_device(replicates)
        # The padding repeats a replicate, so that it never holds up a chunk that would have finished without it.
        numbers = np.full((len(shares), self._chunks_per_task * self.chunk_size), replicates[-1], np.uint32)
        for row, share in zip(numbers, shares, strict=True):
            row[: len(share)] = share
        wanted = np.array([len(share) for share in shares])
        with study_settings():
            # A callback's error may come after the call returns, and gets its advice only within the settings.
            padded = jax.block_until_ready(task(numbers.reshape(-1, self.chunk_size), wanted))

        def without_padding(by_chunk: Array) -> np.ndarray:
            by_device = np.asarray(by_chunk).reshape(*numbers.shape, *by_chunk.shape[2:])
            return np.concatenate([rows[: len(share)] for rows, share in zip(by_device, shares, strict=True)])

        return jax.tree.map(without_padding, padded)

    def _single_task(self) -> Function:
        with study_settings():
            return functools.partial(self.executable(), *self._single_program().args)

    def _separate_task(self) -> Function:
        with study_settings():
            return SeparatePrograms(self._program, *self._argument_types())

    def _single_program(self) -> Any:
        return compiled_for(_on_every_device, "study", (self._program, self._devices), self.chunk_size)

    def _sharding(self) -> jax.sharding.Sharding:
        """Each device gets an equal part of an array's first axis."""
        if len(self._devices) == 1:
            return jax.sharding.SingleDeviceSharding(self._devices[0])
        return NamedSharding(_mesh(self._devices), _BY_DEVICE)

    def _argument_types(self) -> Sequence[Any]:
        """Of each device's replicate numbers, padded to a whole task; and of how many of them it must run."""
        devices = len(self._devices)
        sharding = self._sharding()
        return (
            jax.ShapeDtypeStruct((devices * self._chunks_per_task, self.chunk_size), np.uint32, sharding=sharding),
            jax.ShapeDtypeStruct((devices,), np.int64, sharding=sharding),
        )

    def _share_of_each_device(self, replicates: Replicates) -> list[Replicates]:
        """Whole chunks for each device, as evenly as can be. The last shares may be short or empty."""
        size = self.chunk_size * math.ceil(len(replicates) / (self.chunk_size * len(self._devices)))
        return [replicates[k * size : (k + 1) * size] for k in range(len(self._devices))]
