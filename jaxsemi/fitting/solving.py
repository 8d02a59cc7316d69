"""Run a pure estimator on NumPy arrays, in 64 bits."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Data, Function
from jaxsemi.engine.bootstrap import refit
from jaxsemi.engine.estimator import Estimator, leveraged, subjects_by_row
from jaxsemi.engine.freedom import Leverage, effective_count
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.selection import take
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.subjects import new_subjects, spells_in
from jaxsemi.engine.wrapper import overrides
from jaxsemi.fitting.padding import as_stored, from_stored, padded_rows, padded_size
from jaxsemi.frames.sample import Sample
from jaxsemi.running.compilation import Purpose
from jaxsemi.running.tiers import run_compiled, run_small

MANY_ROWS = 200_000
_DIRECT_FIT = 11_264  # rows; with twice as many, a repeated fit takes three times as long as a compiled one
_SMALL_FIT, _MEDIUM_FIT = 5_632, 50_000  # rows
_SMALL_CURVE = 300_000  # rows times points


def run_on_rows(function: Function, rows: int, purpose: Purpose, *arguments: Any) -> Any:
    """`function(*arguments)`. With many rows it is not even traced for NumPy."""
    return (run_small if rows <= _DIRECT_FIT else run_compiled)(function, purpose, *arguments)


def _infer(estimator: Estimator, data: Data, sampling: Sampling, joint: bool, nuisance: bool) -> Solution:
    solution = estimator.infer(from_stored(data), sampling, joint=joint)
    return solution if nuisance else dataclasses.replace(solution, nuisance={})


def _purpose(estimator: Estimator, rows: int, outputs: int | None) -> Purpose:
    if rows <= _SMALL_FIT and not estimator.slow_to_run and rows * (outputs or 1) <= _SMALL_CURVE:
        return "small fit"
    return "medium fit" if rows <= (MANY_ROWS if estimator.slow_to_compile else _MEDIUM_FIT) else "large fit"


def run_fit(
    estimator: Estimator,
    data: Data,
    sample: Sample,
    outputs: int | None,
    joint: bool,
    nuisance: bool,
    leverage: bool = False,
) -> Solution:
    """The solution, cut to its first `outputs` numbers."""
    rows = len(sample.used)
    arrays, sampling = padded_rows(data, sample, estimator.paddable)
    stored = as_stored(arrays) if rows >= MANY_ROWS else arrays
    purpose = _purpose(estimator, rows, outputs)
    solution = run_on_rows(_infer, rows, purpose, estimator, stored, sampling, joint or leverage, nuisance)
    if leverage and solution.converged:
        solution = _with_units(leveraged, estimator, data, sample, solution)
    return take(solution, slice(outputs))


def _with_units(function: Function, estimator: Estimator, data: Data, sample: Sample, solution: Solution) -> Any:
    rows = len(sample.used)
    purpose = _purpose(estimator, rows, len(solution.estimate))
    arrays, sampling = padded_rows(data, sample, estimator.paddable)
    units = None if sample.clusters is None else padded_size(sample.independent_units)
    return run_on_rows(function, rows, purpose, estimator, arrays, sampling, solution, units)


def _leverages(*arguments: Any) -> Leverage | None:
    return leveraged(*arguments).leverage


def run_leverages(estimator: Estimator, data: Data, sample: Sample, solution: Solution) -> Leverage:
    """Those of a whole `solution`, without the solve for each unit that the corrected covariance needs."""
    return _with_units(_leverages, estimator, data, sample, solution)


def _count(estimator: Estimator, data: Data, sampling: Sampling) -> Any:
    importance = estimator.importance(data, sampling.case_weights)
    parts = subjects_by_row(data, sampling)[:, None] * (1 if importance is None else importance)
    return effective_count(sampling.shares_of(parts), sampling.copies)


def _may_be_split(data: Data, sample: Sample) -> bool:
    return sample.clusters is not None and spells_in(data) is not None


def count_by_importance(estimator: Estimator, data: Data, sample: Sample) -> Float[np.ndarray, " m"] | None:
    """The effective number of units for each column of the estimator's `importance`, unless rows count alike."""
    if not overrides(estimator, "importance") and not _may_be_split(data, sample):
        return None
    rows = len(sample.used)
    purpose = _purpose(estimator, rows, None)
    return run_on_rows(_count, rows, purpose, estimator, *padded_rows(data, sample, estimator.paddable))


def count_subjects(data: Data, sample: Sample) -> int:
    """The observations, less those that only carry on another's follow-up."""
    if not _may_be_split(data, sample):
        return sample.observations
    spells, unweighted = padded_rows(spells_in(data), dataclasses.replace(sample, weights=None), paddable=True)
    copies = unweighted.case_weights
    return round(copies @ run_on_rows(new_subjects, len(sample.used), "small fit", spells, unweighted.clusters, copies))


def run_refits(
    estimator: Estimator,
    data: Data,
    sample: Sample,
    part: str | None,
    multipliers: Float[np.ndarray, "b n"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "b p"]:
    """The estimate, or its nuisance `part`, under each row of multipliers of the case weights."""
    data, sampling = padded_rows(data, sample, estimator.paddable)
    multipliers = np.pad(multipliers, ((0, 0), (0, len(sampling.weights) - multipliers.shape[1])))
    normals = rng.standard_normal((len(multipliers), 1 + estimator.outside_estimates))
    return run_compiled(refit, "medium fit", estimator, data, sampling, multipliers, normals, part)
