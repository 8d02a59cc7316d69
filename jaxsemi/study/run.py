"""Run a study, from or into a checkpoint."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from jaxsemi.aliases import Executor
from jaxsemi.errors import warn, whole_number
from jaxsemi.study.design import Design, true_values
from jaxsemi.study.dispatch import Workers, run_blocks, workers_for
from jaxsemi.study.fingerprint import traces_of
from jaxsemi.study.program import Program
from jaxsemi.study.records import Block, Identity, missing_replicates, name_parameters
from jaxsemi.study.request import Estimators, build_program, choose_estimators
from jaxsemi.study.runner import Job, Result
from jaxsemi.study.store import Store
from jaxsemi.study.study import Study, study_of
from jaxsemi.study.tables import commonest_errors

MOST_RESULTS = 50_000_000  # replicates times parameters, held in memory
_PROBED, _PROBES = 8, 8  # replicates in a probe, and probes where the traces cannot vouch for a checkpoint
Namer = Callable[[Result], list[list[str]]]


@dataclasses.dataclass(frozen=True)
class Resources:
    """Where and how a study runs, none of which changes its results. See `simulate`."""

    checkpoint: str | os.PathLike | None = None
    executor: Executor = None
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
        context = getattr(self.executor, "_mp_context", None)  # a pool has no public way to tell
        if context is not None and context.get_start_method() == "fork":
            raise ValueError(
                "A forked process can hang once JAX is loaded. Create the pool with "
                'mp_context=multiprocessing.get_context("spawn").'
            )


def _probe(store: Store, workers: Workers, program: Program, named: Namer) -> None:
    """Repeat some stored replicates, to catch a change that no trace shows."""
    count = int(not store.vouched) if workers.pace.wide else 1 if store.vouched else _PROBES
    places = np.unique(np.linspace(0, len(store.blocks) - 1, count).astype(int))
    runs = [store.blocks[place].replicates[:_PROBED] for place in places]

    def repeat() -> list[Result]:
        results: list[Result] = []
        run_blocks(workers, runs, results.append, whole_tasks=True)
        return sorted(results, key=lambda result: result.block.start)

    if not (first := repeat()):
        return
    names, fresh, random = named(first[0]), [result.block for result in first], np.asarray(False)
    if program.runs_python and store.differences(names, fresh).any():  # an estimator may make draws of its own
        again = [result.block for result in repeat()]
        random = np.any([one.differs_from(other) for one in fresh for other in again], axis=0)
    store.require_agreement(names, fresh, excused=random)
    if not store.vouched:
        warn(
            f"The checkpoint {str(store.folder)!r} was made with another version of jaxsemi or JAX, or on another kind "
            f"of machine, so its functions cannot be compared with these. Instead {sum(map(len, runs))} of its "
            "replicates were run again as a probe, and agree. An edit that changes only others would go unseen.",
            UserWarning,
        )


def _warn_of_estimators_that_never_ran(study: Study, labels: Sequence[str]) -> None:
    errors, table = commonest_errors(study.replicates) if labels else {}, study.replicates
    for label, error in errors.items():
        if (table.loc[table["estimator"] == label, "status"] == "exception").all():
            warn(f"The estimator {label!r} raised an exception in every replicate, most often {error}", UserWarning)


def run_study(
    design: Design, name: str, estimators: Estimators, n: int | None, replicates: int, seed: int, resources: Resources
) -> Study:
    chosen = choose_estimators(design, estimators)
    program = build_program(design, chosen, n, seed)
    truth = true_values(design, program.n)
    replicates = whole_number("replicates", replicates, 1, MOST_RESULTS // (len(chosen) * len(truth)))
    program, externals = program.identified(), list(program.externals)
    identity = Identity(name, program.n, int(program.seed), program.settings, truth, list(chosen), externals)
    traces = traces_of(program)
    store = None if resources.checkpoint is None else Store(resources.checkpoint, identity, traces)
    blocks, names = (list[Block](), list[list[str]]()) if store is None else (list(store.blocks), list(store.names))
    runs = missing_replicates(blocks, replicates)
    job = Job(program, tuple(truth), resources.chunk_size, resources.memory_limit, tuple(map(len, runs)) or (_PROBED,))

    def named(result: Result) -> list[list[str]]:
        return [name_parameters(label, each, truth) for label, each in zip(chosen, result.names, strict=True)]

    def keep(result: Result) -> None:
        names[:] = named(result)
        if store is not None:
            store.begin(list(names), replicates)
            store.write(result.block)
        blocks.append(result.block)
        bar.update(len(result.block.replicates))

    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    hidden, done = not (watched if resources.progress is None else resources.progress), replicates - sum(map(len, runs))
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(tqdm(total=replicates, initial=done, desc=name, unit=" replicates", disable=hidden))
        workers = stack.enter_context(workers_for(job, resources.executor))
        if store is not None and blocks:
            _probe(store, workers, program, named)
        run_blocks(workers, runs, keep, whole_tasks=resources.chunk_size is not None)
    study = study_of(identity, names, traces, blocks, replicates)
    _warn_of_estimators_that_never_ran(study, externals)
    return study
