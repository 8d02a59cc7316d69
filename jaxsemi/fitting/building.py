"""From a converged solution to a `Fit`."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxsemi.aliases import Data, Label, Options
from jaxsemi.engine.solution import Solution
from jaxsemi.fitting.solving import count_subjects
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.freedom import Freedom
from jaxsemi.results.uncertainty import Joint, JointAt, Positions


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
    index = names if isinstance(names, pd.Index) else pd.Index(names)
    factor = 1.0
    df = None
    if solution.df is not None:  # the leverage rule has corrected the variance already
        df = pd.Series(solution.df, index=index, name="df")
    elif small_sample:
        factor, df = _correction(data, sample, parameters)
    joint: Joint | JointAt
    if solution.cov.size:
        joint = _joint(solution, sample, factor)
    else:
        joint = functools.partial(joint_on_demand, solve_at, sample, factor)
    return {
        "params": pd.Series(solution.estimate, index=index, name="estimate", copy=True),
        "se": pd.Series(solution.standard_error * math.sqrt(factor), index=index, name="se"),
        "df": df,
        "_joint": joint,
    }


def _joint(solution: Solution, sample: Sample, factor: float) -> Joint:
    cov = np.asarray(solution.cov)
    if factor != 1:  # so that a large matrix is not copied for nothing
        cov = factor * cov
    influence_without_padding = np.asarray(solution.influence)[: len(sample.used)]
    freedom = None if solution.leverage is None else Freedom.of(solution.leverage, sample)
    return Joint(cov, influence_without_padding, freedom)


def joint_on_demand(
    solve_at: Callable[[Positions], Solution], sample: Sample, factor: float, positions: Positions
) -> Joint:
    return _joint(solve_at(positions), sample, factor)


def _correction(data: Data, sample: Sample, parameters: int) -> tuple[float, int]:
    """The factor on the variance, HC1 for independent rows and CR1 for clusters; and the degrees of freedom."""
    if sample.strata is not None:  # each has its own factor already
        return 1.0, max(1, sample.degrees_of_freedom)
    units = sample.independent_units
    if sample.clusters is None:
        return units / (units - parameters), units - parameters
    n = count_subjects(data, sample)
    return units / (units - 1) * (n - 1) / (n - parameters), units - 1
