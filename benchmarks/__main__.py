"""Run `python -m benchmarks [CASE ...]` from the project's root, on an idle machine."""

import argparse
import json
import sys

import numpy as np

from benchmarks import fits, studies
from benchmarks.harness import Case, measure, measure_here

CASES = {case.name: case for case in [*studies.CASES, *fits.CASES]}


def report(case: Case) -> bool:
    """Print a case's figures, and say whether the contenders agree."""
    print(f"\n{case.name}: {case.about}")
    print(f"  {'':<14}{'cold s':>9}{'warm s':>9}{'peak MB':>9}{'speed-up':>10}{'largest gap':>13}")
    ours, agree = None, True
    for contender in case.contenders:
        result = measure(case, contender)
        line = f"  {contender.name:<14}{result['cold_s']:>9.3f}{result['warm_s']:>9.3f}{result['peak_mb']:>9.0f}"
        if ours is None:
            ours, agree = result, bool(np.isfinite(result["answer"]).all())
        else:
            gap = np.abs(np.subtract(result["answer"], ours["answer"])).max()
            agree &= bool(gap <= case.tolerance)
            line += f"{result['warm_s'] / ours['warm_s']:>9.1f}x{gap:>13.1e}"
        print(line, flush=True)
    if not agree:
        print("  The answers disagree.")
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description="Time jaxsemi beside its peers, and check that they agree.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--only", help="measure this one contender of one case, and print JSON")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    cases = [CASES[name] for name in arguments.cases or CASES]
    if arguments.only:
        (contender,) = (each for each in cases[0].contenders if each.name == arguments.only)
        print(json.dumps(measure_here(contender)))
    else:
        sys.exit(not all([report(case) for case in cases]))  # noqa: C419 - every case runs


main()
