"""A user's own estimating equation, from a frame to a `Fit`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Data, Frame, Function, Label, Params
from jaxsemi.custom.cluster_effects import without_cluster_effects
from jaxsemi.custom.own_equation import OwnEquation, Solved
from jaxsemi.custom.own_fit import by_term, own_fit
from jaxsemi.custom.user_data import OwnMissing, refuse_collinear_terms
from jaxsemi.engine.equation import Coupled, Equation, RowSum, as_equation
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import FitError, warn
from jaxsemi.fitting.augmentation import baseline_terms, fit_augmented
from jaxsemi.fitting.failures import raise_on_failure, with_advice_to_centre
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Fit
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager


@eager("jaxsemi.solve")
def m_estimate(
    equation: Function,
    data: Frame,
    init: Params,
    *,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    nuisance: Sequence[str] = (),
    solve: bool = True,
    augment: str | Sequence[str] | None = None,
    arm: str | None = None,
    allocation: float | None = None,
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
) -> Fit:
    """Solve an estimating equation and give its sandwich covariance.

    Args:
        equation: `psi(theta, row) -> vector`, or the result of `coupled` or `stack`.
        data: a data frame, or a pytree of arrays with a common first axis. `row["x"]` reads a column.
        init: starting values: an array, or a dict that names the parameters. `theta` has the same form.
        weights: sampling weights, as a column name or an array.
        freq_weights: how many identical rows each row stands for.
        cluster: rows that share a label may be correlated.
        missing: "raise" at an empty cell in a column that is used, "drop" its row, or "keep" it as NaN.
        small_sample: "leverage" corrects each row's or cluster's influence for its leverage, and gives each parameter
            degrees of freedom. True only scales the covariance (HC1, or CR1 with clusters) and uses t intervals.
        nuisance: keys of `init` to report under `Fit.nuisance` instead of `params`.
        solve: say False for the covariance at `init` itself, an estimate found elsewhere.
        augment: in a randomised trial: baseline columns, or a formula in them, with which to augment the equation.
        arm: for `augment`, the column that is 1 in one arm and 0 in the other.
        allocation: the known chance of arm 1. The default is estimated.
        terms: formulas by key. `row[key]` is that formula's row, and one number in `init[key]` starts a coefficient
            for each of its columns. A formula without coefficients may be constant or collinear.
        names: a name for each parameter, in the order of `init`.
    """
    if (augment is None) != (arm is None) or (augment is not None and (nuisance or not solve)):
        raise ValueError("augment and arm go together, and without nuisance or solve=False.")
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    own = OwnEquation.read(as_equation(equation), data, init, sampling, terms, names, [arm] if arm else [], augment)
    _, baseline = baseline_terms(own.table, augment, allocation, [str(arm)])
    arms = None if baseline is None else own.table.binary(arm, "one arm")
    solved = own.solve(partial(MEstimator, nuisance=nuisance, solve=solve, fallback=False), small_sample, solve)
    if baseline is None or arms is None:
        return _report(own, solved, "M-estimation")
    fit: Fit = fit_augmented(solved.problem, "M-estimation", own.names, arms, baseline, allocation)
    fit.notes += solved.notes
    for each in (fit, fit.nuisance["unadjusted"]):
        each.terms = by_term(each, own.labels, own.terms, prefixed=len(own.terms) > 1)
    return fit


@eager("jaxsemi.MEstimator(jax.grad(loss), init, minimum=True)")
def minimize(
    loss: Function,
    data: Frame,
    init: Params,
    *,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    nuisance: Sequence[str] = (),
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
) -> Fit:
    """Minimise a summed loss, such as a negative log-likelihood, and give the sandwich covariance.

    Only a local minimum is an answer. `diagnostics["loss"]` is the weighted sum there.

    Args:
        loss: `loss(theta, row) -> number`, or a `coupled` function that returns the whole sum.

    The other arguments are those of `m_estimate`.
    """
    total = as_equation(loss)
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    own = OwnEquation.read(_gradient(total, forward=missing == "keep"), data, init, sampling, terms, names)
    solved = own.solve(partial(MEstimator, nuisance=nuisance, fallback=False, minimum=True), small_sample)
    fit = _report(own, solved, "Minimum of a loss")
    with own_arithmetic():
        theta = Layout.of(own.init).unflatten(solved.solution.diagnostics["last"])
        traced = total.traced(theta, own.arrays)
    value = run_on_rows(_value, fit.n, "small fit", traced, theta, *solved.problem.padded())
    if not np.isfinite(value):
        raise FitError("The slope of the loss is 0 only where the loss is not finite. Try other starting values.")
    fit.diagnostics["loss"] = float(value)
    return fit


def _value(loss: Equation, theta: Params, data: Data, sampling: Sampling) -> jax.Array:
    return loss(theta, data, sampling.case_weights)[0]


def _gradient(loss: Equation, forward: bool) -> Equation:
    """A reverse derivative is faster, but lets a masked NaN through."""
    if not isinstance(loss, RowSum | Coupled):
        raise TypeError("minimize takes one loss, plain or coupled. For a stack of equations, use m_estimate.")
    function = loss.psi if isinstance(loss, RowSum) else loss.function

    def number(theta: Params, *data: Any) -> jax.Array:
        if (value := flatten(function(theta, *data))).size != 1:
            raise ValueError(f"The loss must be one number, not {value.size}. For equations, use m_estimate.")
        return value[0]

    return type(loss)((jax.jacfwd if forward else jax.grad)(number))


def _report(own: OwnEquation, solved: Solved, method: str) -> Fit:
    problem, solution, notes = solved
    if not solution.converged:
        refuse_collinear_terms(own.terms)
        raise_on_failure(solution, own.names, with_advice_to_centre(problem.advice, own.terms))
    solution, withheld = without_cluster_effects(own, solution)
    notes = notes + withheld
    method += ", coupled rows" if own.given.couples_rows else ""
    fit: Fit = own_fit(problem, method, solution, own.labels, own.terms, notes=notes)
    if "step_to_root" in solution.diagnostics:
        _describe_supplied(fit, pd.Series(solution.diagnostics["step_to_root"], index=own.names))
    else:
        fit.diagnostics["steps"] = int(solution.diagnostics["steps"])
    return fit


def _describe_supplied(fit: Fit, step_to_root: pd.Series) -> None:
    distance = float((step_to_root[fit.params.index].abs() / fit.se).max())
    fit.method += ", at a supplied estimate"
    fit.diagnostics["distance_to_root"] = distance
    if distance > 0.1:
        warn(f"The supplied estimate is about {distance:.2g} standard errors from a root of the equations.")
