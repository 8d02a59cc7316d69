"""From a converged solution to a `Fit`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Data, Label, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.fitting.solving import count_subjects
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.freedom import Freedom
from jaxsemi.results.uncertainty import Joint, Positions


def fit_fields(
    solution: Solution,
    names: Sequence[Label] | pd.Index,
    data: Data,
    sample: Sample,
    small_sample: SmallSample,
    parameters: int,
    solve_at: Callable[[Positions], Solution],
) -> Options:
    """The numbers of a `Fit`. If `solution` has no covariance, `solve_at` finds the part that a question needs."""
    if len(names) != len(solution.estimate):
        raise ValueError(f"There are {len(names)} names for {len(solution.estimate)} estimates. Give one for each.")
    factor, df = _correction(data, sample, parameters) if small_sample and solution.df is None else (1.0, None)
    index = names if isinstance(names, pd.Index) else pd.Index(names)
    later = functools.partial(_joint_at, solve_at, sample, factor)
    return {
        "params": pd.Series(solution.estimate, index=index, name="estimate", copy=True),
        "se": pd.Series(solution.standard_error * math.sqrt(factor), index=index, name="se"),
        "df": df if solution.df is None else pd.Series(solution.df, index=index, name="df"),
        "_joint": _joint(solution, sample, factor) if solution.cov.size else later,
    }


def _joint(solution: Solution, sample: Sample, factor: float) -> Joint:
    freedom = None if solution.leverage is None else Freedom.of(solution.leverage, sample)
    cov = np.asarray(solution.cov)
    return Joint(cov if factor == 1 else factor * cov, np.asarray(solution.influence)[: len(sample.used)], freedom)


def _joint_at(solve_at: Callable[[Positions], Solution], sample: Sample, factor: float, positions: Positions) -> Joint:
    return _joint(solve_at(positions), sample, factor)


def _joint_later(solve: Any, factor: float, rows: int, positions: Positions) -> Joint:
    """What curves that earlier releases pickled hold in place of `_joint_at`, with their problem's `solve`."""
    problem = solve.__self__
    return _joint_at(problem.solve_at, problem.sample, factor, positions)


def _correction(data: Data, sample: Sample, parameters: int) -> tuple[float, int]:
    """HC1 for independent rows and CR1 for clusters, with their degrees of freedom."""
    units = sample.independent_units
    if sample.clusters is None:
        return units / (units - parameters), units - parameters
    n = count_subjects(data, sample)
    return units / (units - 1) * (n - 1) / (n - parameters), units - 1
