"""The log-rank test of equal hazards."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.engine.limits import check_joint_size
from jaxsemi.errors import FitError
from jaxsemi.extend import Problem
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest, wald

_ADVICE = "There are too few events or clusters to compare so many groups. Merge some."


def _free_scores(overlap: Float[np.ndarray, "m m"]) -> Int[np.ndarray, " k"]:
    """The groups to test. Scores sum to 0 over each set of groups linked by risk sets, so one of each is left out."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    _, linked_set = connected_components(overlap > 0)
    _, firsts = np.unique(linked_set, return_index=True)
    return np.delete(np.arange(len(overlap)), firsts)


def logrank(problem: Problem, groups: int, *, estimated_events: bool = False) -> HypothesisTest:
    """The test from a problem whose estimator is `LogRank` or `GrayScore`."""
    robust = problem.sample.needs_sandwich or estimated_events
    if robust:
        check_joint_size(len(problem.sample.used), groups)
    else:
        problem = dataclasses.replace(problem, small_sample=False)
    solution = problem.solve(joint=robust)
    fit: Fit = problem.fit("Log-rank scores", [str(code) for code in range(groups)], solution, parameters=1)
    free = _free_scores(np.asarray(solution.diagnostics["overlap"]))
    if not len(free):
        raise FitError("No event happens while two of the groups are at risk, so they cannot be compared.")
    problem.sample.require_more_than(len(free), "comparison")
    cov = np.asarray(fit.cov if robust else solution.diagnostics["cov"])
    # The variance is taken about 0, not about the mean score, which already shortens the tails. An F law would
    # allow for few units twice.
    return wald(fit.params.to_numpy()[free], cov[np.ix_(free, free)], None, _ADVICE)
