"""A user's own estimating equation, from a frame to a `Fit`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxsemi.aliases import ColumnOrValues, Data, Frame, Function, Label, Params
from jaxsemi.custom.attempts import Attempts, Fallback, Solved
from jaxsemi.custom.cluster_effects import without_cluster_effects
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.custom.own_fit import by_term, own_fit
from jaxsemi.custom.user_data import OwnMissing, refuse_collinear_terms
from jaxsemi.engine.equation import Coupled, Equation, RowSum, as_equation
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import FitError, warn
from jaxsemi.fitting.augmentation import baseline_terms, fit_augmented
from jaxsemi.fitting.failures import raise_on_failure, with_advice_to_centre
from jaxsemi.fitting.problem import F
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Fit
from jaxsemi.survey import Cluster
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import eager

_NEAR_A_ROOT = 0.1
"""In standard errors. A supplied estimate within this of a root is off by a negligible part of its own noise."""


@former_names(df="data")
@eager("jaxsemi.solve")
def m_estimate(
    equation: Function,
    data: Frame,
    init: Params,
    *,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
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
    also = [arm] if arm else []
    own = OwnEquation.read(as_equation(equation), data, init, sampling, terms, names, also, augment)
    _, baseline = baseline_terms(own.table, augment, allocation, [str(arm)])
    arms = None if baseline is None else own.table.binary(arm, "one arm")
    attempts = Attempts(own, partial(MEstimator, nuisance=nuisance, solve=solve, fallback=False), small_sample)
    solved = attempts.solve(fallback="on failure" if solve else "never")
    if baseline is None or arms is None:
        return report(own, solved, "M-estimation")

    fit: Fit = fit_augmented(solved.problem, "M-estimation", own.names, arms, baseline, allocation)
    fit.notes += solved.notes
    for each in (fit, fit.nuisance["unadjusted"]):
        each.terms = by_term(each, own.labels, own.terms, prefixed=len(own.terms) > 1)
    return fit


def fit_m_estimator(
    estimator: MEstimator,
    data: Frame,
    *,
    small_sample: SmallSample,
    terms: Mapping[str, str] | None,
    names: Sequence[Label] | None,
    **sampling: Any,
) -> Fit:
    """`m_estimate`, under the settings of a pure estimator."""
    with own_arithmetic():
        init = estimator.named(estimator.start)
    own = OwnEquation.read(estimator.equation, data, init, sampling, terms, names)
    build = partial(MEstimator, nuisance=estimator.nuisance, solve=estimator.solve, fallback=False)
    fallback: Fallback = "on failure" if estimator.fallback and estimator.solve else "never"
    solved = Attempts(own, build, small_sample).solve(smooth=estimator.smooth, fallback=fallback)
    if estimator.solve and not estimator.fallback:
        solved = solved.suggesting_fallback()
    return report(own, solved, "M-estimation")


@former_names(df="data")
@eager("jaxsemi.MEstimator(jax.grad(loss), init, minimum=True)")
def minimize(
    loss: Function,
    data: Frame,
    init: Params,
    *,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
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
    build = partial(MEstimator, nuisance=nuisance, fallback=False, minimum=True)
    solved = Attempts(own, build, small_sample).solve()
    fit: Fit = report(own, solved, "Minimum of a loss")
    with own_arithmetic():
        theta = Layout.of(own.init).unflatten(solved.solution.diagnostics["last"])
        traced = total.traced(theta, own.arrays)
    value = run_on_rows(_summed_loss, fit.n, "small fit", traced, theta, *solved.problem.padded())
    if not np.isfinite(value):
        raise FitError("The slope of the loss is 0 only where the loss is not finite. Try other starting values.")
    fit.diagnostics["loss"] = float(value)
    return fit


def _summed_loss(loss: Equation, theta: Params, data: Data, sampling: Sampling) -> Float[Array, ""]:
    return loss(theta, data, sampling.case_weights)[0]


def _gradient(loss: Equation, forward: bool) -> Equation:
    """The equation that sets the loss's gradient to 0. Reverse mode is faster, but lets a masked NaN through."""
    if not isinstance(loss, RowSum | Coupled):
        raise TypeError("minimize takes one loss, plain or coupled. For a stack of equations, use m_estimate.")
    function = loss.psi if isinstance(loss, RowSum) else loss.function

    def number(theta: Params, *data: Data) -> Float[Array, ""]:
        value = flatten(function(theta, *data))
        if value.size != 1:
            raise ValueError(f"The loss must be one number, not {value.size}. For equations, use m_estimate.")
        return value[0]

    gradient = jax.jacfwd(number) if forward else jax.grad(number)
    return type(loss)(gradient)


def report(
    own: OwnEquation,
    solved: Solved,
    method: str,
    kind: type[F] = Fit,  # type: ignore[assignment]
    **fields: Any,
) -> F:
    """The `Fit`, or the error that a failure calls for. `fields` are those that a subclass `kind` adds."""
    if not solved.solution.converged:
        refuse_collinear_terms(own.terms)
        raise_on_failure(solved.solution, own.names, with_advice_to_centre(solved.problem.advice, own.terms))
    solution, cluster_notes = without_cluster_effects(own, solved.solution)
    title = f"{method}, coupled rows" if own.given.couples_rows else method
    notes = solved.notes + cluster_notes
    fit = own_fit(solved.problem, title, solution, own.labels, own.terms, kind, notes=notes, **fields)
    if "step_to_root" in solution.diagnostics:
        _describe_supplied(fit, pd.Series(solution.diagnostics["step_to_root"], index=own.names))
    else:
        fit.diagnostics["steps"] = int(solution.diagnostics["steps"])
    return fit


def _describe_supplied(fit: Fit, step_to_root: pd.Series) -> None:
    """Mark a fit whose estimate was found elsewhere, and warn if that is no root."""
    distance = float((step_to_root[fit.params.index].abs() / fit.se).max())
    fit.method += ", at a supplied estimate"
    fit.diagnostics["distance_to_root"] = distance
    if distance > _NEAR_A_ROOT:
        warn(f"The supplied estimate is about {distance:.2g} standard errors from a root of the equations.")
