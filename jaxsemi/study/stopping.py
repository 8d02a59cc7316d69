"""Stopping the blocks that are under way, without losing the replicates that they have finished."""

import contextlib
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from jaxsemi.study.job import Job, Result
from jaxsemi.study.records import Block
from jaxsemi.study.runner import Runner

_POLL_SECONDS = 0.1
"""Between a busy worker's looks at the stop flag."""


class Stopped(KeyboardInterrupt):
    """A worker was told to stop before its block was done."""

    def __init__(self, finished: Result | None) -> None:
        super().__init__(finished)
        self.finished = finished

    def __str__(self) -> str:
        return ""


class BlockRun:
    """One block, whose finished replicates can be had at any time."""

    def __init__(self, job: Job, runner: Runner, replicates: range) -> None:
        self._runner = runner
        self._replicates = replicates
        # Plain Python may never return, so it is run a replicate at a time. A compiled task always ends.
        self._piece_size = 1 if job.program.runs_python else len(replicates)
        self._pieces: list[Result] = []

    def run(self) -> Result:
        for start in range(0, len(self._replicates), self._piece_size):
            if self._runner.stop.is_set():
                break
            self._pieces.append(self._runner(self._replicates[start : start + self._piece_size]))
        result = self.finished()
        if result is None or len(result.block.replicates) < len(self._replicates):
            raise Stopped(result)
        return result

    def finished(self) -> Result | None:
        pieces = list(self._pieces)  # another thread may be adding one
        if len(pieces) <= 1:
            return next(iter(pieces), None)
        block = Block.stacked([piece.block for piece in pieces])
        return Result(pieces[0].names, block, sum(piece.seconds for piece in pieces))


class StopFlag(NamedTuple):
    """Shared by a study and a local pool's workers, as a folder that exists while the study runs.

    A pool cannot take back the calls that it has queued, so its workers must look for themselves.
    """

    folder: Path

    def set(self) -> None:
        with contextlib.suppress(OSError):  # the study is over
            (self.folder / "stop").touch()

    def is_set(self) -> bool:
        return self.study_is_over() or (self.folder / "stop").exists()

    def study_is_over(self) -> bool:
        return not self.folder.exists()


@contextlib.contextmanager
def new_stop_flag() -> Iterator[StopFlag]:
    with tempfile.TemporaryDirectory(prefix="jaxsemi-", ignore_cleanup_errors=True) as folder:
        yield StopFlag(Path(folder))


class CtrlC:
    """What Ctrl-C does in a local pool's worker, whose blocks run in its main thread.

    By default it would kill a worker that is idle, and the pool would then kill the rest before they had replied.
    """

    def __init__(self) -> None:
        self._flag: StopFlag | None = None
        self._runner: Runner | None = None
        self._in_plain_python = False

    def listen(self, flag: StopFlag) -> None:
        self._flag = flag
        signal.signal(signal.SIGINT, self._handle)

    def _handle(self, _: int, __: FrameType | None) -> None:
        if self._runner is None and (self._flag is None or self._flag.study_is_over()):
            raise KeyboardInterrupt  # the pool is doing its owner's other work
        if self._flag is not None:
            self._flag.set()
        if self._runner is not None:
            self._runner.stop.set()
        if self._in_plain_python:
            self._in_plain_python = False  # the terminal and the watcher may both signal
            raise KeyboardInterrupt

    def run(self, flag: StopFlag, job: Job, runner: Runner, replicates: range) -> Result:
        """Run a block, or raise `Stopped` soon after Ctrl-C or once the flag is set."""
        block = BlockRun(job, runner, replicates)
        runner.stop.clear()  # a later study may be the same job
        self._runner = runner
        try:
            with _signal_when_set(flag):
                self._in_plain_python = job.program.runs_python
                try:
                    if flag.is_set():
                        raise Stopped(None)
                    return block.run()
                finally:
                    self._in_plain_python = False
        except KeyboardInterrupt:
            raise Stopped(block.finished()) from None
        finally:
            self._runner = None


@contextlib.contextmanager
def _signal_when_set(flag: StopFlag) -> Iterator[None]:
    """The study may have met an error, or a signal that its workers did not get. Only a signal ends a sleep."""
    done = threading.Event()
    main_thread = threading.get_ident()

    def watch() -> None:
        while not done.wait(_POLL_SECONDS):
            if flag.is_set():
                if os.name == "posix":
                    signal.pthread_kill(main_thread, signal.SIGINT)
                else:
                    signal.raise_signal(signal.SIGINT)
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
