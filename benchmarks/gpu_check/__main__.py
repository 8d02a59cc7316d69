"""`python -m benchmarks.gpu_check [CASE ...]` prints a table, and fails if a case does not compile."""

import argparse
import sys
import traceback

import jax

from benchmarks.gpu_check.cases import CASES
from benchmarks.gpu_check.measure import Figures, measure

_HEADING = """\
Estimates from programs compiled for an H100. Nothing was run on one.

| Case | Pass | Chunk | Compiling (s) | XLA's memory (GB) | Our estimate (GB) | Launches | GB moved |
|---|---|---:|---:|---:|---:|---:|---:|"""


def _row(name: str, figures: Figures) -> str:
    traffic = figures.traffic
    cells = [
        name,
        figures.which_pass,
        f"{figures.chunk_size:,}",
        f"{figures.compile_seconds:.0f}",
        f"{figures.memory / 1e9:.2f}",
        f"{figures.estimated_memory / 1e9:.2f}",
        "" if traffic is None else f"{traffic.launches:,.0f}",
        "" if traffic is None else f"{traffic.bytes / 1e9:,.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; the default is all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := [name for name in names if name not in CASES]:
        parser.error(f"There is no case {unknown[0]!r}. Choose from {', '.join(CASES)}.")

    print(_HEADING, flush=True)
    failed = []
    for name in names:
        try:
            for figures in measure(CASES[name]):
                print(_row(name, figures), flush=True)
        except jax.errors.JaxRuntimeError:
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These did not compile: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
