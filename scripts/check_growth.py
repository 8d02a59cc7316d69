"""Grow each dimension of each fit tenfold, and watch the time and memory of every method of its result.

Name families, such as `cox`, or single cases, such as `cox:terms`, to run only those. Each case has a process of its
own under a cap on memory, which needs Linux. It exits 1 if a method fails, needs over 1 GB or slows down far more than
the job grew; or if a request past a limit is not refused at once.
"""

import re
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import growth_cases
import jax
from growth_cases import GROWTH, Questions, Size

import jaxsemi as js

CAP = 6e9  # bytes of address space for data, of which JAX's threads reserve more than they use
MOST_BYTES = 1e9
MOST_SLOWING = {"terms": 200}  # a regression's information has p² entries
USUAL_SLOWING = 30
NOTICEABLE = 10  # seconds; below this, tracing and noise blur any ratio
AT_ONCE = 5  # seconds
LIMITS = "past_the_limits"


class Cost(NamedTuple):
    seconds: float
    """Without the compiler's, which do not grow with the job."""
    added_bytes: float
    """The peak, less what the process held before."""
    error: Exception | None


def _memory(field: str) -> float:
    found = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * float(found[1] if found else "nan")


def costs(questions: Questions) -> Iterator[tuple[str, Cost]]:
    compiling: list[float] = []

    def listen(event: str, seconds: float, **_: object) -> None:
        if "backend_compile" in event:
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for name, ask in questions:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = _memory("VmRSS")
        compiling.clear()
        start = time.perf_counter()
        error = None
        try:
            ask()
        except (ValueError, RuntimeError, MemoryError) as caught:
            error = caught
        yield name, Cost(time.perf_counter() - start - sum(compiling), _memory("VmHWM") - before, error)


def report(case: str, name: str, cost: Cost, fault: str, before: str = "") -> bool:
    print(f"{case:28}{name:34}{before:>8}{cost.seconds:7.1f} s{cost.added_bytes / 1e6:7.0f} MB  {fault}", flush=True)
    return not fault


def check_growth(case: str) -> bool:
    name, dimension = case.split(":")
    family = getattr(growth_cases, name)
    greater = GROWTH[family][dimension]
    lesser = dict(costs(family(Size()._replace(**{dimension: greater // 10}))))
    passed = True
    for method, cost in costs(family(Size()._replace(**{dimension: greater}))):
        allowed = max(NOTICEABLE, lesser[method].seconds * MOST_SLOWING.get(dimension, USUAL_SLOWING))
        # A test may be refused for want of events.
        failed = cost.error is not None and not (isinstance(cost.error, js.FitError) and "test" in method)
        faults = {
            f"FAILED: {cost.error!r:.200}": failed,
            "TOO MUCH MEMORY": cost.added_bytes > MOST_BYTES,
            "TOO SLOW": cost.seconds > allowed,
        }
        fault = next((text for text, found in faults.items() if found), "")
        passed &= report(case, method, cost, fault, f"{lesser[method].seconds:.1f} to")
    return passed


def check_limits() -> bool:
    passed = True
    for name, cost in costs(growth_cases.past_the_limits(Size())):
        refused = isinstance(cost.error, ValueError) and re.search("limit|at most", str(cost.error))
        promptly = cost.seconds < AT_ONCE and cost.added_bytes < MOST_BYTES / 2
        passed &= report(
            LIMITS, name, cost, "" if refused and promptly else f"NOT REFUSED AT ONCE: {cost.error!r:.200}"
        )
    return passed


def main(wanted: list[str]) -> int:
    if wanted[:1] == ["--case"]:
        resource.setrlimit(resource.RLIMIT_DATA, (int(CAP), int(CAP)))
        warnings.simplefilter("ignore")
        return int(not (check_limits() if wanted[1] == LIMITS else check_growth(wanted[1])))
    cases = [LIMITS, *(f"{family.__name__}:{dimension}" for family, sizes in GROWTH.items() for dimension in sizes)]
    chosen = [case for case in cases if not wanted or case in wanted or case.partition(":")[0] in wanted]
    if not chosen:
        sys.exit(f"Choose from {', '.join(cases)}.")
    failed = [case for case in chosen if subprocess.run([sys.executable, __file__, "--case", case]).returncode]
    print(f"Failed: {', '.join(failed)}" if failed else f"All {len(chosen)} cases passed.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
