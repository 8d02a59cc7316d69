"""GMM from a data frame."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsemi.eager.m_estimate import as_start, locate_not_finite, read_equation_data
from jaxsemi.eager.problem import Problem
from jaxsemi.engine.equation import as_equation
from jaxsemi.engine.gmm import GMM, Method
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.frames.table import Missing
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi_kernels import Status

_TITLES = {"two-step": "two-step", "iterated": "iterated", "cue": "continuously updated"}


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    """A `Fit` with `j_test`, Hansen's test that all the moments hold. It has 0 df without a spare moment."""

    j_test: HypothesisTest


def gmm(
    moments: Callable[..., Any],
    data: Any,
    init: Any,
    *,
    method: Method = "two-step",
    first_weight: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    cluster: Any = None,
    missing: Missing = "raise",
    small_sample: bool = False,
) -> GMMFit:
    """The generalised method of moments, for at least as many equations as parameters.

    Args:
        moments: `g(theta, row) -> vector`, or a `coupled` equation.
        method: "two-step", "iterated" or "cue" (continuously updated).
        first_weight: the first step's weight matrix. The default gives two-stage least squares for linear
            instrumental moments whose first parameter is the intercept.

    The other arguments are those of `m_estimate`. Clusters enter the weight matrix too.
    """
    with jax.enable_x64(True):
        layout = Layout.of(init := as_start(init))
        theta = layout.unflatten(np.array(flatten(init)))
        estimator = GMM(
            as_equation(moments), theta, method, None if first_weight is None else np.array(first_weight, float)
        )
        sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
        table, arrays = read_equation_data(estimator.moments, jax.tree.map(jax.numpy.asarray, theta), data, sampling)
    table.sample.require_more_than(len(layout.names))
    problem = Problem(estimator, arrays, table.sample, small_sample)
    solution = problem.solve()
    covariance = np.asarray(solution.diagnostics["moment_cov"])
    table.sample.require_more_than(len(covariance), "moment")
    if not solution.converged and np.isfinite(covariance).all():
        _refuse_redundant(covariance)
    if solution.status == Status.NOT_FINITE:
        where = locate_not_finite(estimator.moments, theta, arrays, table)
        problem = dataclasses.replace(problem, advice={Status.NOT_FINITE: where})
    test = HypothesisTest.chi_square(float(solution.diagnostics["j_statistic"]), len(covariance) - len(layout.names))
    notes = [f"J = {test.statistic:.4g} on {test.df} df, p = {test.pvalue:.3g}"] if test.df else []
    return problem.fit(f"GMM, {_TITLES[method]}", layout.names, solution, GMMFit, j_test=test, notes=notes)


def _refuse_redundant(covariance: np.ndarray) -> None:
    if (constant := np.flatnonzero(np.diag(covariance) == 0)).size:
        raise DataError(f"Moment {constant[0]} (counting from 0) is 0 in every row, so it is redundant. Remove it.")
    if dependence := first_dependence(covariance):
        raise DataError(
            f"Moment {dependence[0]} (counting from 0) is redundant: it is a linear combination of moment(s) "
            f"{listing(dependence[1])}. Remove one of them."
        )
