"""Run a block of replicates in this process: the compiled program, and plain Python beside it."""

import threading
import time
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsemi.running.compilation import compiled_for
from jaxsemi.study.design import study_settings
from jaxsemi.study.devices import DeviceRunner, advising_on_memory
from jaxsemi.study.external import External
from jaxsemi.study.external_estimator import ExternalEstimator
from jaxsemi.study.generated import frame_of, numeric_columns, present_rows
from jaxsemi.study.job import Capacity, Job, Result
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


def _frame_of_replicate(columns: Mapping[str, Array], position: int) -> pd.DataFrame:
    return frame_of(jax.tree.map(lambda column: column[position], columns))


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
        self._devices: DeviceRunner | None
        if isinstance(job.program.generate, External):
            self._devices = None
            self.chunk_size = job.chunk_size or 1
            self.capacity = Capacity(self.chunk_size, on_accelerator=False)
        else:
            self._devices = DeviceRunner(job)
            self.chunk_size = self._devices.chunk_size
            self.capacity = self._devices.capacity

    def __call__(self, replicates: range) -> Result:
        task_size = self._task_size()
        blocks = []
        with advising_on_memory(self.chunk_size):
            if self._devices is not None:
                self._devices.compile()
            began = time.monotonic()
            for start in range(0, len(replicates), task_size):
                names, block = self._run_task(replicates[start : start + task_size])
                blocks.append(block)
                if self.stop.is_set():
                    break
        return Result(names, Block.stacked(blocks), time.monotonic() - began)

    def _task_size(self) -> int:
        """`stop` is read between tasks, so they are short where plain Python makes them slow."""
        if self._devices is None:
            return 1
        if self._externals:
            return self.capacity.replicates_at_once
        return self.capacity.replicates_at_once * self._devices.chunks_per_task

    def _run_task(self, replicates: range) -> tuple[ParameterNames, Block]:
        outcomes, frames = self._outcomes_and_frames(replicates)
        compiled_labels = [label for label, _ in self._compiled_part.estimators]
        outcome_of = dict(zip(compiled_labels, outcomes, strict=True))
        names = []
        blocks = []
        for label, _ in self._job.program.estimators:
            if label in self._externals:
                fit = self._externals[label]
                fitted = [fit(frame, replicate) for frame, replicate in zip(frames, replicates, strict=True)]
                names.append(list(self._job.true_names))
                blocks.append(Block.stacked(fitted))
            else:
                names.append(list(outcome_of[label].names))
                blocks.append(_as_block(replicates.start, outcome_of[label]))
        return names, Block.side_by_side(blocks)

    def _outcomes_and_frames(self, replicates: range) -> tuple[list[Outcome], list[pd.DataFrame]]:
        """The compiled estimators' results, and each replicate's frame for the external estimators."""
        if self._devices is None:
            padded_frame = self._job.program.external_frame(replicates.start)
            return self._compiled_outcomes(padded_frame), [present_rows(padded_frame)]
        outcomes, columns = self._devices.run(replicates)
        if not self._externals:
            return outcomes, []
        return outcomes, [_frame_of_replicate(columns, position) for position in range(len(replicates))]

    def _compiled_outcomes(self, frame: pd.DataFrame) -> list[Outcome]:
        """The compiled estimators' results for one frame of an external generator."""
        if not self._compiled_part.estimators:
            return []
        data = numeric_columns(frame)
        shapes = tuple((name, column.shape, column.dtype) for name, column in data.items())
        with study_settings():
            outcomes = compiled_for(Program.outcomes, "medium fit", self._compiled_part, shapes)(data)
        return jax.tree.map(lambda values: np.asarray(values)[None], outcomes)
