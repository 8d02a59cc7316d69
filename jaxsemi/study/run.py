"""Run a study, from or into a checkpoint."""

import dataclasses
import os
from collections.abc import Callable, Sequence

from tqdm import tqdm

from jaxsemi.errors import warn, whole_number
from jaxsemi.running.progress import is_interactive
from jaxsemi.study.design import Design, true_values
from jaxsemi.study.dispatch import run_blocks
from jaxsemi.study.executor import Executor, check_executor
from jaxsemi.study.fingerprint import traces_of
from jaxsemi.study.identify import identified
from jaxsemi.study.job import Job, Result
from jaxsemi.study.places import workers_for
from jaxsemi.study.program import Program
from jaxsemi.study.recheck import recheck
from jaxsemi.study.records import Block, Identity, ParameterNames, missing_replicates
from jaxsemi.study.request import Estimators, build_program, choose_estimators
from jaxsemi.study.store import Store
from jaxsemi.study.study import Study, study_of
from jaxsemi.study.tables import commonest_errors

MOST_RESULTS = 50_000_000
"""Replicates times estimators times parameters. Each is a row of a table in memory, so this is some gigabytes."""
_LARGEST_CHUNK_SIZE = 100_000
"""Above any that is chosen for an accelerator. A larger one is more likely a slip than a wish."""


@dataclasses.dataclass(frozen=True)
class Resources:
    """Where and how a study runs, none of which changes its results. See `simulate`."""

    checkpoint: str | os.PathLike | None = None
    executor: Executor | None = None
    chunk_size: int | None = None
    memory_limit: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.chunk_size is not None:
            whole_number("chunk_size", self.chunk_size, 1, _LARGEST_CHUNK_SIZE)
        if self.memory_limit is not None and not self.memory_limit > 0:
            raise ValueError(f"memory_limit is a positive number of bytes, not {self.memory_limit!r}.")
        if self.executor is not None:
            check_executor(self.executor)

    @property
    def shows_progress(self) -> bool:
        if self.progress is not None:
            return self.progress
        return is_interactive()


def run_study(
    design: Design,
    name: str,
    estimators: Estimators,
    n: int | None,
    replicates: int,
    seed: int,
    resources: Resources,
    identify: Callable[[Program], Program] = identified,
) -> Study:
    chosen = choose_estimators(design, estimators)
    requested = build_program(design, chosen, n, seed)
    truth = true_values(design, requested.n)
    total = whole_number("replicates", replicates, 1, MOST_RESULTS // (len(chosen) * len(truth)))

    program = identify(requested)
    identity = Identity(
        design=name,
        n=program.n,
        seed=int(program.seed),
        parameters=program.settings,
        truth=truth,
        estimators=list(chosen),
        externals=list(program.externals),
    )
    traces = traces_of(program)
    store = None if resources.checkpoint is None else Store(resources.checkpoint, identity, traces)
    if store is not None:
        program = program._replace(bootstrap_seeds=store.identity.bootstrap_seeds)
        identity = dataclasses.replace(identity, bootstrap_seeds=store.identity.bootstrap_seeds)

    names, blocks = _complete(program, identity, store, total, resources)
    study = study_of(identity, names, traces, blocks, total)
    _warn_of_estimators_that_never_ran(study, identity.externals)
    return study


def _complete(
    program: Program, identity: Identity, store: Store | None, total: int, resources: Resources
) -> tuple[ParameterNames, list[Block]]:
    """Run the replicates that the store lacks. Returns the parameters' names and all blocks, old and new."""
    blocks = [] if store is None else list(store.blocks)
    names = [] if store is None else store.names
    runs = missing_replicates(blocks, total)
    if not runs and store is not None and store.traces_match and not program.runs_any_python:
        return names, blocks  # the traces show all that could have changed, so nothing need be compiled to recheck it
    job = Job(program, tuple(identity.truth), resources.chunk_size, resources.memory_limit)
    done = total - sum(map(len, runs))
    bar = tqdm(
        total=total, initial=done, desc=identity.design, unit=" replicates", disable=not resources.shows_progress
    )

    def keep(result: Result) -> None:
        nonlocal names
        names = job.paired_with_truth(result.names)
        if store is not None:
            store.write_manifest(names, total)
            store.write(result.block)
        blocks.append(result.block)
        bar.update(len(result.block.replicates))

    with bar, workers_for(job, resources.executor) as workers:
        if store is not None and store.blocks:
            recheck(store, workers, job)
        run_blocks(workers, runs, keep, start_with_whole_tasks=resources.chunk_size is not None)
    return names, blocks


def _warn_of_estimators_that_never_ran(study: Study, externals: Sequence[str]) -> None:
    if not externals:
        return
    table = study.replicates
    for label, error in commonest_errors(table).items():
        statuses = table.loc[table["estimator"] == label, "status"]
        if (statuses == "exception").all():
            warn(f"The estimator {label!r} raised an exception in every replicate, most often {error}", UserWarning)
