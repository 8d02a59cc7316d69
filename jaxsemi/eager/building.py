"""From a converged solution to a `Fit`."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxsemi.aliases import Label, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Joint
from jaxsemi.results.freedom import Freedom


def fit_fields(
    solution: Solution,
    names: Sequence[Label] | pd.Index,
    sample: Sample,
    small_sample: SmallSample,
    parameters: int,
    solve: Callable[[], Solution],
) -> Options:
    """The numbers of a `Fit`. If `solution` has no covariance, `solve` is called for it when it is first read."""
    if len(names) != len(solution.estimate):
        raise ValueError(f"There are {len(names)} names for {len(solution.estimate)} estimates. Give one for each.")
    factor, df = _correction(sample, parameters) if small_sample and solution.df is None else (1.0, None)
    index, rows = names if isinstance(names, pd.Index) else pd.Index(names), len(sample.used)
    return {
        "params": pd.Series(solution.estimate, index=index, name="estimate", copy=True),
        "se": pd.Series(solution.standard_error * math.sqrt(factor), index=index, name="se"),
        "df": df if solution.df is None else pd.Series(solution.df, index=index, name="df"),
        "_freedom": None if solution.leverage is None else Freedom.of(solution.leverage, sample),
        "_joint": _joint(solution, factor, rows)
        if solution.cov.size
        else functools.partial(_joint_later, solve, factor, rows),
    }


def _joint(solution: Solution, factor: float, rows: int) -> Joint:
    return Joint(factor * np.asarray(solution.cov), np.asarray(solution.influence)[:rows])


def _joint_later(solve: Callable[[], Solution], factor: float, rows: int) -> Joint:
    return _joint(solve(), factor, rows)


def _correction(sample: Sample, parameters: int) -> tuple[float, int]:
    """HC1 for independent rows and CR1 for clusters, with their degrees of freedom."""
    n, units = sample.observations, sample.independent_units
    if sample.clusters is None:
        return n / (n - parameters), n - parameters
    return units / (units - 1) * (n - 1) / (n - parameters), units - 1
