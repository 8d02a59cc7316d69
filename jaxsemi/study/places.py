"""The places where blocks run: this process's threads, a local pool, a Dask cluster, or any other executor."""

import contextlib
import hashlib
import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import NamedTuple

from jaxsemi.running.cache_sharing import own_choice
from jaxsemi.study import local_pool, plan, worker
from jaxsemi.study.daemon_threads import DaemonThreads
from jaxsemi.study.executor import GUESSED_SLOTS, DaskClient, Executor, as_dask_client, size_of
from jaxsemi.study.job import Capacity, Job, Result
from jaxsemi.study.runner import Runner
from jaxsemi.study.stopping import BlockRun, StopFlag, new_stop_flag

POLL_SECONDS = 1.0
"""How often a cluster is asked for its workers."""
_GRACE_SECONDS = 2.0
"""How long a study that is stopping waits for plain Python, which may never return, or for the compiler."""


class Cause(NamedTuple):
    """Why a study is stopping, and when."""

    is_ctrl_c: bool
    before_any_result: bool


class Workers:
    """Runs blocks somewhere."""

    capacity: Capacity

    @property
    def slots(self) -> int:
        """How many blocks can run at once, as things stand."""
        raise NotImplementedError

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        """The future gives a `Result`; or None if the block must be submitted again, with `send_job`."""
        raise NotImplementedError

    def stop(self, pending: Sequence[futures.Future]) -> None:
        """Let no further block begin, and ask those under way to end. It does not wait."""
        for future in reversed(pending):  # those that wait are the latest
            if not future.done():
                future.cancel()

    def wind_down(self, pending: Sequence[futures.Future], cause: Cause) -> list[Result]:
        """After `stop`, wait for the blocks under way. Returns what those that it gave up on had finished."""
        return []


def _still_running_after_wait(job: Job, pending: Sequence[futures.Future], cause: Cause) -> set[futures.Future]:
    """A compiled task is waited for, as it is sure to end, and its block then gives the tasks before it too."""
    may_be_compiling = cause.is_ctrl_c and cause.before_any_result
    patience = _GRACE_SECONDS if job.program.runs_python or may_be_compiling else None
    return futures.wait([future for future in pending if not future.cancelled()], patience).not_done


class _Threads(Workers):
    """Threads of this process, which share one runner."""

    def __init__(self, job: Job, executor: Executor, size: int) -> None:
        self._job = job
        self._runner = Runner(job)
        self._executor = executor
        self._size = size
        self._under_way: dict[futures.Future, BlockRun] = {}
        self.capacity = self._runner.capacity

    @property
    def slots(self) -> int:
        return self._size

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        block = BlockRun(self._job, self._runner, replicates)
        future = self._executor.submit(block.run)
        self._under_way[future] = block
        future.add_done_callback(self._under_way.pop)
        return future

    def stop(self, pending: Sequence[futures.Future]) -> None:
        self._runner.stop.set()
        super().stop(pending)

    def wind_down(self, pending: Sequence[futures.Future], cause: Cause) -> list[Result]:
        _still_running_after_wait(self._job, pending, cause)
        parts = [block.finished() for block in self._under_way.copy().values()]
        return [part for part in parts if part is not None]


class _Processes(Workers):
    """Other processes, which are sent the study once.

    A worker that lacks it, because it got no copy or was restarted, returns None. Its block is then sent with a copy.
    """

    def __init__(self, job: Job, executor: Executor, processes: int | None, flag: StopFlag | None = None) -> None:
        self._executor = executor
        self._processes = processes
        self._packed_job = worker.pack(job)
        self._order = worker.Order(hashlib.sha256(self._packed_job).hexdigest(), own_choice(), flag)
        self._copies: list[futures.Future] = []

    @property
    def slots(self) -> int:
        return self._processes or GUESSED_SLOTS

    @contextlib.contextmanager
    def started(self) -> Iterator[Workers]:
        """Send the study, and wait for the first worker to reply."""
        try:
            self._send_first_copies()
            self.capacity = next(futures.as_completed(self._copies)).result()
        except BaseException as error:
            self.stop(self._copies)
            self.wind_down(self._copies, Cause(isinstance(error, KeyboardInterrupt), before_any_result=True))
            raise
        yield self

    def _send_first_copies(self) -> None:
        for _ in range(self._processes or 1):
            self._send_copy(self._executor)

    def _send_copy(self, executor: Executor) -> None:
        self._copies.append(executor.submit(worker.work, self._order, self._packed_job, None))

    def submit(self, replicates: range, send_job: bool = False) -> futures.Future:
        packed_job = self._packed_job if send_job else None
        return self._executor.submit(worker.work, self._order, packed_job, replicates)


class _LocalPool(_Processes):
    """A `ProcessPoolExecutor`, whose workers can be given cards, and be stopped."""

    def __init__(self, job: Job, pool: futures.ProcessPoolExecutor, flag: StopFlag) -> None:
        size = size_of(pool) or 1
        super().__init__(job, pool, size, flag)
        self._pool = pool
        self._flag = flag
        self._job = job
        local_pool.prepare(pool, size, flag)

    def stop(self, pending: Sequence[futures.Future]) -> None:
        self._flag.set()  # the workers then turn down every call that waits

    def wind_down(self, pending: Sequence[futures.Future], cause: Cause) -> list[Result]:
        if _still_running_after_wait(self._job, pending, cause) and cause.is_ctrl_c:
            local_pool.kill_workers(self._pool)  # the process could not exit otherwise
        return []


class _Cluster(_Processes):
    """A Dask cluster, whose workers come and go. One on a batch system may have none for hours."""

    def __init__(self, job: Job, client: DaskClient) -> None:
        self._client = client
        self._threads = client.nthreads()
        self._asked_at = time.monotonic()
        super().__init__(job, client.get_executor(pure=False), len(self._threads))

    @property
    def slots(self) -> int:
        if time.monotonic() - self._asked_at >= POLL_SECONDS:
            self._look_for_workers()
        # An empty cluster is given blocks too, since one that adapts starts workers only for tasks that wait.
        return sum(self._threads.values()) or GUESSED_SLOTS

    def _look_for_workers(self) -> None:
        threads = self._client.nthreads()
        self._asked_at = time.monotonic()
        for address in threads.keys() - self._threads.keys():
            self._send_copy_to(address)
        self._threads = threads

    def _send_first_copies(self) -> None:
        for address in self._threads:
            self._send_copy_to(address)
        if not self._threads:
            self._send_copy(self._executor)

    def _send_copy_to(self, address: str) -> None:
        """Any other worker may take it if that one has left, so that it cannot wait for ever."""
        self._send_copy(self._client.get_executor(pure=False, workers=[address], allow_other_workers=True))


@contextlib.contextmanager
def workers_for(job: Job, executor: Executor | None) -> Iterator[Workers]:
    if executor is None:
        # Plain Python holds the interpreter lock, and may not be safe in threads.
        thread_count = 1 if job.program.runs_python else plan.thread_count()
        with contextlib.closing(DaemonThreads(thread_count)) as threads:
            yield _Threads(job, threads, thread_count)
    elif isinstance(executor, futures.ThreadPoolExecutor):
        yield _Threads(job, executor, size_of(executor) or 1)
    elif isinstance(executor, futures.ProcessPoolExecutor):
        with new_stop_flag() as flag, _LocalPool(job, executor, flag).started() as workers:
            yield workers
    else:
        client = as_dask_client(executor)
        processes = _Processes(job, executor, size_of(executor)) if client is None else _Cluster(job, client)
        with processes.started() as workers:
            yield workers
