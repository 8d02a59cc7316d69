"""How a `ProcessPoolExecutor` starts its workers for a study.

The pool has no public way to say so once it is made, so this module alone reaches into it.
"""

import contextlib
import os
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

from jaxsemi.study import worker
from jaxsemi.study.cards import Environment, local_cards, worker_environments
from jaxsemi.study.stopping import StopFlag


@contextlib.contextmanager
def _variables_set(environment: Environment) -> Iterator[None]:
    before = {name: os.environ[name] for name in environment if name in os.environ}
    os.environ.update(environment)
    try:
        yield
    finally:
        for name in environment:
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A process that starts meanwhile holds it back too, until it is ready for it."""
    if os.name != "posix":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker(SpawnProcess):
    environment: Environment
    flag: StopFlag

    def start(self) -> None:
        # Inherited, since a worker imports the user's script, which may start JAX, before it runs anything of ours.
        with _variables_set(self.environment), _ctrl_c_held_back():
            super().start()

    def run(self) -> None:
        worker.end_with_parent()
        worker.CTRL_C.listen(self.flag)
        if os.name == "posix":
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        super().run()


class _Context(SpawnContext):
    """Spawns, whatever the pool asked for. A fork server imports the user's script, and so may fork a running JAX."""

    def __init__(self, size: int, flag: StopFlag) -> None:
        self.flag = flag
        self._environments = worker_environments(local_cards(), size)
        self._workers: list[_Worker | None] = [None] * size

    def Process(self, **options: Any) -> _Worker:  # type: ignore[override]
        """A worker that replaces another gets its card."""
        vacant = (place for place, held in enumerate(self._workers) if held is None or not held.is_alive())
        place = next(vacant, 0)
        process = _Worker(**options)
        process.environment = self._environments[place]
        process.flag = self.flag
        self._workers[place] = process
        return process


def prepare(pool: ProcessPoolExecutor, size: int, flag: StopFlag) -> None:
    """It holds for the workers that have yet to start, which in a new pool is all of them."""
    fields = vars(pool)
    if isinstance(fields["_mp_context"], _Context):
        fields["_mp_context"].flag = flag
    else:
        fields["_mp_context"] = _Context(size, flag)


def kill_workers(pool: ProcessPoolExecutor) -> None:
    """The pool is of no use afterwards, but can be shut down."""
    processes = vars(pool)["_processes"] or {}
    for process in list(processes.values()):
        process.kill()
