"""What runs in another process. It is sent a study once, and keeps it, so that later calls need only its key."""

import functools
import multiprocessing
import os
import threading
from collections import OrderedDict
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import cloudpickle

from jaxsemi.running.cache_sharing import CacheChoice, Follower
from jaxsemi.study.design import study_settings
from jaxsemi.study.job import Capacity, Job, Result
from jaxsemi.study.runner import Runner
from jaxsemi.study.stopping import CtrlC, StopFlag, Stopped
from jaxsemi_kernels.jax_internals import backend_has_started

_STUDIES_KEPT = 8
"""Several studies may share a cluster, but each one that is kept holds its compiled programs in memory."""
_runners = OrderedDict[str, tuple[Job, Runner]]()  # the one used last comes last
_runners_lock = threading.Lock()
_cache = Follower()
CTRL_C = CtrlC()
_forked_with_jax = False


class Order(NamedTuple):
    """What goes with every call.

    Attributes:
        key: a digest of the packed job.
        flag: for the workers of a local pool.
    """

    key: str
    cache: CacheChoice
    flag: StopFlag | None


def _note_fork() -> None:
    global _forked_with_jax
    _forked_with_jax = backend_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def pack(job: Job) -> bytes:
    with study_settings():
        return cloudpickle.dumps(job)


def _unpack(packed_job: bytes) -> Job:
    with study_settings():  # outside which a 64-bit JAX array is unpickled as a 32-bit one
        return cloudpickle.loads(packed_job)


@functools.cache
def end_with_parent() -> None:
    """A pool's worker would otherwise wait for work for ever once its parent is killed."""

    def watch(parent: BaseProcess) -> None:
        parent.join()
        os._exit(1)

    parent = multiprocessing.parent_process()
    if parent is not None:
        threading.Thread(target=watch, args=(parent,), daemon=True).start()


def _runner_for(key: str, packed_job: bytes | None) -> tuple[Job, Runner] | None:
    with _runners_lock:
        if key not in _runners:
            if packed_job is None:
                return None
            job = _unpack(packed_job)
            _runners[key] = job, Runner(job)
        _runners.move_to_end(key)
        while len(_runners) > _STUDIES_KEPT:
            _runners.popitem(last=False)
        return _runners[key]


def work(order: Order, packed_job: bytes | None, replicates: range | None) -> Result | Capacity | None:
    """Run some replicates of the study with the order's key.

    Returns:
        Their `Result`; this worker's `Capacity` if `replicates` is None; or None if it has not been sent the study.
    """
    if _forked_with_jax:
        raise ValueError(
            "This worker was forked from a process in which JAX was running, and would crash. Give the study a pool "
            'that has not been used yet, or create it with mp_context=multiprocessing.get_context("spawn").'
        )
    end_with_parent()
    if order.flag is not None:
        CTRL_C.listen(order.flag)
        if order.flag.is_set():
            raise Stopped(None)
    _cache.follow(order.cache)
    known = _runner_for(order.key, packed_job)
    if known is None:
        return None
    job, runner = known
    if replicates is None:
        return runner.capacity
    if order.flag is None:
        return runner(replicates)
    return CTRL_C.run(order.flag, job, runner, replicates)
