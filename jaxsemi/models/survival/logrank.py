"""The log-rank test of equal hazards."""

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.eager.failures import raise_on_failure
from jaxsemi.errors import FitError
from jaxsemi.extend import Problem
from jaxsemi.results.hypothesis import HypothesisTest, wald

_ADVICE = "There are too few events or clusters to compare so many groups. Merge some."


def _free_scores(overlap: Float[np.ndarray, "m m"]) -> Int[np.ndarray, " k"]:
    """Scores sum to 0 over groups that share risk sets, so one of each such set says nothing."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    firsts = np.unique(connected_components(overlap > 0)[1], return_index=True)[1]
    return np.delete(np.arange(len(overlap)), firsts)


def logrank(problem: Problem, groups: int) -> HypothesisTest:
    """The test from a problem whose estimator is `LogRank`."""
    sample = problem.sample
    solution = problem.solve()
    raise_on_failure(solution, range(groups), {})
    free = _free_scores(np.asarray(solution.diagnostics["overlap"]))
    if not len(free):
        raise FitError("No event happens while two of the groups are at risk, so they cannot be compared.")
    scores, block = np.asarray(solution.estimate)[free], np.ix_(free, free)
    if sample.weights is None and sample.clusters is None:
        return wald(scores, np.asarray(solution.diagnostics["cov"])[block], None, _ADVICE)
    sample.require_more_than(len(free), "comparison")
    return wald(scores, np.asarray(solution.cov)[block], None, _ADVICE)
