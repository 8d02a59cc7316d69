"""Compile and run a pure estimator on NumPy arrays, in 64 bits."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Data, Function
from jaxsemi.eager.padding import as_stored, from_stored, padded_rows
from jaxsemi.engine.bootstrap import refit
from jaxsemi.engine.estimator import Estimator, leveraged
from jaxsemi.engine.freedom import effective_count
from jaxsemi.engine.leverage import check_size
from jaxsemi.engine.precision import running_in_64_bits
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.frames.sample import Sample
from jaxsemi.running.compilation import Purpose, compiled

MANY_ROWS = 200_000
_SMALL_FIT, _MEDIUM_FIT = 5_632, 50_000  # rows
_SMALL_CURVE = 300_000  # rows times points


def run(function: Function, purpose: Purpose, *arguments: Any) -> Any:
    """`function(*arguments)`, compiled. Its arrays come back as NumPy: JAX would drop them to 32 bits."""
    with running_in_64_bits():
        return jax.tree.map(np.asarray, compiled(function, purpose)(*arguments))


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
    rows, kept = len(sample.used), slice(outputs)
    purpose, padded = _purpose(estimator, rows, outputs), padded_rows(data, sample, estimator.paddable)
    if leverage:
        check_size(rows, outputs or 1)
    stored = as_stored(padded[0]) if rows >= MANY_ROWS else padded[0]
    solution = run(_infer, purpose, estimator, stored, padded[1], joint or leverage, nuisance)
    if leverage and solution.converged:
        solution = run_leverage(estimator, data, sample, solution)
    return dataclasses.replace(
        solution,
        estimate=solution.estimate[kept],
        standard_error=solution.standard_error[kept],
        cov=solution.cov[kept, kept],
        influence=solution.influence[:, kept],
        df=None if solution.df is None else solution.df[kept],
        leverage=None if solution.leverage is None else solution.leverage.first(outputs),
    )


def run_leverage(estimator: Estimator, data: Data, sample: Sample, solution: Solution) -> Solution:
    """A whole `solution` under the small-sample rule."""
    purpose = _purpose(estimator, len(sample.used), len(solution.estimate))
    return run(leveraged, purpose, estimator, *padded_rows(data, sample, estimator.paddable), solution)


def _count(estimator: Estimator, data: Data, sampling: Sampling) -> Any:
    importance: Any = estimator.importance(data, sampling.case_weights)
    return effective_count(sampling.shares_of(importance), sampling.unit_shares[1])


def count_by_importance(estimator: Estimator, data: Data, sample: Sample) -> Float[np.ndarray, " m"] | None:
    """The effective number of units for each column of the estimator's `importance`, if it has one."""
    if type(estimator).importance is Estimator.importance:
        return None
    return run(
        _count, _purpose(estimator, len(sample.used), None), estimator, *padded_rows(data, sample, estimator.paddable)
    )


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
    return run(refit, "medium fit", estimator, data, sampling, multipliers, normals, part)
