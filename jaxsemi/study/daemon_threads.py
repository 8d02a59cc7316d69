"""Threads that the process does not wait for when it exits, as it does for a `ThreadPoolExecutor`'s."""

import atexit
import ctypes
import queue
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent import futures
from typing import Any

_POLL_SECONDS = 0.05
"""Between looks at a thread that is inside JAX."""
_CALLERS_OF_XLA = ("jax", "jaxlib", "jaxsemi", "jaxsemi_kernels")

_abandoned = weakref.WeakSet[threading.Thread]()


class DaemonThreads:
    """An executor from which a call that hangs can be abandoned."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._started = 0
        self._busy: set[threading.Thread] = set()
        self._calls = queue.SimpleQueue[tuple[futures.Future, Callable[..., Any], tuple] | None]()

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> futures.Future:
        future: futures.Future = futures.Future()
        self._calls.put((future, function, arguments))
        if self._started < self._size:
            self._started += 1
            threading.Thread(target=self._serve, name="jaxsemi", daemon=True).start()
        return future

    def close(self) -> None:
        """End the threads, without waiting for them."""
        for _ in range(self._started):
            self._calls.put(None)
        for thread in self._busy.copy():
            _abandoned.add(thread)
            _end_at_next_statement(thread)

    def _serve(self) -> None:
        for future, function, arguments in iter(self._calls.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._call(function, arguments))
                except BaseException as error:
                    future.set_exception(error)

    def _call(self, function: Callable[..., Any], arguments: tuple) -> Any:
        self._busy.add(threading.current_thread())
        try:
            return function(*arguments)
        finally:
            self._busy.discard(threading.current_thread())


def _end_at_next_statement(thread: threading.Thread) -> None:
    """An endless loop would otherwise take a core for the rest of a notebook's life."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))


def any_abandoned() -> bool:
    """Whether a call that was given up on is still running."""
    return any(thread.is_alive() for thread in _abandoned)


def _is_inside_jax(thread: threading.Thread) -> bool:
    frame = sys._current_frames().get(thread.ident or 0)  # noqa: SLF001 - it is documented
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return module.partition(".")[0] in _CALLERS_OF_XLA


@atexit.register
def _wait_for_jax() -> None:
    """A thread that comes back from XLA while Python shuts down aborts the process."""
    for thread in list(_abandoned):
        while thread.is_alive() and _is_inside_jax(thread):
            thread.join(_POLL_SECONDS)
