"""Time each contender in a process of its own."""

import dataclasses
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

WARM_RUNS = 3


@dataclasses.dataclass(frozen=True)
class Contender:
    """`prepare()` is not timed. It returns the work, which returns the numbers that contenders must agree on."""

    name: str
    prepare: Callable[[], Callable[[], Any]]


@dataclasses.dataclass(frozen=True)
class Case:
    """The first contender is jaxsemi. Peers' answers must lie within `tolerance` of its own."""

    name: str
    about: str
    contenders: list[Contender]
    tolerance: float = 1e-6


def measure_here(contender: Contender) -> dict[str, Any]:
    """Cold time is the first call, compilation included; warm time is the best of the next few."""
    work, times = contender.prepare(), []
    for _ in range(1 + WARM_RUNS):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"cold_s": times[0], "warm_s": min(times[1:]), "peak_mb": peak, "answer": np.ravel(answer).tolist()}


def measure(case: Case, contender: Contender) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks", case.name, "--only", contender.name]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout.splitlines()[-1])
