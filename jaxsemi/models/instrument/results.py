"""What to report from an instrumental fit, and the checks on the working method."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.eager.problem import Problem
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, warn, whole_number
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest

_LARGE_INDEX_VARIANCE = 1.0


def _refit(problem: Problem, **changes: Any) -> Problem:
    """The same rows under other settings, with nothing supplied about the variances."""
    data = problem.data._replace(working_variance=None, replicates=None)
    estimator = dataclasses.replace(problem.estimator, **{"ridge": None, "averaged": False, **changes})
    return dataclasses.replace(problem, estimator=estimator, data=data)


class InstrumentFit(Fit):
    """A `Fit` with the sensitivity path of the working method."""

    def sensitivity(self, points: int = 9) -> pd.DataFrame:
        """The working estimate as the error SD falls from where v = 0 to 0, by error SD and term.

        Estimates are NaN where there is no finite root.
        """
        if self._problem.estimator.link not in ("logit", "probit"):
            raise ValueError("Only the logit and probit links have a working variance to vary.")

        def at(sd: float) -> Solution:
            return _refit(self._problem, method="working", error_sd=np.asarray(float(sd))).solve()

        report = at(0).diagnostics
        # Evenly through the mean variance, where most of the change happens, after the point with v = 0.
        variances = np.linspace(report["mean_variance"], 0, whole_number("points", points, 3, 200) - 1)
        path = {sd: at(sd) for sd in np.sqrt(np.append(report["largest_variance"], variances))}
        tables = {
            sd: pd.DataFrame({"estimate": fit.estimate, "se": fit.standard_error}, index=self.params.index)
            for sd, fit in path.items()
        }
        return pd.concat(tables, names=["error_sd", "term"])


def check_working_fit(fit: InstrumentFit, solution: Solution, slopes: np.ndarray, estimated: bool) -> None:
    """Add the diagnostics of the working method, and warn where it is on weak ground."""
    report = solution.diagnostics
    fit.diagnostics["index_variance"] = float(report["index_variance"])
    if fit._problem.data.working_variance is None:
        fit.diagnostics["error_sd"] = float(np.sqrt(np.maximum(report["error_variance"], 0)))
    if estimated:
        path = fit.sensitivity(3)["estimate"].to_numpy().reshape(-1, len(slopes))[:, slopes]
        spread = float(np.nan_to_num(np.ptp(path, axis=0) / fit.se[slopes], nan=np.inf).max())
        fit.diagnostics |= {"sensitivity": spread, "error_sd_at_end_point": bool(report["at_end_point"])}
        if spread > 1:
            moves = f"moves by {spread:.2g} standard errors" if spread < 1e300 else "runs to infinity"
            warn(
                f"The answer rests on the working variance: over the possible error SDs the slope {moves}. See "
                "fit.sensitivity(), and give replicates or error_sd if you can."
            )
    if report["index_variance"] > _LARGE_INDEX_VARIANCE:
        warn(
            f"The unexplained part of the covariate adds a variance of {report['index_variance']:.2g} to the index, "
            "so the answer also rests on that part being normal."
        )
    if fit._problem.estimator.link == "logit":
        _compare_with_adjusted(fit, solution, slopes)


def _compare_with_adjusted(fit: InstrumentFit, solution: Solution, slopes: np.ndarray) -> None:
    problem = _refit(fit._problem, method="adjusted", error_sd=None)
    adjusted = problem.solve()
    try:
        fit.nuisance["adjusted"] = problem.fit("Adjusted score, for comparison", fit.params.index, adjusted)
    except FitError:
        fit._notes.append("The adjusted score has no root here.")
        return
    influence = np.asarray(solution.influence - adjusted.influence)[: fit.n, slopes]
    cov, gap = problem.sample.covariance(influence), (solution.estimate - adjusted.estimate)[slopes]
    se = np.sqrt(np.diag(cov))
    statistic = (gap / se) @ np.linalg.pinv(cov / np.outer(se, se)) @ (gap / se)
    fit.diagnostics["against_adjusted"] = test = HypothesisTest.chi_square(statistic, len(gap))
    fit._notes.append(
        f"Against the adjusted score: chi-square {test.statistic:.3g} on {test.df} df, p = {test.pvalue:.3g}"
    )
