"""What runs in another process. It is sent a study once, and keeps it, so that later calls need only its key."""

import functools
import multiprocessing
import os
import threading
from collections import OrderedDict
from multiprocessing.process import BaseProcess

import cloudpickle

from jaxsemi.study.design import study_settings
from jaxsemi.study.job import Capacity, Job, Result
from jaxsemi.study.runner import Runner

_STUDIES_KEPT = 8
"""Several studies may share a cluster, but each one that is kept holds its compiled programs in memory."""
_runners = OrderedDict[str, Runner]()  # the one used last comes last
_runners_lock = threading.Lock()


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


def _runner_for(key: str, packed_job: bytes | None) -> Runner | None:
    with _runners_lock:
        if key not in _runners:
            if packed_job is None:
                return None
            _runners[key] = Runner(_unpack(packed_job))
        _runners.move_to_end(key)
        while len(_runners) > _STUDIES_KEPT:
            _runners.popitem(last=False)
        return _runners[key]


def work(key: str, packed_job: bytes | None, replicates: range | None) -> Result | Capacity | None:
    """Run some replicates of the study with this key.

    Returns:
        Their `Result`; this worker's `Capacity` if `replicates` is None; or None if it has not been sent the study.
    """
    end_with_parent()
    runner = _runner_for(key, packed_job)
    if runner is None:
        return None
    if replicates is None:
        return runner.capacity
    return runner(replicates)
