"""What a study needs of the executor that a user gives it, and what it can find out about one."""

from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple, Protocol, cast

_GUESSED_SLOTS = 16
"""For an executor that does not tell its size. Too few would leave its workers idle; too many only wait in a queue."""


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask client. They share this method, but not the type of their futures."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


class _DaskClient(Protocol):
    def nthreads(self) -> dict[str, int]:
        """The number of threads of each worker, by its address."""

    def get_executor(self, *, pure: bool) -> futures.Executor: ...


class Pool(NamedTuple):
    """An executor that returns standard futures, with its size.

    Attributes:
        processes: how many processes work for it.
        slots: how many calls it can run at once.
    """

    executor: Executor
    processes: int
    slots: int


def pool_of(executor: Executor) -> Pool:
    if hasattr(executor, "get_executor"):
        client = cast(_DaskClient, executor)
        threads = client.nthreads()  # empty while a cluster's workers are still starting
        return Pool(client.get_executor(pure=False), max(1, len(threads)), sum(threads.values()) or _GUESSED_SLOTS)
    size = getattr(executor, "_max_workers", None)  # the standard pools have no public way to tell
    if size is None:
        return Pool(executor, processes=1, slots=_GUESSED_SLOTS)
    return Pool(executor, processes=size, slots=size)


def check_executor(executor: Executor) -> None:
    if not hasattr(executor, "submit"):
        raise ValueError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
    context = getattr(executor, "_mp_context", None)  # a process pool has no public way to tell
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "A forked process can hang once JAX is loaded. Create the pool with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
