"""Run `python -m benchmarks [CASE ...]` from the project's root, on an idle machine."""

import argparse
import json
import sys
from typing import Any

import numpy as np

import jaxsemi as js
from benchmarks import fits, gpu, studies
from benchmarks.harness import WARM_RUNS, Case, measure, measure_here

CASES = {case.name: case for case in [*studies.CASES, *fits.CASES, *gpu.CASES]}


def _columns(*values: float | None, style: str) -> str:
    return "".join(" " * 9 if value is None else f"{style.format(value):>9}" for value in values)


def _times(result: dict[str, Any]) -> list[float | None]:
    return [result["cold"], result["cached"] and result["cached"]["cold"], result["warm"]]


def report(case: Case) -> bool:
    """Print a case's figures, and say whether the contenders agree. A ratio is a time over that of the first."""
    print(f"\n{case.name}: {case.about}")
    headings = "cold s", "cached s", "warm s", "peak MB", "cold x", "cached x", "warm x", "gap"
    print(" " * 28 + "".join(f"{heading:>9}" for heading in headings))
    ours, agree = None, True
    for contender in case.contenders:
        if not contender.available:
            print(f"  {contender.name:<26}skipped: it needs {contender.needs}")
            continue
        result = measure(case, contender)
        line = f"  {contender.name:<26}" + _columns(*_times(result), style="{:.3f}") + f"{result['peak']:>9.0f}"
        agree &= bool(np.isfinite(result["answer"]).all())
        if result["cached"]:
            agree &= bool(np.allclose(result["cached"]["answer"], result["answer"], rtol=1e-9, atol=0))
        if ours is not None:
            theirs = result["cold"], result["cold"], result["warm"]
            ratios = [own and other / own for own, other in zip(_times(ours), theirs, strict=True)]
            line += _columns(*ratios, style="{:.1f}")
            if case.tolerance is not None:
                gap = np.abs(np.subtract(result["answer"], result["expected"] or ours["answer"])).max()
                agree, line = agree and bool(gap <= case.tolerance), line + f"{gap:>9.1e}"
        ours = ours or result
        print(line, flush=True)
        if result["rate"] is not None:
            print(f"    in a long study, {result['rate']:,.0f} replicates a second", flush=True)
    if not agree:
        print("  The answers disagree, or are not finite.")
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description="Time jaxsemi beside its peers, and check that they agree.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"the start of any of: {', '.join(CASES)}")
    parser.add_argument("--only", help="measure this one contender of one case, and print JSON")
    parser.add_argument("--cache", help="with --only: a folder for compiled programs; only the first call is timed")
    arguments = parser.parse_args()
    if arguments.only:
        if arguments.cache:
            js.enable_compilation_cache(arguments.cache)
        (contender,) = (each for each in CASES[arguments.cases[0]].contenders if each.name == arguments.only)
        print(json.dumps(measure_here(contender, 0 if arguments.cache else WARM_RUNS)))
        return
    cases = [case for name, case in CASES.items() if name.startswith(tuple(arguments.cases or [""]))]
    if not cases:
        parser.error("no case has such a name")
    sys.exit(not all([report(case) for case in cases]))  # noqa: C419 - every case runs


main()
