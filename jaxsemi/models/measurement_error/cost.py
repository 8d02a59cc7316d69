"""How long a fit will take, from its sizes alone.

The rates are CPU seconds of one core, fitted to formulas with 600 to 300,000 rows. Most predictions are within a
factor of two.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxsemi.fitting.padding import padded_size
from jaxsemi.fitting.solving import MANY_ROWS, may_run_directly
from jaxsemi.fitting.waiting import SHOWN_AFTER
from jaxsemi.integral.planning import INTERPOLATION_POINTS
from jaxsemi.models.measurement_error.error_law import ErrorLaw
from jaxsemi.models.measurement_error.estimators import MeasurementError, MeasurementErrorData

COMPILING = 12.0
"""Seconds to trace and compile a fit on a grid."""
_MOST_DIRECT = 2.0
"""Seconds. A fit that runs for longer is compiled, as `running.planner.MOST_WORK` says."""

# Seconds for each parameter, over all the steps of a search and the passes for the standard errors.
_PER_KERNEL_ENTRY = 0.9e-6
"""A solve has an entry for each pair of a node for X and one for W."""
_PER_PRODUCT = 0.6e-9
"""Its matrix takes a product for each of those entries and each node for X."""
_PER_ROW_AND_NODE = 0.5e-6
_PER_ROW_AND_TERM = 0.1e-6
"""Without a grid."""
_OPTIMISED = 0.7
"""The share of that time which a fit to `MANY_ROWS` takes, since the compiler then works harder."""
_PARAMETERS_BY_INDEX = 3
"""A solve along indices has a column for each index and each slope of X, however many parameters the mean has."""
_RELATIVE_SOLVE = {"tm-hom": 16, "tm-het": 16}
"""These also integrate over 64 values of Y, at about a quarter of the cost for each."""


class Cost(NamedTuple):
    """The seconds for which a fit is `running`, on so many `rows`, once it has a program."""

    running: float
    rows: int

    @property
    def is_compiled(self) -> bool:
        return self.running > _MOST_DIRECT or not may_run_directly(self.rows)

    @property
    def total(self) -> float:
        return self.running + COMPILING * self.is_compiled

    @property
    def announced(self) -> float:
        """An earlier fit may have left the program, so a short run is not announced for its compilation alone."""
        return self.total if self.running > SHOWN_AFTER else self.running


def without_grid(rows: int, parameters: int) -> Cost:
    return Cost(_PER_ROW_AND_TERM * rows * parameters**2, rows)


def on_grid(estimator: MeasurementError, data: MeasurementErrorData, index_points: tuple[int, ...]) -> Cost:
    """`index_points` is what the estimator's method of that name gives, if it solves along indices."""
    observed, covariates, replicates = np.shape(data.w)
    rows = padded_size(observed)
    parameters = sum(map(np.size, jax.tree.leaves(estimator.init))) + covariates * estimator.estimate_error_sd
    if estimator.method == "naive" or estimator.has_no_error:
        return without_grid(rows, parameters)

    law = ErrorLaw("laplace" if estimator.error == "laplace" else "normal", replicates if data.error_sd is None else 1)
    x_nodes = estimator.nodes**covariates
    entries = x_nodes * law.points(estimator.nodes, covariates) ** covariates
    columns = min(parameters, _PARAMETERS_BY_INDEX) if estimator.by_index else parameters
    one_solve = columns * entries * (_PER_KERNEL_ENTRY + _PER_PRODUCT * x_nodes)
    solving = _solves(estimator, data, index_points, rows) * one_solve * _RELATIVE_SOLVE.get(estimator.method, 1)
    summing = _PER_ROW_AND_NODE * rows * x_nodes * parameters
    return Cost((solving + summing) * (_OPTIMISED if rows >= MANY_ROWS else 1), rows)


def _solves(estimator: MeasurementError, data: MeasurementErrorData, index_points: tuple[int, ...], rows: int) -> int:
    """Of the integral equation, at each step of the search."""
    if estimator.levels is None:
        return rows
    along_column = 1 if estimator.interpolate is None else INTERPOLATION_POINTS
    along_indices = math.prod(estimator.by_index * points or 1 for points in index_points)
    along_sd = 1 if data.error_sd is None else estimator.sd_points or 1
    return estimator.levels * along_column * along_indices * along_sd


def advice(estimator: MeasurementError) -> str:
    """What to change in a fit on a grid that would take too long."""
    steps = [f"fewer nodes than {estimator.nodes}", "fewer rows"]
    if estimator.levels != 1 or estimator.interpolate is not None or estimator.by_index:
        steps.insert(0, "fewer error-free columns and interactions, or group them into a few levels")
    return (
        f"Use {'; or '.join(steps)}. For a formula that is linear in the mismeasured covariates, "
        'method="conditional-score" needs no grid.'
    )
