"""Run a block of replicates in this process: the compiled program, and plain Python beside it."""

import operator
import threading
import time
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsemi.running.compilation import compiled_for
from jaxsemi.study.design import study_settings
from jaxsemi.study.external import External
from jaxsemi.study.external_estimator import ExternalEstimator
from jaxsemi.study.generated import frame_of, numeric_columns, present_rows
from jaxsemi.study.job import Capacity, Job, Result
from jaxsemi.study.passes import TwoPasses
from jaxsemi.study.program import Outcome, Program
from jaxsemi.study.records import Block, ParameterNames


def _as_block(start: int, outcome: Outcome) -> Block:
    return Block(
        start,
        estimate=np.asarray(outcome.estimate),
        se=np.asarray(outcome.se),
        status=np.asarray(outcome.status)[:, None],
        extras={"df": np.asarray(outcome.df)},
    )


def _frames(columns: Mapping[str, Array], count: int) -> Iterator[pd.DataFrame]:
    for position in range(count):
        yield frame_of(jax.tree.map(operator.itemgetter(position), columns))


class Runner:
    """Runs a job's blocks. Threads may share it.

    Attributes:
        stop: once it is set, each call returns early, with the replicates that it has finished.
    """

    def __init__(self, job: Job) -> None:
        self.stop = threading.Event()
        self._job = job
        self._compiled_part = job.program.compiled_part()
        self._externals = {
            label: ExternalEstimator(label, fit, job.true_names, int(job.program.seed))
            for label, fit in job.program.externals.items()
        }
        self._passes = None if isinstance(job.program.generate, External) else TwoPasses(job)
        one_by_one = Capacity(replicates_at_once=1, on_accelerator=False, runs_python=True)
        self.capacity = one_by_one if self._passes is None else self._passes.capacity

    def __call__(self, replicates: range) -> Result:
        if self._passes is not None:
            self._passes.compile()
        began = time.monotonic()
        blocks = []
        for task in self._tasks(replicates):
            names, block = self._run_task(task)
            blocks.append(block)
            if self.stop.is_set():
                break
        return Result(names, Block.stacked(blocks), time.monotonic() - began)

    def _tasks(self, replicates: range) -> Iterator[range]:
        """Beside plain Python they end where a chunk does, as `TwoPasses.run_within_chunk` needs."""
        if self._passes is None or self._externals:
            size = self.capacity.replicates_at_once
            first = replicates.start - replicates.start % size
        else:
            size = self._passes.task_size
            first = replicates.start
        for start in range(first, replicates.stop, size):
            yield range(max(start, replicates.start), min(start + size, replicates.stop))

    def _run_task(self, replicates: range) -> tuple[ParameterNames, Block]:
        outcomes, frames = self._outcomes_and_frames(replicates)
        names = {}
        blocks = {}
        for label, outcome in zip(self._compiled_part.labels, outcomes, strict=True):
            names[label] = list(outcome.names)
            blocks[label] = _as_block(replicates.start, outcome)
        finished = replicates
        for label, block in self._fit_externals(frames, replicates).items():
            names[label] = list(self._job.true_names)
            blocks[label] = block
            finished = block.replicates
        labels = self._job.program.labels
        return [names[label] for label in labels], Block.side_by_side(
            [blocks[label].part(finished) for label in labels]
        )

    def _fit_externals(self, frames: Iterable[pd.DataFrame], replicates: range) -> dict[str, Block]:
        """Plain Python may be slow, so `stop` is read after every replicate."""
        if not self._externals:
            return {}
        fitted: dict[str, list[Block]] = {label: [] for label in self._externals}
        for frame, replicate in zip(frames, replicates, strict=True):
            for label, fit in self._externals.items():
                fitted[label].append(fit(frame, replicate))
            if self.stop.is_set():
                break
        return {label: Block.stacked(blocks) for label, blocks in fitted.items()}

    def _outcomes_and_frames(self, replicates: range) -> tuple[list[Outcome], Iterable[pd.DataFrame]]:
        """The compiled estimators' results, and each replicate's frame for the external estimators."""
        if self._passes is None:
            padded_frame = self._job.program.external_frame(replicates.start)
            return self._compiled_outcomes(padded_frame, replicates.start), [present_rows(padded_frame)]
        run = self._passes.run_within_chunk if self._externals else self._passes.run
        outcomes, columns = run(replicates)
        return outcomes, _frames(columns, len(replicates))

    def _compiled_outcomes(self, frame: pd.DataFrame, replicate: int) -> list[Outcome]:
        """The compiled estimators' results for one frame of an external generator, in the same two passes."""
        if not self._compiled_part.estimators:
            return []
        data = numeric_columns(frame)
        shapes = tuple((name, column.shape, column.dtype) for name, column in data.items())

        def run(program: Program) -> list[Outcome]:
            with study_settings():
                fit = compiled_for(Program.outcomes, "medium fit", program.without_generator(), shapes)
                return jax.tree.map(lambda values: np.asarray(values)[None], fit(data, np.uint32(replicate)))

        quick = zip(self._compiled_part.labels, run(self._compiled_part._replace(quick=True)), strict=True)
        return [each if each.is_final else run(self._compiled_part.with_only(label))[0] for label, each in quick]
