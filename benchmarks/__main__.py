"""Run `python -m benchmarks [CASE ...]` from the project's root, on an idle machine."""

import argparse
import json
import sys

import numpy as np

import jaxsemi as js
from benchmarks import fits, studies
from benchmarks.harness import Case, measure, measure_here

CASES = {case.name: case for case in [*studies.CASES, *fits.CASES]}


def report(case: Case) -> bool:
    """Print a case's figures, and say whether the contenders agree."""
    print(f"\n{case.name}: {case.about}")
    print(f"  {'':<26}{'cold s':>9}{'warm s':>9}{'peak MB':>9}{'warm ratio':>12}{'largest gap':>13}")
    ours, agree = None, True
    for contender in case.contenders:
        if not contender.available:
            print(f"  {contender.name:<26}skipped: it needs {contender.needs}")
            continue
        result = measure(case, contender)
        line = f"  {contender.name:<26}{result['cold']:>9.3f}{result['warm']:>9.3f}{result['peak']:>9.0f}"
        agree &= bool(np.isfinite(result["answer"]).all())
        if ours is not None:
            line += f"{result['warm'] / ours['warm']:>11.1f}x"
            if case.tolerance is not None:
                gap = np.abs(np.subtract(result["answer"], result["expected"] or ours["answer"])).max()
                agree, line = agree and bool(gap <= case.tolerance), line + f"{gap:>13.1e}"
        ours = ours or result
        print(line, flush=True)
    if not agree:
        print("  The answers disagree, or are not finite.")
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description="Time jaxsemi beside its peers, and check that they agree.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"the start of any of: {', '.join(CASES)}")
    parser.add_argument("--only", help="measure this one contender of one case, and print JSON")
    parser.add_argument("--cache", help="with --only: a folder for compiled programs")
    arguments = parser.parse_args()
    if arguments.only:
        if arguments.cache:
            js.enable_compilation_cache(arguments.cache)
        (contender,) = (each for each in CASES[arguments.cases[0]].contenders if each.name == arguments.only)
        print(json.dumps(measure_here(contender)))
        return
    cases = [case for name, case in CASES.items() if name.startswith(tuple(arguments.cases or [""]))]
    if not cases:
        parser.error("no case has such a name")
    sys.exit(not all([report(case) for case in cases]))  # noqa: C419 - every case runs


main()
