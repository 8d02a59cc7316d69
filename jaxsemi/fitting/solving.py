"""Run a pure estimator on NumPy arrays, in 64 bits.

The number of rows decides here whether a fit may run directly, and with which compiler options if it does not.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data, Function, Tree
from jaxsemi.engine.bootstrap import refit
from jaxsemi.engine.estimator import Estimator, leveraged
from jaxsemi.engine.freedom import Leverage, effective_count
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.selection import take
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.subjects import new_subjects, spells_in, subjects_by_row
from jaxsemi.engine.wrapper import overrides
from jaxsemi.fitting.padding import as_stored, from_stored, padded_rows, padded_size
from jaxsemi.frames.sample import Sample
from jaxsemi.running.allocators import return_freed_memory
from jaxsemi.running.compilation import Purpose
from jaxsemi.running.tiers import run_compiled, run_small
from jaxsemi.tracing.replay import replay

MANY_ROWS = 200_000
"""From here on, running outweighs compiling for every estimator, and copies and sorts of the data begin to count."""
_DIRECT_FIT = 11_264
"""The most rows to fit on NumPy. With twice as many, a repeated fit takes three times as long as a compiled one."""

# A larger fit repays a compiler that works harder.
_SMALL_FIT = 5_632
"""Rows. It is a padded size, so all the frames that share a program are on one side of it."""
_SMALL_CURVE = 300_000
"""Rows times points, since each point takes a pass over the rows."""
_MEDIUM_FIT = 50_000
"""Rows, for an estimator that is not slow to compile."""


def may_run_directly(rows: int) -> bool:
    """Whether so many rows are few enough for NumPy. The fit's work may still call for the compiler."""
    return rows <= _DIRECT_FIT


def run_on_rows(function: Function, rows: int, purpose: Purpose, *arguments: Tree) -> Tree:
    """`function(*arguments)`. With many rows it is compiled, and not even traced for NumPy."""
    run = run_small if may_run_directly(rows) else run_compiled
    return run(function, purpose, *arguments)


def _infer(estimator: Estimator, data: Data, sampling: Sampling, joint: bool, nuisance: bool) -> Solution:
    solution = estimator.infer(from_stored(data), sampling, joint=joint)
    return solution if nuisance else dataclasses.replace(solution, nuisance={})


def _infer_quickly(*arguments: Any) -> tuple[Solution, Bool[Array, ""]]:
    """`_infer` with the kernels' shortcuts, and whether they all held."""
    return replay(lambda _: _infer(*arguments), None, quick=True, seed=None)


def _run_inference(rows: int, purpose: Purpose, estimator: Estimator, *arguments: Tree) -> Solution:
    """A large fit first tries the shortcuts, as a study does, unless it is known to need the wider search."""
    if purpose == "large fit" and not getattr(estimator, "fallback", False):
        solution, is_final = run_compiled(_infer_quickly, purpose, estimator, *arguments)
        if is_final:
            return solution
    return run_on_rows(_infer, rows, purpose, estimator, *arguments)


def purpose_of(estimator: Estimator, rows: int, outputs: int | None) -> Purpose:
    if rows <= _SMALL_FIT and not estimator.slow_to_run and rows * (outputs or 1) <= _SMALL_CURVE:
        return "small fit"
    most_for_medium = MANY_ROWS if estimator.slow_to_compile else _MEDIUM_FIT
    return "medium fit" if rows <= most_for_medium else "large fit"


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
    if rows >= MANY_ROWS:
        arrays = as_stored(arrays)
        return_freed_memory()
    purpose = purpose_of(estimator, rows, outputs)
    solution = _run_inference(rows, purpose, estimator, arrays, sampling, joint or leverage, nuisance)
    if leverage and solution.converged:
        solution = _run_with_units(leveraged, estimator, data, sample, solution)
    return take(solution, slice(outputs))


def _run_with_units(function: Function, estimator: Estimator, data: Data, sample: Sample, solution: Solution) -> Tree:
    """Run a function that takes the arguments of `leveraged`."""
    rows = len(sample.used)
    purpose = purpose_of(estimator, rows, len(solution.estimate))
    arrays, sampling = padded_rows(data, sample, estimator.paddable)
    units = None if sample.clusters is None else padded_size(sample.independent_units)
    return run_on_rows(function, rows, purpose, estimator, arrays, sampling, solution, units)


def _leverages(
    estimator: Estimator, data: Data, sampling: Sampling, solution: Solution, units: int | None
) -> Leverage | None:
    return leveraged(estimator, data, sampling, solution, units).leverage


def run_leverages(estimator: Estimator, data: Data, sample: Sample, solution: Solution) -> Leverage:
    """The leverages of a whole `solution`, without the solve for each unit that the corrected covariance needs."""
    return _run_with_units(_leverages, estimator, data, sample, solution)


def _effective_units(estimator: Estimator, data: Data, sampling: Sampling) -> Float[Array, " m"]:
    importance = estimator.importance(data, sampling.case_weights)
    parts = subjects_by_row(data, sampling)[:, None] * (1 if importance is None else importance)
    return effective_count(sampling.shares_of(parts), sampling.copies)


def _may_be_split(data: Data, sample: Sample) -> bool:
    """Whether one subject's follow-up may be split into several rows."""
    return sample.clusters is not None and spells_in(data) is not None


def count_by_importance(estimator: Estimator, data: Data, sample: Sample) -> Float[np.ndarray, " m"] | None:
    """The effective number of units for each column of the estimator's `importance`, unless rows count alike."""
    if not overrides(estimator, "importance") and not _may_be_split(data, sample):
        return None
    rows = len(sample.used)
    purpose = purpose_of(estimator, rows, None)
    return run_on_rows(_effective_units, rows, purpose, estimator, *padded_rows(data, sample, estimator.paddable))


def count_subjects(data: Data, sample: Sample) -> int:
    """The observations, less those that only carry on another's follow-up."""
    if not _may_be_split(data, sample):
        return sample.observations
    spells, unweighted = padded_rows(spells_in(data), dataclasses.replace(sample, weights=None), paddable=True)
    copies = unweighted.case_weights
    is_new = run_on_rows(new_subjects, len(sample.used), "small fit", spells, unweighted.clusters, copies)
    return round(copies @ is_new)


def run_refits(
    estimator: Estimator,
    data: Data,
    sample: Sample,
    part: str | None,
    multipliers: Float[np.ndarray, "b n"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "b p"]:
    """The estimate, or its nuisance `part`, under each row of multipliers of the case weights."""
    arrays, sampling = padded_rows(data, sample, estimator.paddable)
    padding = len(sampling.weights) - multipliers.shape[1]
    padded_multipliers = np.pad(multipliers, ((0, 0), (0, padding)))
    normals = rng.standard_normal((len(multipliers), 1 + estimator.outside_estimates))
    return run_compiled(refit, "medium fit", estimator, arrays, sampling, padded_multipliers, normals, part)
