"""Time each contender in a process of its own."""

import dataclasses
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


@dataclasses.dataclass(frozen=True)
class Contender:
    """`prepare()` is not timed. It returns the work, which returns the numbers that contenders must agree on.

    Attributes:
        needs: "R", "a GPU", or a Python package, without which it is skipped.
        share: the part of the case's work that a slow contender does. Its times are scaled up.
        expected: what jaxsemi gives for this contender's model, if that is not the case's own.
        disk_cache: first fill a compilation cache on disk, in a process that is not reported.
        processes: run so many, and report the one with the median cold time.
    """

    name: str
    prepare: Callable[[], Work]
    needs: str | None = None
    share: float = 1.0
    expected: Work | None = None
    disk_cache: bool = False
    processes: int = 1

    @property
    def available(self) -> bool:
        if self.needs == "R":
            check = ["Rscript", "-e", "library(survival)"]
            return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
        if self.needs == "a GPU":  # asked in another process, since JAX would keep most of its memory
            check = [sys.executable, "-c", "import jax; jax.devices('gpu')"]
            return not subprocess.run(check, capture_output=True).returncode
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


def measure_here(contender: Contender) -> dict[str, Any]:
    """Cold time is the first call, compilation included; warm time is the best of the next few."""
    work, times = contender.prepare(), []
    for _ in range(1 + WARM_RUNS):
        start = time.perf_counter()
        result = work()
        seconds, answer = result if isinstance(result, Timed) else (time.perf_counter() - start, result)
        times.append(seconds / contender.share)
    whose = resource.RUSAGE_CHILDREN if contender.needs == "R" else resource.RUSAGE_SELF
    peak = resource.getrusage(whose).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    expected = None if contender.expected is None else np.ravel(contender.expected()).tolist()
    return {
        "cold": times[0],
        "warm": min(times[1:]),
        "peak": peak,
        "answer": np.ravel(answer).tolist(),
        "expected": expected,
    }


def measure(case: Case, contender: Contender) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks", case.name, "--only", contender.name]
        command += ["--cache", cache] * contender.disk_cache
        outputs = [subprocess.check_output(command) for _ in range(contender.disk_cache + contender.processes)]
    results = [json.loads(output.splitlines()[-1]) for output in outputs[contender.disk_cache :]]
    return sorted(results, key=lambda result: result["cold"])[len(results) // 2]
