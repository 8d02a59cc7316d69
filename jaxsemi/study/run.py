"""Run a study on all cores."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxsemi.errors import suggestion, whole_number
from jaxsemi.study.design import Design, PureFit, true_values
from jaxsemi.study.program import Program, run_task
from jaxsemi.study.study import Study, name_parameters

Estimators = Sequence[str] | Mapping[str, PureFit] | str | None


def choose_estimators(design: Design, estimators: Estimators) -> dict[str, PureFit]:
    """Resolve names against the design's own estimators."""
    if estimators is None:
        estimators = design.defaults or list(design.estimators)
    if isinstance(estimators, str):
        estimators = [estimators]
    if callable(estimators) or not estimators:
        raise ValueError('Give estimators as a list of names, or a dict of functions such as {"mine": fit}.')
    chosen = {}
    pairs: Any = estimators.items() if isinstance(estimators, Mapping) else ((name, name) for name in estimators)
    for label, estimator in pairs:
        if isinstance(estimator, str) and estimator not in design.estimators:
            hint = suggestion(estimator, design.estimators) if design.estimators else "Pass a dict of functions."
            raise ValueError(f"This design has no estimator {estimator!r}. {hint}")
        if not isinstance(label, str):
            raise ValueError(f'Name each estimator with a string, as in {{"mine": fit}}, not {label!r}.')
        chosen[label] = design.estimators[estimator] if isinstance(estimator, str) else estimator
    return chosen


def build_program(design: Design, estimators: Mapping[str, PureFit], n: int | None, seed: int) -> Program:
    if n is None and design.n is None:
        raise ValueError("This design has no default sample size. Pass n.")
    return Program(
        design.generate,
        {name: np.asarray(value, float) for name, value in design.parameters.items()},
        tuple(estimators.items()),
        whole_number("n", design.n if n is None else n, 2, 10**8),
        np.asarray(whole_number("seed", seed, 0, 2**63 - 1)),
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_study(
    design: Design, name: str, estimators: Estimators, n: int | None, replicates: int, seed: int, progress: bool | None
) -> Study:
    chosen = choose_estimators(design, estimators)
    program = build_program(design, chosen, n, seed)
    replicates = whole_number("replicates", replicates, 1, 10**7)
    size, truth = program.chunk_size, true_values(design, program.n)
    step = program.task_size
    tasks = [range(start, min(start + step, replicates)) for start in range(size, replicates, step)]

    hidden = None if progress is None else not progress
    with tqdm(total=replicates, desc=name, unit=" replicates", disable=hidden) as bar:
        # The first chunk compiles the program once, and shows a mismatch with the truth at once.
        parts = [run_task(program, range(min(size, replicates)))]
        names = [name_parameters(label, outcome.names, truth) for label, outcome in zip(chosen, parts[0], strict=True)]
        bar.update(min(size, replicates))
        # XLA does not spread such small work over cores by itself, but it releases the interpreter lock.
        # The spare threads keep the cores busy while others wait for that lock.
        pool = ThreadPoolExecutor(2 * _cores())
        try:
            for task, part in zip(tasks, pool.map(partial(run_task, program), tasks), strict=True):
                parts.append(part)
                bar.update(len(task))
        finally:
            pool.shutdown(cancel_futures=True)
    outcomes = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    return Study.of(
        name, program.n, int(program.seed), truth, dict(zip(chosen, zip(names, outcomes, strict=True), strict=True))
    )
