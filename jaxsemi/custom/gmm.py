"""GMM from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Label, Params
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.user_data import OwnMissing, refuse_collinear_terms
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.gmm import GMM, Method
from jaxsemi.errors import DataError, listing
from jaxsemi.fitting.failures import NEWTON_ALONE, advice_to_centre, with_advice_to_centre
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.tracing.transformations import eager

_TITLES = {"two-step": "two-step", "iterated": "iterated", "cue": "continuously updated"}


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    """A `Fit` with `j_test`, Hansen's test that all the moments hold. It has 0 df without a spare moment."""

    j_test: HypothesisTest


@eager("jaxsemi.GMM")
def gmm(
    moments: Function,
    data: Frame,
    init: Params,
    *,
    method: Method = "two-step",
    first_weight: Any = None,
    weights: ColumnOrValues = None,
    freq_weights: ColumnOrValues = None,
    cluster: ColumnOrValues = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
) -> GMMFit:
    """The generalised method of moments, for at least as many equations as parameters.

    Args:
        moments: `g(theta, row) -> vector`, or a `coupled` equation.
        method: "two-step", "iterated" or "cue" (continuously updated).
        first_weight: the first step's weight matrix. The default gives two-stage least squares for linear
            instrumental moments whose first parameter is the intercept.

    The other arguments are those of `m_estimate`. Clusters enter the weight matrix too.
    """

    def build(equation: Equation, start: Any, smooth: bool = False, fallback: bool = False, **_: bool) -> GMM:
        weight = None if first_weight is None else np.array(first_weight, float)
        return GMM(equation, start, method, weight, smooth=smooth, fallback=fallback)

    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    own = OwnEquation.read(as_equation(moments), data, init, sampling, terms, names)
    own.table.sample.require_more_than(len(own.names))
    problem, solution, notes = own.solve(build, small_sample)
    problem = dataclasses.replace(problem, advice={**NEWTON_ALONE, **problem.advice})
    covariance = np.asarray(solution.diagnostics["moment_cov"])
    own.table.sample.require_more_than(len(covariance), "moment")
    if not solution.converged:
        refuse_collinear_terms(own.terms)
        problem = dataclasses.replace(problem, advice=with_advice_to_centre(problem.advice, own.terms))
    if not solution.converged and np.isfinite(covariance).all():
        _refuse_redundant(covariance, advice_to_centre(own.terms))
    test = HypothesisTest.chi_square(float(solution.diagnostics["j_statistic"]), len(covariance) - len(own.names))
    notes += [f"J = {test.statistic:.4g} on {test.df} df, p = {test.pvalue:.3g}"] if test.df else []
    title = _TITLES["iterated" if cast(GMM, problem.estimator).smooth else method]
    return own_fit(problem, f"GMM, {title}", solution, own.labels, own.terms, GMMFit, j_test=test, notes=notes)


def _refuse_redundant(covariance: np.ndarray, centre: str) -> None:
    if (constant := np.flatnonzero(np.diag(covariance) == 0)).size:
        raise DataError(f"Moment {constant[0]} (counting from 0) is 0 in every row, so it is redundant. Remove it.")
    if dependence := first_dependence(covariance):
        raise DataError(
            f"Moment {dependence[0]} (counting from 0) is redundant: it is a linear combination of moment(s) "
            f"{listing(dependence[1])}. {centre.rstrip() or 'Remove one of them.'}"
        )
