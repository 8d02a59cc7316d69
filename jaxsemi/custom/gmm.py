"""GMM from a data frame."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Label, Params
from jaxsemi.custom.attempts import Attempts, Fallback, Solved
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.custom.own_fit import own_fit
from jaxsemi.custom.user_data import OwnMissing, refuse_collinear_terms
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.gmm import GMM, Method
from jaxsemi.errors import DataError, listing
from jaxsemi.fitting.failures import NEWTON_ALONE, advice_to_centre, with_advice_to_centre
from jaxsemi.frames.collinearity import first_dependence
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.table import SmallSample
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager

_TITLES = {"two-step": "two-step", "iterated": "iterated", "cue": "continuously updated"}
_WHEN_TO_FALL_BACK: dict[bool | None, Fallback] = {True: "at once", None: "on failure", False: "never"}


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    """A `Fit` with `j_test`, Hansen's test that all the moments hold. It has 0 df without a spare moment."""

    j_test: HypothesisTest


@former_names(df="data")
@eager("jaxsemi.GMM")
def gmm(
    moments: Function,
    data: Frame,
    init: Params,
    *,
    method: Method = "two-step",
    first_weight: ArrayLike | None = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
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
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    own = OwnEquation.read(as_equation(moments), data, init, sampling, terms, names)
    solved = _attempts(own, method, first_weight, small_sample).solve()
    return _report(own, solved, method)


def fit_gmm(
    estimator: GMM,
    data: Frame,
    *,
    small_sample: SmallSample,
    terms: Mapping[str, str] | None,
    names: Sequence[Label] | None,
    **sampling: Any,
) -> GMMFit:
    """`gmm`, under the settings of a pure estimator."""
    own = OwnEquation.read(estimator.moments, data, estimator.init, sampling, terms, names)
    attempts = _attempts(own, estimator.method, estimator.first_weight, small_sample)
    solved = attempts.solve(smooth=estimator.smooth, fallback=_WHEN_TO_FALL_BACK[estimator.fallback])
    if estimator.fallback is False:
        solved = solved.suggesting_fallback()
    return _report(own, solved, estimator.method)


def _attempts(own: OwnEquation, method: Method, first_weight: ArrayLike | None, small_sample: SmallSample) -> Attempts:
    own.table.sample.require_more_than(len(own.names))
    weight = None if first_weight is None else np.array(first_weight, float)

    def build(
        equation: Equation, init: Params, smooth: bool = False, fallback: bool = False, solve: bool = True
    ) -> GMM:
        return GMM(equation, init, method, weight, smooth=smooth, fallback=fallback)  # GMM always solves

    return Attempts(own, build, small_sample)


def _report(own: OwnEquation, solved: Solved, method: Method) -> GMMFit:
    """The `Fit` with its J test, or the error that a failure calls for."""
    solution = solved.solution
    moment_cov = np.asarray(solution.diagnostics["moment_cov"])
    own.table.sample.require_more_than(len(moment_cov), "moment")
    advice = {**NEWTON_ALONE, **solved.problem.advice}
    if not solution.converged:
        refuse_collinear_terms(own.terms)
        advice = with_advice_to_centre(advice, own.terms)
        if np.isfinite(moment_cov).all():
            _refuse_redundant(moment_cov, advice_to_centre(own.terms))
    problem = dataclasses.replace(solved.problem, advice=advice)

    spare_moments = len(moment_cov) - len(own.names)
    test = HypothesisTest.chi_square(float(solution.diagnostics["j_statistic"]), spare_moments)
    notes = list(solved.notes)
    if test.df:
        notes.append(f"J = {test.statistic:.4g} on {test.df} df, p = {test.pvalue:.3g}")
    title = _TITLES["iterated" if solved.smoothed else method]
    return own_fit(problem, f"GMM, {title}", solution, own.labels, own.terms, GMMFit, j_test=test, notes=notes)


def _refuse_redundant(moment_cov: Float[np.ndarray, "q q"], centring_advice: str) -> None:
    always_zero = np.flatnonzero(np.diag(moment_cov) == 0)
    if always_zero.size:
        raise DataError(f"Moment {always_zero[0]} (counting from 0) is 0 in every row, so it is redundant. Remove it.")
    dependence = first_dependence(moment_cov)
    if dependence:
        redundant, others = dependence
        raise DataError(
            f"Moment {redundant} (counting from 0) is redundant: it is a linear combination of moment(s) "
            f"{listing(others)}. {centring_advice.rstrip() or 'Remove one of them.'}"
        )
