"""Hand blocks of replicates to threads or an executor, and lose none that finish."""

import contextlib
import hashlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

from jaxsemi.aliases import Executor
from jaxsemi.study import plan, worker
from jaxsemi.study.runner import CHUNKS_PER_TASK, Job, Pace, Result, Runner

BLOCK_SECONDS = 50.0
_MOST_BLOCKS = 500  # unless they would then take longer than that
_UNKNOWN_SLOTS = 16


class Workers:
    """Runs blocks somewhere. `slots` is how many can run at once."""

    pace: Pace
    slots: int

    def submit(self, replicates: range, introduce: bool = False) -> futures.Future:
        raise NotImplementedError

    def wind_down(self, pending: Sequence[futures.Future]) -> None:
        """Drop the blocks that have not begun."""
        for future in pending:
            if not future.done():
                future.cancel()


class _Threads(Workers):
    def __init__(self, job: Job, executor: futures.ThreadPoolExecutor) -> None:
        self._runner, self._executor = Runner(job), executor
        self.pace, self.slots = self._runner.pace, _slots_of(executor)

    def submit(self, replicates: range, introduce: bool = False) -> futures.Future:
        return self._executor.submit(self._runner, replicates)

    def wind_down(self, pending: Sequence[futures.Future]) -> None:
        super().wind_down(pending)
        self._runner.stop.set()
        futures.wait([future for future in pending if not future.cancelled()])


class _Remote(Workers):
    """Each worker is sent the study once. One that was missed, or has been replaced, says so and is sent it then."""

    def __init__(self, job: Job, executor: Executor) -> None:
        processes, self.slots = getattr(executor, "_max_workers", 1), _slots_of(executor)
        if hasattr(executor, "get_executor"):
            threads, executor = executor.nthreads(), executor.get_executor(pure=False)
            processes, self.slots = max(1, len(threads)), sum(threads.values()) or _UNKNOWN_SLOTS
        self._executor, self._packed = executor, worker.pack(job._replace(workers=processes))
        self._key = hashlib.sha256(self._packed).hexdigest()
        greetings = [executor.submit(worker.work, self._key, self._packed, None) for _ in range(processes)]
        self.pace = next(futures.as_completed(greetings)).result()

    def submit(self, replicates: range, introduce: bool = False) -> futures.Future:
        return self._executor.submit(worker.work, self._key, self._packed if introduce else None, replicates)


def _slots_of(executor: Executor) -> int:
    return getattr(executor, "_max_workers", _UNKNOWN_SLOTS)


@contextlib.contextmanager
def workers_for(job: Job, executor: Executor) -> Iterator[Workers]:
    if executor is None:
        # Plain Python holds the interpreter lock, and may not be safe in threads.
        with futures.ThreadPoolExecutor(1 if job.program.runs_python else plan.thread_count()) as threads:
            yield _Threads(job, threads)
    else:
        yield (_Threads if isinstance(executor, futures.ThreadPoolExecutor) else _Remote)(job, executor)


class _Sizes:
    """Blocks begin small, and grow until they take nearly a minute or are a small part of the study."""

    def __init__(self, pace: Pace, total: int, whole_tasks: bool) -> None:
        self._unit, task = pace.unit, pace.unit * (1 if pace.wide else CHUNKS_PER_TASK)
        self._most, self.next = task * max(1, total // (task * _MOST_BLOCKS)), task if whole_tasks else pace.unit

    def learn(self, result: Result) -> None:
        count = len(result.block.replicates)
        in_time = int(count * BLOCK_SECONDS / max(result.seconds, 1e-9))
        self.next = max(1, min(in_time, self._most, 8 * max(count, self.next)) // self._unit) * self._unit


def run_blocks(workers: Workers, runs: Sequence[range], keep: Callable[[Result], None], whole_tasks: bool) -> None:
    """Pass every result to `keep`. After Ctrl-C or an error, that includes all that had finished by then."""
    waiting, pending = deque(runs), dict[futures.Future, range]()
    sizes = _Sizes(workers.pace, sum(map(len, runs)), whole_tasks)
    try:
        while waiting or pending:
            while waiting and len(pending) < 2 * workers.slots:  # so that none idles while results are stored
                run = waiting.popleft()
                block, rest = run[: sizes.next], run[sizes.next :]
                waiting.extendleft([rest] if rest else [])
                pending[workers.submit(block)] = block
            done = futures.wait(pending, return_when=futures.FIRST_COMPLETED).done
            for future in sorted(done, key=lambda future: pending[future].start):
                if (result := future.result()) is None:
                    pending[workers.submit(pending[future], introduce=True)] = pending[future]
                else:
                    keep(result)
                    sizes.learn(result)
                del pending[future]
    except BaseException as error:
        _salvage(pending, keep)
        workers.wind_down(list(pending))
        _salvage(pending, keep)
        if type(error).__name__ in ("BrokenProcessPool", "KilledWorker"):
            error.add_note("A worker died. If it ran out of memory, pass a smaller chunk_size or a memory_limit.")
        raise


def _salvage(pending: dict[futures.Future, range], keep: Callable[[Result], None]) -> None:
    for future in [each for each in pending if each.done() and not each.cancelled() and each.exception() is None]:
        with contextlib.suppress(Exception):  # the first error is the one to report
            if (result := future.result()) is not None:
                keep(result)
        del pending[future]
