"""The result of an instrumental fit, with its predictions and its sensitivity analysis."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxsemi.aliases import Numbers, Profiles
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, whole_number
from jaxsemi.extend import Problem, Terms
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.results.fit import Fit

FEWEST_POINTS = 3
"""The shortest sensitivity path: its two ends and its middle."""
_MOST_POINTS = 200  # each point is a fit


class _InverseLink(NamedTuple):
    """The mean as a function of the index, and its derivative."""

    mean: Callable[[Numbers], Numbers]
    slope: Callable[[Numbers], Numbers]


_INVERSE_LINKS = {
    "logit": _InverseLink(special.expit, lambda index: special.expit(index) * special.expit(-index)),
    "probit": _InverseLink(special.ndtr, lambda index: np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)),
    "identity": _InverseLink(np.positive, np.ones_like),
    "log": _InverseLink(np.exp, np.exp),
}


def with_settings(problem: Problem, **changes: object) -> Problem:
    """The same rows under other settings of the estimator. What the user supplied about the variances is dropped."""
    data = problem.data._replace(working_variance=None, replicates=None)
    nothing_supplied = {"ridge": None, "averaged": False, "error_sd": None, "error_cov": None}
    estimator = dataclasses.replace(problem.estimator, **nothing_supplied | changes)
    return dataclasses.replace(problem, estimator=estimator, data=data)


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class InstrumentFit(Fit):
    """A `Fit` with predictions, and the sensitivity path of the working method."""

    outcome_terms: Terms | None = None

    def predict(self, covariates: Profiles, level: float = 0.95) -> pd.DataFrame:
        """The outcome's probability, or its mean, at true values of the covariates. Its limits are those of the index.

        `covariates` is a frame with a row per profile, or a dict. A mismeasured column stands for its true value.
        """
        if self.outcome_terms is None:
            raise FitError("This fit was saved without its formula. Fit it again.")
        if self.diagnostics.get("intercept_shifted"):
            raise FitError(
                "The error shifts this model's intercept by an unknown amount, so only ratios of means are known."
            )
        profiles = read_profiles(covariates, self.outcome_terms.frame.columns)
        rows = {name: profiles.column(name) for name in self.outcome_terms.frame}
        terms, offset = self.outcome_terms.with_offset_at(rows)
        index = self.transform(lambda beta: terms @ jnp.asarray(beta) + offset)
        inverse = _INVERSE_LINKS[self.problem.estimator.link]
        table = pd.DataFrame({"estimate": inverse.mean(index.params), "se": inverse.slope(index.params) * index.se})
        return table.join(inverse.mean(index.conf_int(level))).set_axis(profiles.index)

    def sensitivity(self, points: int = 9) -> pd.DataFrame:
        """The working estimate by error SD and term, over the SDs that are possible.

        They fall from the SD of the first stage's residuals, where v = 0, to 0. Estimates are NaN where there is no
        finite root. With several mismeasured covariates the index is `error_share`: the errors' covariance is that
        share of the residuals', from 1 to 0.
        """
        if self.problem.estimator.link not in ("logit", "probit"):
            raise ValueError("Only the logit and probit links have a working variance to vary.")
        count = whole_number("points", points, FEWEST_POINTS, _MOST_POINTS)
        covariate_axis = np.shape(self.problem.data.w)[1:]
        no_error = np.zeros((*covariate_axis, *covariate_axis))
        largest = self._working_fit_at(no_error).diagnostics["mean_variance"]
        variances = np.linspace(largest, no_error, count)
        if covariate_axis:
            name = "error_share"
            labels = np.linspace(1, 0, count)
        else:
            name = "error_sd"
            labels = np.sqrt(variances)

        tables = {}
        for label, variance in zip(labels, variances, strict=True):
            fit = self._working_fit_at(variance)
            tables[label] = pd.DataFrame({"estimate": fit.estimate, "se": fit.standard_error}, index=self.params.index)
        return pd.concat(tables, names=[name, "term"])

    def _working_fit_at(self, error_variance: Float[np.ndarray, "..."]) -> Solution:
        """The working fit with a known error variance, which is a matrix for several covariates."""
        if np.ndim(error_variance):
            return with_settings(self.problem, method="working", error_cov=error_variance).solve()
        return with_settings(self.problem, method="working", error_sd=np.asarray(np.sqrt(error_variance))).solve()
