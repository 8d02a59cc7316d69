"""A user's own estimating equation, from a frame to a `Fit`."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsemi.eager.augmentation import baseline_terms, fit_augmented
from jaxsemi.eager.failures import raise_on_failure
from jaxsemi.eager.problem import Problem
from jaxsemi.engine.equation import Equation, RowSum, Stack
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.frames.formulas import as_formula, variables
from jaxsemi.frames.source import Source
from jaxsemi.frames.table import Missing, Table
from jaxsemi.frames.user_data import columns_read, is_flat, leaves_as_columns, read_columns
from jaxsemi.results.fit import Fit
from jaxsemi_kernels import Status


def m_estimate(
    equation: Callable[..., Any],
    data: Any,
    init: Any,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: bool = False,
    nuisance: Sequence[str] = (),
    solve: bool = True,
    augment: str | Sequence[str] | None = None,
    arm: str | None = None,
    allocation: float | None = None,
) -> Fit:
    """Solve an estimating equation and give its sandwich covariance.

    Args:
        equation: `psi(theta, row) -> vector`, or the result of `coupled` or `stack`.
        data: a data frame, or a pytree of arrays with a common first axis. `row["x"]` reads a column.
        init: starting values: an array, or a dict that names the parameters. `theta` has the same form.
        weights: sampling weights, as a column name or an array.
        freq_weights: how many identical rows each row stands for.
        cluster: rows that share a label may be correlated.
        missing: "raise" at an empty cell in a column that is used, or "drop" its row.
        small_sample: scale the covariance (HC1, or CR1 with clusters) and use t intervals.
        nuisance: keys of `init` to report under `Fit.nuisance` instead of `params`.
        solve: say False for the covariance at `init` itself, an estimate found elsewhere.
        augment: in a randomised trial: baseline columns, or a formula in them, with which to augment the equation.
        arm: for `augment`, the column that is 1 in one arm and 0 in the other.
        allocation: the known chance of arm 1. The default is estimated.
    """
    if (augment is None) != (arm is None) or (augment is not None and (nuisance or not solve)):
        raise ValueError("augment and arm go together, and without nuisance or solve=False.")
    with jax.enable_x64(True):
        estimator = MEstimator(equation, as_start(init), nuisance, solve)
        theta = estimator.layout.unflatten(estimator.start)
        sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
        table, arrays = read_equation_data(estimator.equation, theta, data, sampling, [arm] if arm else [], augment)
    names = estimator.layout.names
    table.sample.require_more_than(len(names))
    problem = Problem(estimator, arrays, table.sample, small_sample)
    _, baseline = baseline_terms(table, augment, allocation, [str(arm)])
    if baseline is not None:
        return fit_augmented(problem, "M-estimation", names, table.binary(arm, "one arm"), baseline, allocation)
    solution = problem.solve()
    if solution.status == Status.NOT_FINITE:
        raise_on_failure(
            solution, names, {Status.NOT_FINITE: locate_not_finite(estimator.equation, theta, arrays, table)}
        )
    raise_on_failure(solution, names, {})

    method = "M-estimation" + (", coupled rows" if estimator.equation.couples_rows else "")
    fit: Fit = problem.fit(method, solution.names, solution, parameters=len(names))
    for block in estimator.nuisance:
        part = solution.nuisance[block]
        labels = [name.replace("theta", block, 1) if part.layout.labels == ("theta",) else name for name in part.names]
        fit.nuisance[block] = problem.fit(f"{method}: nuisance block {block}", labels, part, parameters=len(names))
    if solve:
        fit.diagnostics["steps"] = int(solution.diagnostics["steps"])
    else:
        _describe_supplied(fit, pd.Series(solution.diagnostics["step_to_root"], index=names))
    if estimator.equation.couples_rows and not fit.se.any():
        raise FitError(
            "The estimate does not depend on the case weights, so it has no standard error. A coupled equation must "
            "weight every sum over rows by its `weights` argument."
        )
    return fit


def as_start(init: Any) -> Any:
    """Starting values, refused unless they are finite numbers."""
    init = init.to_dict() if isinstance(init, pd.Series) else init
    leaves = jax.tree.leaves(init)
    if not leaves or not all(np.asarray(leaf).dtype.kind in "biuf" and np.isfinite(leaf).all() for leaf in leaves):
        raise DataError(f"init must hold finite numbers, one for each parameter, not {init!r}.")
    return init


def _uses(equation: Equation, theta: Any, rows: int) -> list[tuple[Callable[[Any], Any], bool]]:
    if isinstance(equation, Stack):
        return [use for part in equation.equations for use in _uses(part, theta, rows)]
    if isinstance(equation, RowSum):
        return [(lambda row: equation.psi(theta, row), False)]
    return [(lambda columns: equation(theta, columns, jnp.ones(rows)), True)]


def read_equation_data(
    equation: Equation, theta: Any, data: Any, sampling: dict[str, Any], also: Sequence[str] = (), terms: Any = None
) -> tuple[Table, Any]:
    """The checked rows, and the arrays that the equation reads in the structure that it expects.

    The rows must also be complete in the columns `also`, and in those of `terms`.
    """
    if not is_flat(data):
        if also:
            raise DataError("augment needs a data frame, or a dict of columns.")
        columns, rebuild = leaves_as_columns(data)
        table = Table(columns, columns, **sampling)
        return table, rebuild(read_columns(table, list(columns)))
    names = columns_read(data, _uses(equation, theta, len(Source(data).index)))
    if not names:
        raise DataError("The equation reads no column of the data.")
    table = Table(data, [*names, *also], **sampling)
    table = table.complete_in(variables(as_formula(terms, table) or None, table))
    return table, OrderedDict(zip(names, read_columns(table, names), strict=True))


def locate_not_finite(equation: Equation, theta: Any, arrays: Any, table: Table) -> str:
    """Say which equations, and which rows, are not finite at the starting values."""
    with jax.enable_x64(True):
        arrays, weights = jax.tree.map(jnp.asarray, (arrays, table.sample.case_weights))
        positions = np.flatnonzero(~np.isfinite(equation(theta, arrays, weights)))
        if not len(positions):
            return "Their values are finite at init, so look for a derivative that is not, such as a root or norm at 0."
        where = ""
        if isinstance(equation, RowSum):
            rows = ~np.isfinite(equation.terms(theta, arrays)).all(axis=1)
            where = ", for every row" if rows.all() else f", for rows {listing(table.index[rows], 5)}"
    return (
        f"At init that holds for equation(s) {listing(positions)}, counting from 0{where}. Try other starting values."
    )


def _describe_supplied(fit: Fit, step_to_root: pd.Series) -> None:
    distance = float((step_to_root[fit.params.index].abs() / fit.se).max())
    fit.method += ", at a supplied estimate"
    fit.diagnostics["distance_to_root"] = distance
    if distance > 0.1:
        warn(f"The supplied estimate is about {distance:.2g} standard errors from a root of the equations.")
