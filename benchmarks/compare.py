"""Time the working tree beside the last release: `python -m benchmarks.compare [COMMIT]`, on an idle machine.

Each case has new processes and no disk cache. The two trees take turns call by call, so both meet the same machine.
"""

import argparse
import compileall
import io
import itertools
import json
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import peak_megabytes

RELEASE = "117b0a7"
ROOT = Path(__file__).parents[1]
ANALYSIS = "analysis of a trial"
_AGREEMENT = 1e-8
_BRIEF = 0.7  # seconds; a hiccup of the machine can cover so short a call, so both trees get a second try


class Timing(NamedTuple):
    """Seconds for the first call and for the best of the later ones, and the numbers that the first gave."""

    cold: float
    warm: float
    peak: float
    """The process's greatest memory, in MB."""
    answer: list[float]


def _serve(name: str, frames: Path) -> None:
    """Prepare the work, and then time one call of it for each line of input."""
    from benchmarks import waiting

    if name in waiting.SMALL_FITS:
        work = waiting.small_fit(name, pickle.loads(frames.read_bytes())[name])
    else:
        work = waiting.analysis(waiting.trial_frame()) if name == ANALYSIS else waiting.LARGE[name]()
    print(json.dumps("ready"), flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        answer = work()
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, peak_megabytes(), np.ravel(answer).tolist()]), flush=True)


def _start(tree: Path, name: str, frames: Path) -> subprocess.Popen:
    """A process with the packages of `tree`, and the benchmarks of the working tree."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXSEMI_ALWAYS_COMPILE")
    environment = {key: value for key, value in os.environ.items() if key not in unset}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [tree, tree / "kernels", ROOT]))
    command = [sys.executable, "-P", "-m", "benchmarks.compare", "--serve", name, "--frames", str(frames)]
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _reply(process: Any) -> Any:
    return json.loads(process.stdout.readline() or sys.exit("A timed process failed."))


def _time_a_call(process: Any) -> tuple[float, float, list[float]]:
    print(file=process.stdin, flush=True)
    return _reply(process)


def _measure(release: Path, name: str, frames: Path, warm_runs: int) -> tuple[Timing, ...]:
    """The release's timing and the working tree's. Both have finished importing before either is timed."""
    with _start(release, name, frames) as then, _start(ROOT, name, frames) as now:
        _reply(then)
        _reply(now)
        turns = [(_time_a_call(then), _time_a_call(now)) for _ in range(1 + warm_runs)]
    return tuple(
        Timing(cold, min(seconds for seconds, _, _ in later), later[-1][1], answer)
        for (cold, _, answer), *later in zip(*turns, strict=True)
    )


def _best(first: Timing, second: Timing) -> Timing:
    return Timing(min(first.cold, second.cold), min(first.warm, second.warm), first.peak, first.answer)


def _unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, "jaxsemi", "kernels"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"The release {commit} is not in this checkout's history. {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _row(name: str, *cells: Any) -> None:
    print(f"{name:<36}" + "".join(f"{cell:>10}" for cell in cells), flush=True)


def _cells(then: float, now: float) -> list[str]:
    return [f"{then:.3f}", f"{now:.3f}", f"{then / now:.2f}"]


def _summarise(timings: dict[str, tuple[Timing, Timing]], small: list[str], large: list[str]) -> None:
    cold = {name: then.cold / now.cold for name, (then, now) in timings.items()}
    warm = {name: then.warm / now.warm for name, (then, now) in timings.items()}

    def least(ratios: dict[str, float], names: list[str]) -> str:
        name = min(names, key=ratios.__getitem__)
        return f"{ratios[name]:.2f} ({name})"

    print("\nTimes as fast as the release")
    print(
        f"  First small fit: median {statistics.median(cold[name] for name in small):.2f}, least {least(cold, small)}"
    )
    print(f"  The {ANALYSIS}: {cold[ANALYSIS]:.2f}")
    print(f"  The same small fit again: least {least(warm, small)}")
    print(f"  Studies and large fits: least {least(cold, large)} cold, and {least(warm, large)} warm")


def compare(commit: str, large_only: bool) -> bool:
    """Print the table, and say whether the two trees gave the same answers."""
    from benchmarks import waiting

    timings = {}
    differing = []
    with tempfile.TemporaryDirectory() as scratch:
        release = _unpack(commit, Path(scratch))
        for tree, package in itertools.product([release, ROOT], ["jaxsemi", "kernels"]):
            compileall.compile_dir(tree / package, quiet=1)  # or each process may do it again
        frames = release / "frames.pickle"
        frames.write_bytes(pickle.dumps(waiting.small_frames()))
        trial = "ACTG 175" if waiting.ACTG175.exists() else "simulated"
        print(f"Seconds, against {commit}. Small fits have {waiting.ROWS} rows, and the trial is {trial}.\n")
        _row("", "cold then", "cold now", "ratio", "warm then", "warm now", "ratio", "MB then", "MB now")
        small = [] if large_only else [*waiting.SMALL_FITS, ANALYSIS]
        for name in [*small, *waiting.LARGE]:
            warm_runs = 10 if name in waiting.SMALL_FITS else 1 if name in (ANALYSIS, waiting.OWN_GRID) else 4
            then, now = _measure(release, name, frames, warm_runs)
            if min(then.cold, now.cold) < _BRIEF:
                then, now = map(_best, (then, now), _measure(release, name, frames, warm_runs))
            timings[name] = then, now
            _row(name, *_cells(then.cold, now.cold), *_cells(then.warm, now.warm), round(then.peak), round(now.peak))
            if not np.allclose(now.answer, then.answer, rtol=_AGREEMENT, atol=0):
                differing.append(name)
    if not large_only:
        _summarise(timings, list(waiting.SMALL_FITS), list(waiting.LARGE))
    print(f"The answers differ for: {', '.join(differing)}" if differing else f"All answers agree to {_AGREEMENT:g}.")
    return not differing


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the working tree beside the last release.")
    parser.add_argument("commit", nargs="?", default=RELEASE, help=f"what to compare with; the default is {RELEASE}")
    parser.add_argument("--large", action="store_true", help="time only the studies and large fits")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    parser.add_argument("--frames", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        _serve(arguments.serve, arguments.frames)
    else:
        sys.exit(not compare(arguments.commit, arguments.large))


if __name__ == "__main__":
    main()
