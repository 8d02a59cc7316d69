"""What runs in another process. It is sent a study once, and keeps it, so that later calls need only its key."""

import functools
import multiprocessing
import os
import threading
from collections import OrderedDict
from multiprocessing.process import BaseProcess

import cloudpickle

from jaxsemi.study.design import study_settings
from jaxsemi.study.runner import Job, Pace, Result, Runner

_STUDIES_KEPT = 8
_runners, _lock = OrderedDict[str, Runner](), threading.Lock()


def pack(job: Job) -> bytes:
    with study_settings():
        return cloudpickle.dumps(job)


@functools.cache
def end_with_parent() -> None:
    """A pool's worker would otherwise wait for work for ever once its parent is killed."""

    def watch(parent: BaseProcess) -> None:
        parent.join()
        os._exit(1)

    if (parent := multiprocessing.parent_process()) is not None:
        threading.Thread(target=watch, args=(parent,), daemon=True).start()


def work(key: str, packed: bytes | None, replicates: range | None) -> Result | Pace | None:
    """Run some replicates, or with none give the `Pace`. None means that this worker has not been sent the study."""
    end_with_parent()
    with _lock:
        if key not in _runners and packed is not None:
            with study_settings():  # outside which a 64-bit JAX array is unpickled as a 32-bit one
                job = cloudpickle.loads(packed)
            _runners[key] = Runner(job)
        if (runner := _runners.get(key)) is None:
            return None
        _runners.move_to_end(key)
        while len(_runners) > _STUDIES_KEPT:
            _runners.popitem(last=False)
    return runner.pace if replicates is None else runner(replicates)
