"""Score tests of proportional hazards, term by term."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.errors import FitError, warn
from jaxsemi.fitting.failures import raise_on_failure
from jaxsemi.hazards.time_trend import TrendScore
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest, wald

_FLAT = 1e-9  # the share of a trend's information that is left once the coefficients are fitted


def trend_tests(fit: Fit, g: Float[np.ndarray, " n"], robust: bool) -> pd.DataFrame:
    """A test that each term's coefficients do not drift with `g`, and one of all the terms together."""
    # A score's influence values are not centred, which does for it what t limits do. So only leverage is kept.
    small_sample = fit.problem.small_sample if robust else False
    problem = dataclasses.replace(
        fit.problem, estimator=TrendScore(fit.problem.estimator), data=(fit.problem.data, g), small_sample=small_sample
    )
    solution = problem.solve(joint=robust)
    names = fit.params.index
    raise_on_failure(solution, names, problem.advice)
    score, information = np.asarray(solution.estimate), np.asarray(solution.diagnostics["information"])
    cov = np.asarray(solution.cov) if robust else information
    scale = np.sqrt(np.abs(np.diag(solution.diagnostics["unadjusted_information"]))) + 1e-150

    def test(columns: np.ndarray) -> HypothesisTest:
        block, units = np.ix_(columns, columns), problem.sample.independent_units
        if np.abs(np.linalg.eigvalsh((information / np.outer(scale, scale))[block])).min() < _FLAT:
            raise FitError(
                "The data cannot tell a trend from the fitted coefficients, as when varying has that trend already, or "
                "a term varies within the risk sets at only one value of the transformed time."
            )
        if robust and units <= special.chdtri(len(columns), 0.05):  # the statistic can hardly exceed their number
            raise FitError(f"With {units} independent rows or clusters, a test on {len(columns)} df has no power.")
        return wald(score[columns], cov[block], None, "Too few rows or clusters bear on it.")

    groups, rows = [*fit.terms.items(), ("GLOBAL", names)], []
    for term, members in groups:
        try:
            rows.append(test(names.get_indexer(members)))
        except FitError as refusal:
            warn(f"No test of proportional hazards for {term!r}. {refusal}")
            rows.append(HypothesisTest(np.nan, len(members), np.nan))
    return pd.DataFrame(rows, pd.Index([term for term, _ in groups], name="term"), HypothesisTest._fields)
