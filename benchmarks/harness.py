"""Time each contender in a process of its own."""

import dataclasses
import functools
import importlib.util
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Work = Callable[[], Any]
WARM_RUNS = 3


class Timed(NamedTuple):
    """The answer of work that timed itself, as R does."""

    seconds: float
    answer: Any


@functools.cache
def _has_a_gpu() -> bool:
    """Asked in another process, since JAX would keep most of its memory."""
    check = [sys.executable, "-c", "import jax; jax.devices('gpu')"]
    return not subprocess.run(check, capture_output=True).returncode


@dataclasses.dataclass(frozen=True)
class Contender:
    """`prepare()` is not timed. It returns the work, which returns the numbers that contenders must agree on.

    Attributes:
        needs: "R", "a GPU", or a Python package, without which it is skipped.
        share: the part of the case's work that a slow contender does. Its times are scaled up.
        expected: what jaxsemi gives for this contender's model, if that is not the case's own.
        disk_cache: also time the first call of a process whose disk cache another has filled.
        processes: run so many, and report the median of each first call.
        rate: measures the replicates a second of a long study, after the warm runs.
    """

    name: str
    prepare: Callable[[], Work]
    needs: str | None = None
    share: float = 1.0
    expected: Work | None = None
    disk_cache: bool = False
    processes: int = 1
    rate: Callable[[], float] | None = None

    @property
    def available(self) -> bool:
        if self.needs == "R":
            check = ["Rscript", "-e", "library(survival)"]
            return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
        if self.needs == "a GPU":
            return _has_a_gpu()
        return self.needs is None or importlib.util.find_spec(self.needs) is not None


@dataclasses.dataclass(frozen=True)
class Case:
    """The first contender is jaxsemi. Peers' answers must lie within `tolerance` of its own; None compares nothing."""

    name: str
    about: str
    contenders: list[Contender]
    tolerance: float | None = 1e-6


def in_r(script: str, frame: pd.DataFrame) -> Work:
    """Run a script of this folder on a frame. It prints its own time, then its answer."""
    folder = tempfile.TemporaryDirectory()
    frame.to_csv(Path(folder.name) / "data.csv", index=False)

    def work() -> Timed:
        command = ["Rscript", str(Path(__file__).parent / script), str(Path(folder.name) / "data.csv")]
        seconds, *answer = map(float, subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split())
        return Timed(seconds, answer)

    return work


def peak_megabytes(whose: int = resource.RUSAGE_SELF) -> float:
    status = Path("/proc/self/status")
    if whose == resource.RUSAGE_SELF and status.exists():  # on Linux, `getrusage` would count the parent's peak too
        (line,) = (line for line in status.read_text().splitlines() if line.startswith("VmHWM"))
        return int(line.split()[1]) / 2**10
    return resource.getrusage(whose).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure_here(contender: Contender, warm_runs: int) -> dict[str, Any]:
    """Cold time is the first call, compilation included; warm time is the best of the next few."""
    work, times, answers = contender.prepare(), [], []
    for _ in range(1 + warm_runs):
        start = time.perf_counter()
        result = work()
        seconds, answer = result if isinstance(result, Timed) else (time.perf_counter() - start, result)
        times.append(seconds / contender.share)
        answers.append(np.ravel(answer).tolist())
    whose = resource.RUSAGE_CHILDREN if contender.needs == "R" else resource.RUSAGE_SELF
    peak = peak_megabytes(whose)
    expected = None if contender.expected is None else np.ravel(contender.expected()).tolist()
    return {
        "cold": times[0],
        "warm": min(times[1:], default=None),
        "peak": peak,
        "answer": answers[0],
        "expected": expected,
        "rate": None if contender.rate is None else contender.rate(),
    }


def measure(case: Case, contender: Contender) -> dict[str, Any]:
    """What `measure_here` gives; and under "cached" the same with the disk cache, or None."""

    def median_of(count: int, *options: str) -> dict[str, Any]:
        command = [sys.executable, "-m", "benchmarks", case.name, "--only", contender.name, *options]
        results = [json.loads(subprocess.check_output(command).splitlines()[-1]) for _ in range(count)]
        return sorted(results, key=lambda result: result["cold"])[count // 2]

    result = median_of(contender.processes) | {"cached": None}
    if contender.disk_cache:
        with tempfile.TemporaryDirectory() as cache:
            median_of(1, "--cache", cache)
            result["cached"] = median_of(contender.processes, "--cache", cache)
    return result
