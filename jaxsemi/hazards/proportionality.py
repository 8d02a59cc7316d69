"""Score tests of proportional hazards, term by term."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from jaxsemi.errors import FitError, warn
from jaxsemi.fitting.failures import raise_on_failure
from jaxsemi.hazards.fitted_hazard import HazardModel
from jaxsemi.hazards.time_trend import TrendScore
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest, wald

# If less than this share of a trend's information is left once the coefficients are fitted, it is rounding error.
_LEAST_INFORMATION_LEFT = 1e-9
_LEAST_SCALE = 1e-150  # keeps a trend with no information from dividing by 0; its square is still a float
_USUAL_LEVEL = 0.05  # a test that could never reject at this level is refused


class _TrendScores(NamedTuple):
    """The score for a trend in each coefficient, and all that its tests need."""

    score: Float[np.ndarray, " p"]
    cov: Float[np.ndarray, "p p"]
    information_left: Float[np.ndarray, "p p"]
    """The trends' information once the coefficients are fitted, on a scale where it was 1 before."""
    units: int | None
    """How many independent rows or clusters make up `cov`, if that is the sandwich."""

    def test(self, columns: Int[np.ndarray, " k"]) -> HypothesisTest:
        """Test that these coefficients have no trend, or raise a `FitError` that says why there is no test."""
        block = np.ix_(columns, columns)
        if np.abs(np.linalg.eigvalsh(self.information_left[block])).min() < _LEAST_INFORMATION_LEFT:
            raise FitError(
                "The data cannot tell a trend from the fitted coefficients, as when varying has that trend already, or "
                "a term varies within the risk sets at only one value of the transformed time."
            )
        # A statistic with the sandwich variance can hardly exceed the number of units.
        if self.units is not None and self.units <= special.chdtri(len(columns), _USUAL_LEVEL):
            raise FitError(f"With {self.units} independent rows or clusters, a test on {len(columns)} df has no power.")
        return wald(self.score[columns], self.cov[block], None, "Too few rows or clusters bear on it.")


def _trend_scores(fit: Fit, model: HazardModel, g: Float[np.ndarray, " n"], robust: bool) -> _TrendScores:
    # A score's variance is taken about 0, which shortens the tails as t limits would. So of the small-sample rules,
    # only the correction for leverage has any effect here.
    small_sample = fit.problem.small_sample if robust else False
    problem = dataclasses.replace(
        fit.problem, estimator=TrendScore(model), data=(fit.problem.data, g), small_sample=small_sample
    )
    solution = problem.solve(joint=robust)
    raise_on_failure(solution, fit.params.index, problem.advice)
    information = np.asarray(solution.diagnostics["information"])
    scale = np.sqrt(np.abs(np.diag(solution.diagnostics["unadjusted_information"]))) + _LEAST_SCALE
    return _TrendScores(
        score=np.asarray(solution.estimate),
        cov=np.asarray(solution.cov) if robust else information,
        information_left=information / np.outer(scale, scale),
        units=problem.sample.independent_units if robust else None,
    )


def trend_tests(fit: Fit, model: HazardModel, g: Float[np.ndarray, " n"], *, robust: bool) -> pd.DataFrame:
    """A test that each term's coefficients do not drift with `g`, and one of all the terms together."""
    scores = _trend_scores(fit, model, g, robust)
    names = fit.params.index
    terms = [*fit.terms.items(), ("GLOBAL", names)]
    tests = []
    for term, coefficients in terms:
        try:
            tests.append(scores.test(names.get_indexer(coefficients)))
        except FitError as refusal:
            warn(f"No test of proportional hazards for {term!r}. {refusal}")
            tests.append(HypothesisTest(np.nan, len(coefficients), np.nan))
    return pd.DataFrame(tests, pd.Index([term for term, _ in terms], name="term"), HypothesisTest._fields)
