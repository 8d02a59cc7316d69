"""Time the working tree beside the last release: `python -m benchmarks.compare [COMMIT]`, on an idle machine.

Each timing has a new process and no disk cache. The two trees take turns, so that both meet the same machine.
"""

import argparse
import io
import json
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RELEASE = "117b0a7"
ROOT = Path(__file__).parents[1]
ANALYSIS = "analysis of a trial"
_AGREEMENT = 1e-8


class Timing(NamedTuple):
    """Seconds for the first call and for the best of the later ones, and the numbers that the first gave."""

    cold: float
    warm: float
    answer: list[float]


def _measure_here(name: str, frames: Path) -> None:
    from benchmarks import waiting
    from benchmarks.harness import Contender, measure_here

    if name in waiting.SMALL_FITS:
        df = pickle.loads(frames.read_bytes())[name]
        result = measure_here(Contender(name, lambda: waiting.small_fit(name, df)), warm_runs=9)
    elif name == ANALYSIS:
        result = measure_here(Contender(name, lambda: waiting.analysis(waiting.trial_frame())), warm_runs=1)
    else:
        result = measure_here(Contender(name, waiting.LARGE[name]), warm_runs=3)
    print(json.dumps([result[field] for field in Timing._fields]))


def _measure(tree: Path, name: str, frames: Path) -> Timing:
    """With the packages of `tree`, and the benchmarks of the working tree."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXSEMI_ALWAYS_COMPILE")
    environment = {key: value for key, value in os.environ.items() if key not in unset}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, [tree, tree / "kernels", ROOT]))
    command = [sys.executable, "-P", "-m", "benchmarks.compare", "--only", name, "--frames", str(frames)]
    return Timing(*json.loads(subprocess.check_output(command, env=environment).splitlines()[-1]))


def _unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, "jaxsemi", "kernels"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"The release {commit} is not in this checkout's history. {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _row(name: str, *cells: Any) -> None:
    print(f"{name:<34}" + "".join(f"{cell:>10}" for cell in cells), flush=True)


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


def compare(commit: str) -> bool:
    """Print the table, and say whether the two trees gave the same answers."""
    from benchmarks import waiting

    timings = {}
    differing = []
    with tempfile.TemporaryDirectory() as scratch:
        release = _unpack(commit, Path(scratch))
        frames = release / "frames.pickle"
        frames.write_bytes(pickle.dumps(waiting.small_frames()))
        trial = "ACTG 175" if waiting.ACTG175.exists() else "simulated"
        print(f"Seconds, against {commit}. Small fits have {waiting.ROWS} rows, and the trial is {trial}.\n")
        _row("", "cold then", "cold now", "ratio", "warm then", "warm now", "ratio")
        for name in [*waiting.SMALL_FITS, ANALYSIS, *waiting.LARGE]:
            then = _measure(release, name, frames)
            now = _measure(ROOT, name, frames)
            timings[name] = then, now
            _row(name, *_cells(then.cold, now.cold), *_cells(then.warm, now.warm))
            if not np.allclose(now.answer, then.answer, rtol=_AGREEMENT, atol=0):
                differing.append(name)
    _summarise(timings, list(waiting.SMALL_FITS), list(waiting.LARGE))
    print(f"The answers differ for: {', '.join(differing)}" if differing else f"All answers agree to {_AGREEMENT:g}.")
    return not differing


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the working tree beside the last release.")
    parser.add_argument("commit", nargs="?", default=RELEASE, help=f"what to compare with; the default is {RELEASE}")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    parser.add_argument("--frames", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.only:
        _measure_here(arguments.only, arguments.frames)
    else:
        sys.exit(not compare(arguments.commit))


if __name__ == "__main__":
    main()
