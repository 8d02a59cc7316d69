"""Hand blocks of replicates to threads or an executor, and lose none that finish.

From small to large: a chunk is the replicates that one device fits side by side; a task is the chunks of one compiled
call; a block is what a worker is handed and a checkpoint stores; and a run is any range of replicates still to do.
"""

import contextlib
import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

from jaxsemi.study import plan, worker
from jaxsemi.study.devices import CHUNKS_PER_TASK
from jaxsemi.study.executor import Executor, pool_of
from jaxsemi.study.job import Capacity, Job, Result
from jaxsemi.study.runner import Runner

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


class Workers:
    """Runs blocks somewhere. `slots` is how many can run at once."""

    capacity: Capacity
    slots: int

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        """The future gives a `Result`; or None if the block must be submitted again, with `send_job`."""
        raise NotImplementedError

    def wind_down(self, pending: Sequence[futures.Future]) -> None:
        """Drop the blocks that have not begun."""
        for future in pending:
            if not future.done():
                future.cancel()


class _Threads(Workers):
    """Threads of this process, which share one runner."""

    def __init__(self, job: Job, executor: futures.ThreadPoolExecutor) -> None:
        self._runner = Runner(job)
        self._executor = executor
        self.capacity = self._runner.capacity
        self.slots = pool_of(executor).slots

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        return self._executor.submit(self._runner, replicates)

    def wind_down(self, pending: Sequence[futures.Future]) -> None:
        super().wind_down(pending)
        self._runner.stop.set()
        futures.wait([future for future in pending if not future.cancelled()])


class _Processes(Workers):
    """Other processes, which are sent the study once at the start.

    A worker that lacks it, because it got no copy or was restarted, returns None. Its block is then sent with a copy.
    """

    def __init__(self, job: Job, executor: Executor) -> None:
        pool = pool_of(executor)
        self.slots = pool.slots
        self._executor = pool.executor
        self._packed_job = worker.pack(job)
        self._key = hashlib.sha256(self._packed_job).hexdigest()
        sent = [self._executor.submit(worker.work, self._key, self._packed_job, None) for _ in range(pool.processes)]
        first_reply = next(futures.as_completed(sent))
        self.capacity = first_reply.result()

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        packed_job = self._packed_job if send_job else None
        return self._executor.submit(worker.work, self._key, packed_job, replicates)


@contextlib.contextmanager
def workers_for(job: Job, executor: Executor | None) -> Iterator[Workers]:
    if executor is None:
        # Plain Python holds the interpreter lock, and may not be safe in threads.
        thread_count = 1 if job.program.runs_python else plan.thread_count()
        with futures.ThreadPoolExecutor(thread_count) as threads:
            yield _Threads(job, threads)
    elif isinstance(executor, futures.ThreadPoolExecutor):
        yield _Threads(job, executor)
    else:
        yield _Processes(job, executor)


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
                    keep(result)
                    queue.resize_after(result)
                del pending[future]  # last, so that an interruption above leaves the result to be kept below
    except BaseException as error:
        _keep_finished(pending, keep)  # at once, in case the wait that follows is interrupted too
        workers.wind_down(list(pending))
        _keep_finished(pending, keep)
        if type(error).__name__ in _DEAD_WORKER_ERRORS:
            error.add_note("A worker died. If it ran out of memory, pass a smaller chunk_size or a memory_limit.")
        raise


def _wait_for_some(pending: _Pending) -> list[futures.Future]:
    """Wait until a future is done, and return all that are, in the order of their replicates."""
    done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
    return sorted(done, key=lambda future: pending[future].start)


def _succeeded(future: futures.Future) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _keep_finished(pending: _Pending, keep: Callable[[Result], None]) -> None:
    for future in list(filter(_succeeded, pending)):
        with contextlib.suppress(Exception):  # the first error is the one to report
            result = future.result()
            if result is not None:
                keep(result)
        del pending[future]
