"""Run a study: in threads or on an executor, and from or into a checkpoint."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any

import cloudpickle
import jax
from tqdm import tqdm

from jaxsemi.errors import whole_number
from jaxsemi.study.design import Design, true_values
from jaxsemi.study.program import Program
from jaxsemi.study.records import Identity, missing_replicates, name_parameters
from jaxsemi.study.request import Estimators, build_program, choose_estimators
from jaxsemi.study.runner import CHUNKS_PER_TASK, Result, Runner, default_chunk_size, run_packed, thread_count
from jaxsemi.study.store import Store
from jaxsemi.study.study import Study

_MOST_BLOCKS = 500
_MOST_RESULTS = 50_000_000  # replicates times parameters, held in memory
_PROBED = 8


@dataclasses.dataclass(frozen=True)
class Resources:
    """Where and how a study runs, none of which changes its results. See `simulate`."""

    checkpoint: str | os.PathLike | None = None
    executor: Any = None
    chunk_size: int | None = None
    memory_limit: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            whole_number("chunk_size", self.chunk_size, 1, 100_000)
        if self.memory_limit is not None and not self.memory_limit > 0:
            raise ValueError(f"memory_limit is a positive number of bytes, not {self.memory_limit!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
        if isinstance(self.executor, ProcessPoolExecutor) and self.executor._mp_context.get_start_method() == "fork":  # type: ignore[union-attr]
            raise ValueError(
                "A forked process can hang once JAX is loaded. Create the pool with "
                'mp_context=multiprocessing.get_context("spawn").'
            )


@contextlib.contextmanager
def _workers(program: Program, resources: Resources) -> Iterator[Callable[[list[range]], Iterator[Result]]]:
    """A function that runs blocks of replicates and yields them as they finish. Leaving cancels the rest."""
    settings, executor = (program, resources.chunk_size, resources.memory_limit), resources.executor
    futures: list[Future] = []
    with contextlib.ExitStack() as stack:
        work: Callable[[range], Result]
        if executor is None or isinstance(executor, ThreadPoolExecutor):
            executor, work = executor or stack.enter_context(ThreadPoolExecutor(thread_count())), Runner(*settings)
        else:
            executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
            work = partial(run_packed, cloudpickle.dumps(settings))
        stack.callback(lambda: [future.cancel() for future in futures if not future.done()])

        def run(blocks: list[range]) -> Iterator[Result]:
            submitted = [executor.submit(work, block) for block in blocks]
            futures.extend(submitted)
            return (future.result() for future in as_completed(submitted))

        yield run


def _blocks(gaps: list[range], task_size: int) -> list[range]:
    size = task_size * max(1, sum(map(len, gaps)) // (task_size * _MOST_BLOCKS))
    return [gap[start : start + size] for gap in gaps for start in range(0, len(gap), size)]


def run_study(
    design: Design, name: str, estimators: Estimators, n: int | None, replicates: int, seed: int, resources: Resources
) -> Study:
    chosen = choose_estimators(design, estimators)
    program = build_program(design, chosen, n, seed)
    truth = true_values(design, program.n)
    replicates = whole_number("replicates", replicates, 1, _MOST_RESULTS // (len(chosen) * len(truth)))
    parameters = {key: value.tolist() for key, value in program.parameters.items()}
    identity = Identity(name, program.n, int(program.seed), parameters, truth, list(chosen))
    store = None if resources.checkpoint is None else Store(resources.checkpoint, identity)
    blocks = [] if store is None else list(store.blocks)
    task_size = CHUNKS_PER_TASK * (resources.chunk_size or default_chunk_size(program, jax.default_backend()))
    gaps = missing_replicates(blocks, replicates)

    def named(own: list[list[str]]) -> list[list[str]]:
        return [name_parameters(label, each, truth) for label, each in zip(chosen, own, strict=True)]

    done = replicates - sum(map(len, gaps))
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    hidden = not (watched if resources.progress is None else resources.progress)
    with (
        tqdm(total=replicates, initial=done, desc=name, unit=" replicates", disable=hidden) as bar,
        _workers(program, resources) as run,
    ):
        if store is not None and blocks:
            ((own, probe),) = run([blocks[0].replicates[:_PROBED]])
            store.require_agreement(named(own), [probe])
        for own, block in run(_blocks(gaps, task_size)):
            names = named(own)
            if store is not None:
                store.require_agreement(names, [])
                store.begin(names, replicates)
                store.write(block)
            blocks.append(block)
            bar.update(len(block.replicates))
    return Study._of(identity, named(own), blocks, replicates)
