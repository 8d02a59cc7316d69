"""Run replicates in this process: the compiled program on all of its devices, and plain Python beside it."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxsemi.aliases import Frame
from jaxsemi.running.compilation import compiled_for
from jaxsemi.study import plan
from jaxsemi.study.chunked import Apart, together
from jaxsemi.study.design import study_settings
from jaxsemi.study.external import External, Rival, numeric_columns
from jaxsemi.study.program import Outcome, Program, Results, frame_of, present_rows
from jaxsemi.study.records import Block

CHUNKS_PER_TASK = 8  # run in one call on each device, so that Python's share of the time is small
_ROWS_PER_TASK = 1_000_000  # with more, a task holds fewer chunks
_BY_DEVICE = PartitionSpec("devices")


class Job(NamedTuple):
    """All that a worker needs to know of a study.

    Attributes:
        truth: the names of the true parameters.
        runs: the length of each run of replicates still to do.
        workers: how many processes share them.
    """

    program: Program
    truth: tuple[str, ...]
    chunk_size: int | None
    memory_limit: float | None
    runs: tuple[int, ...]
    workers: int = 1


class Pace(NamedTuple):
    """A block should be a multiple of `unit` replicates. On accelerators, which are `wide`, one unit is ample."""

    unit: int
    wide: bool


class Result(NamedTuple):
    """Each estimator's names for its parameters, the numbers, and how long they took once compiled."""

    names: list[list[str]]
    block: Block
    seconds: float


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), "devices")


def _on_every_device(subject: tuple[Program, tuple], replicates: Int[Array, "chunks size"], needed: Array) -> Results:
    """One program, of which each device runs its own part. They exchange nothing."""
    program, devices = subject

    def part(replicates: Array, needed: Array) -> Results:
        return together(program, replicates, needed[0])

    spread = jax.shard_map(part, mesh=_mesh(devices), in_specs=_BY_DEVICE, out_specs=_BY_DEVICE, check_vma=False)
    return (part if len(devices) == 1 else spread)(replicates, needed)


def _as_block(start: int, outcome: Outcome) -> Block:
    estimate, se, status, df = map(np.asarray, (outcome.estimate, outcome.se, outcome.status, outcome.df))
    return Block(start, estimate, se, status[:, None], {"df": df})


class Runner:
    """Threads may share it. Setting `stop` makes each return early, with the replicates that it has finished."""

    def __init__(self, job: Job) -> None:
        self.job, self.stop, self._compiled = job, threading.Event(), job.program.compiled_part()
        self._lock, self._ready, (self._devices, memory) = threading.Lock(), False, plan.hardware()
        self._wide, self._limit = memory is not None and not job.program.runs_python, job.memory_limit or memory
        self.chunk_size, slots = job.chunk_size or plan.cpu_chunk_size(job.program), plan.thread_count()
        # One program is easier to fit into a given memory, and to spread over devices.
        self._together = self._limit is not None or len(self._devices) > 1
        self._apart: Apart | None = None
        if isinstance(job.program.generate, External):
            self._devices, self._ready = self._devices[:1], True
        elif self._limit is not None:
            with study_settings():
                if self._wide and job.chunk_size is None:
                    self.chunk_size = self._even(plan.replicates_that_fit(self._compiled, self._limit))
                slots = self._fit_into(self._limit)
        seed = int(job.program.seed)
        self._rivals = {label: Rival(label, fit, job.truth, seed) for label, fit in job.program.externals.items()}
        self._slots = threading.Semaphore(slots)

    @property
    def pace(self) -> Pace:
        return Pace(self.chunk_size * len(self._devices), self._wide)

    @property
    def _chunks(self) -> int:
        """In one task."""
        rows = self.chunk_size * self.job.program.n
        return CHUNKS_PER_TASK if self._together else min(max(1, _ROWS_PER_TASK // rows), CHUNKS_PER_TASK)

    def _even(self, most: int) -> int:
        return plan.even_chunk_size(most, self.job.runs, len(self._devices) * self.job.workers) if self._wide else most

    def _task(self) -> Any:
        return compiled_for(_on_every_device, "study", (self._compiled, self._devices), self.chunk_size)

    def _shares(self, replicates: range) -> list[range]:
        """Whole chunks for each device, as evenly as can be."""
        size = self.chunk_size * max(1, -(-len(replicates) // self.pace.unit))
        return [replicates[k * size : (k + 1) * size] for k in range(len(self._devices))]

    def _arguments(self, replicates: range) -> list[Array]:
        shares, sharding = self._shares(replicates), NamedSharding(_mesh(self._devices), _BY_DEVICE)
        offsets = np.arange(self.chunk_size * self._chunks, dtype=np.uint32).reshape(self._chunks, -1)

        def whole(parts: list[np.ndarray]) -> Array:
            placed = [jax.device_put(part, device) for part, device in zip(parts, self._devices, strict=True)]
            shape = (len(parts) * len(parts[0]), *parts[0].shape[1:])
            return placed[0] if len(parts) == 1 else jax.make_array_from_single_device_arrays(shape, sharding, placed)

        needed = [np.array([-(-len(share) // self.chunk_size)]) for share in shares]
        return [whole([share.start + offsets for share in shares]), whole(needed)]

    def _fit_into(self, limit: float) -> int:
        """Shrink the chunk until its working memory fits, and return how many may run at once."""
        while True:
            bound = self._task()
            with self._naming_the_chunk_size():
                program = bound.func.lower(*bound.args, *self._arguments(range(0))).compile()
            needed = max(1, program.memory_analysis().temp_size_in_bytes) * (1 if self._wide else len(self._devices))
            if needed <= limit:
                return int(limit // needed)
            if self.chunk_size == 1:
                raise ValueError(f"One replicate needs {needed:,} bytes, which is over memory_limit ({limit:,.0f}).")
            self.chunk_size = self._even(max(1, int(0.9 * self.chunk_size * limit / needed)))

    @contextlib.contextmanager
    def _naming_the_chunk_size(self) -> Iterator[None]:
        try:
            yield
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not (
                isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "ut of memory" in str(error)
            ):
                raise
            advice = "Pass a smaller chunk_size, or a memory_limit in bytes"
            advice = advice if self.chunk_size > 1 else "No chunk is smaller, so lower n or use a larger machine"
            raise MemoryError(f"The study ran out of memory with chunk_size={self.chunk_size}. {advice}.") from error

    def _run_compiled(self, replicates: range) -> Results:
        with study_settings():
            arguments = self._arguments(replicates)
            if not self._together and self._apart is None:
                self._apart = Apart(self._compiled, *arguments)
            with self._slots:
                results = jax.block_until_ready((self._apart or self._task())(*arguments))
        stride, shares = self.chunk_size * self._chunks, self._shares(replicates)
        rows = np.concatenate([k * stride + np.arange(len(share)) for k, share in enumerate(shares)])
        return jax.tree.map(lambda each: np.asarray(each).reshape(-1, *each.shape[2:])[rows], results)

    def _fit_a_frame(self, frame: Frame) -> list[Outcome]:
        if not self._compiled.estimators:
            return []
        data = numeric_columns(frame)
        with study_settings():
            shapes = tuple((name, column.shape, column.dtype) for name, column in data.items())
            outcomes = compiled_for(Program.outcomes, "medium fit", self._compiled, shapes)(data)
        return jax.tree.map(lambda each: np.asarray(each)[None], outcomes)

    def _run_task(self, replicates: range) -> tuple[list[list[str]], Block]:
        program, truth = self.job.program, self.job.truth
        if isinstance(program.generate, External):
            drawn = program.drawn(replicates.start)
            frames, outcomes = [present_rows(drawn)], self._fit_a_frame(drawn)
        else:
            outcomes, columns = self._run_compiled(replicates)
            count = len(replicates) if program.externals else 0
            frames = [frame_of(jax.tree.map(lambda each, k=k: each[k], columns)) for k in range(count)]
        names, blocks, compiled = [], [], iter(outcomes)
        for label, _ in program.estimators:
            if label in self._rivals:
                names.append(list(truth))
                blocks.append(Block.joined(list(map(self._rivals[label], frames, replicates)), 0))
            else:
                names.append(list((outcome := next(compiled)).names))
                blocks.append(_as_block(replicates.start, outcome))
        return names, Block.joined(blocks, 1)

    def __call__(self, replicates: range) -> Result:
        program, parts = self.job.program, []
        size = self.pace.unit * (1 if program.runs_python else self._chunks)
        size = 1 if isinstance(program.generate, External) else size
        with self._naming_the_chunk_size():
            with self._lock:  # one thread compiles, by running no chunks, and the others wait for it
                if not self._ready:
                    self._run_compiled(range(0))
                    self._ready = True
            began = time.monotonic()
            for start in range(0, len(replicates), size):
                parts.append(self._run_task(replicates[start : start + size]))
                if self.stop.is_set():
                    break
        return Result(parts[0][0], Block.joined([block for _, block in parts], 0), time.monotonic() - began)
