"""What a study needs of the executor that a user gives it, and what it can find out about one."""

from collections.abc import Callable
from concurrent import futures
from typing import Any, Protocol, cast

GUESSED_SLOTS = 16
"""For an executor that does not tell its size. Too few would leave its workers idle; too many only wait in a queue."""


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask client. They share this method, but not the type of their futures."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


class DaskClient(Protocol):
    def nthreads(self) -> dict[str, int]:
        """The number of threads of each worker, by its address."""

    def get_executor(self, **options: Any) -> futures.Executor: ...


def as_dask_client(executor: Executor) -> DaskClient | None:
    return cast(DaskClient, executor) if hasattr(executor, "get_executor") else None


def size_of(executor: Executor) -> int | None:
    """How many calls a pool runs at once, if that can be found."""
    return getattr(executor, "_max_workers", None)  # the standard pools have no public way to tell


def check_executor(executor: Executor) -> None:
    if not hasattr(executor, "submit"):
        raise ValueError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
    context = getattr(executor, "_mp_context", None)  # a process pool has no public way to tell
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "A forked process can hang once JAX is loaded. Create the pool with "
            'mp_context=multiprocessing.get_context("spawn").'
        )
