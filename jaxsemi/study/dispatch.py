"""Hand blocks of replicates to threads or an executor, and lose none that finish.

From small to large: a chunk is the replicates that one device fits side by side; a task is the chunks of one compiled
call; a block is what a worker is handed and a checkpoint stores; and a run is any range of replicates still to do.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent import futures

from jaxsemi.study.devices import CHUNKS_PER_TASK
from jaxsemi.study.job import Capacity, Result
from jaxsemi.study.places import POLL_SECONDS, Cause, Workers
from jaxsemi.study.stopping import Stopped

BLOCK_SECONDS = 50.0
"""The manual promises that a checkpoint is written at least about once a minute."""
_BLOCKS_PER_STUDY = 500
"""Blocks stop growing once the study makes about this many. More share out better; fewer make fewer files."""
_FASTEST_GROWTH = 8
"""A block is at most this many times the last, since a short block's time is a poor guide to a much longer one's."""
_BLOCKS_PER_SLOT = 2
"""One runs and one waits, so that no worker idles while results are stored."""
_SHORTEST_SECONDS = 1e-9
"""A coarse clock may time a block at 0."""
_DEAD_WORKER_ERRORS = ("BrokenProcessPool", "KilledWorker")
"""These are matched by name, since the second is Dask's, which may not be installed."""

_Pending = dict[futures.Future, range]


class _BlockQueue:
    """Cuts runs of replicates into blocks.

    The first block has one chunk for each device, or one task with `start_with_whole_tasks`. Blocks then grow until
    they take nearly a minute, or reach the share of the study that `_BLOCKS_PER_STUDY` allows.
    """

    def __init__(self, runs: Sequence[range], capacity: Capacity, start_with_whole_tasks: bool) -> None:
        self._runs = deque(runs)
        self._smallest = 1 if capacity.runs_python else capacity.replicates_at_once
        task_size = capacity.replicates_at_once * (1 if capacity.on_accelerator else CHUNKS_PER_TASK)
        # Plain Python takes most of the time, and is shared out among workers more evenly in short blocks.
        unit = CHUNKS_PER_TASK if capacity.runs_python else task_size
        total = sum(map(len, runs))
        self._largest = unit * max(1, total // (unit * _BLOCKS_PER_STUDY))
        self._size = unit if start_with_whole_tasks else self._smallest

    def __bool__(self) -> bool:
        return bool(self._runs)

    def take(self) -> range:
        run = self._runs.popleft()
        if len(run) > self._size:
            self._runs.appendleft(run[self._size :])
        return run[: self._size]

    def resize_after(self, result: Result) -> None:
        finished = len(result.block.replicates)
        within_time = int(finished * BLOCK_SECONDS / max(result.seconds, _SHORTEST_SECONDS))
        within_growth = _FASTEST_GROWTH * max(finished, self._size)
        wanted = min(within_time, within_growth, self._largest)
        self._size = max(1, wanted // self._smallest) * self._smallest


def run_blocks(
    workers: Workers, runs: Sequence[range], keep: Callable[[Result], None], start_with_whole_tasks: bool
) -> None:
    """Pass every result to `keep`. After Ctrl-C or an error, that includes all that had finished by then."""
    queue = _BlockQueue(runs, workers.capacity, start_with_whole_tasks)
    pending: _Pending = {}
    before_any_result = True
    try:
        while queue or pending:
            while queue and len(pending) < _BLOCKS_PER_SLOT * workers.slots:
                replicates = queue.take()
                pending[workers.submit(replicates)] = replicates
            for future in _wait_for_some(pending):
                result = future.result()
                if result is None:
                    replicates = pending[future]
                    pending[workers.submit(replicates, send_job=True)] = replicates
                else:
                    before_any_result = False
                    keep(result)
                    queue.resize_after(result)
                del pending[future]  # last, so that an interruption above leaves the result to be kept below
    except BaseException as error:
        workers.stop(list(pending))  # first, so that no block begins while results are stored
        _keep_finished(pending, keep)  # at once, in case the wait that follows is interrupted too
        unfinished = workers.wind_down(list(pending), Cause(isinstance(error, KeyboardInterrupt), before_any_result))
        _keep_finished(pending, keep)
        for result in unfinished:
            _keep_quietly(result, keep)
        if type(error).__name__ in _DEAD_WORKER_ERRORS:
            error.add_note("A worker died. If it ran out of memory, pass a smaller chunk_size or a memory_limit.")
        if isinstance(error, Stopped):
            raise KeyboardInterrupt from None
        raise


def _wait_for_some(pending: _Pending) -> list[futures.Future]:
    """The futures that are done, in the order of their replicates. It waits only briefly, as workers may join."""
    done = futures.wait(pending, POLL_SECONDS, return_when=futures.FIRST_COMPLETED).done
    return sorted(done, key=lambda future: pending[future].start)


def _finished_part(future: futures.Future) -> Result | None:
    """What a future that is done has to keep."""
    if future.cancelled():
        return None
    error = future.exception()
    if error is None:
        return future.result()
    return error.finished if isinstance(error, Stopped) else None


def _keep_quietly(result: Result | None, keep: Callable[[Result], None]) -> None:
    if result is not None:
        with contextlib.suppress(Exception):  # the first error is the one to report
            keep(result)


def _keep_finished(pending: _Pending, keep: Callable[[Result], None]) -> None:
    for future in [future for future in pending if future.done()]:
        _keep_quietly(_finished_part(future), keep)
        del pending[future]
