"""Run a block of replicates in this process: the compiled program, and plain Python beside it."""

import operator
import threading
import time

import jax
import numpy as np
import pandas as pd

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
        task_size = 1  # `stop` is read between tasks, and plain Python may be slow
        if self._passes is not None:
            self._passes.compile()
            if not self._externals:
                task_size = self._passes.task_size
        began = time.monotonic()
        blocks = []
        for start in range(0, len(replicates), task_size):
            names, block = self._run_task(replicates[start : start + task_size])
            blocks.append(block)
            if self.stop.is_set():
                break
        return Result(names, Block.stacked(blocks), time.monotonic() - began)

    def _run_task(self, replicates: range) -> tuple[ParameterNames, Block]:
        outcomes, frame = self._outcomes_and_frame(replicates)
        outcome_of = dict(zip(self._compiled_part.labels, outcomes, strict=True))
        names = []
        blocks = []
        for label in self._job.program.labels:
            if label in self._externals:
                names.append(list(self._job.true_names))
                blocks.append(self._externals[label](frame, replicates.start))
            else:
                names.append(list(outcome_of[label].names))
                blocks.append(_as_block(replicates.start, outcome_of[label]))
        return names, Block.side_by_side(blocks)

    def _outcomes_and_frame(self, replicates: range) -> tuple[list[Outcome], pd.DataFrame | None]:
        """The compiled estimators' results. Beside plain Python there is one replicate, and its frame too."""
        if self._passes is None:
            padded_frame = self._job.program.external_frame(replicates.start)
            return self._compiled_outcomes(padded_frame, replicates.start), present_rows(padded_frame)
        if not self._externals:
            outcomes, _ = self._passes.run(replicates)
            return outcomes, None
        outcomes, columns = self._passes.run_one(replicates.start)
        return outcomes, frame_of(jax.tree.map(operator.itemgetter(0), columns))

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
