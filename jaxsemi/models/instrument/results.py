"""What to report from an instrumental fit, and the checks on the working method."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.aliases import Profiles
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing, warn, whole_number
from jaxsemi.extend import Problem, Terms
from jaxsemi.frames.profiles import read_profiles
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest

_LARGE_INDEX_VARIANCE = 1.0
_RARELY = 1e-4  # the one-sided level of the checks on the first stage
_MARGIN = 1.1  # an error variance from replicates has noise of its own
_MEANS: dict[str, tuple[Any, Any]] = {
    "logit": (special.expit, lambda index: special.expit(index) * special.expit(-index)),
    "probit": (special.ndtr, lambda index: np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)),
    "identity": (np.positive, np.ones_like),
    "log": (np.exp, np.exp),
}
"""Each link's inverse, and the derivative of that."""


def refit(problem: Problem, **changes: Any) -> Problem:
    """The same rows under other settings, with nothing supplied about the variances."""
    data = problem.data._replace(working_variance=None, replicates=None)
    plain = {"ridge": None, "averaged": False, "error_sd": None, "error_cov": None}
    estimator = dataclasses.replace(problem.estimator, **plain | changes)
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
        terms = self.outcome_terms.at({name: profiles.column(name) for name in self.outcome_terms.frame})
        index, (mean, slope) = (
            self.transform(lambda beta: terms @ jnp.asarray(beta)),
            _MEANS[self.problem.estimator.link],
        )
        table = pd.DataFrame({"estimate": mean(index.params), "se": slope(index.params) * index.se})
        return table.join(mean(index.conf_int(level))).set_axis(profiles.index)

    def sensitivity(self, points: int = 9) -> pd.DataFrame:
        """The working estimate by error SD and term, over the SDs that are possible.

        They fall from the SD of the first stage's residuals, where v = 0, to 0. Estimates are NaN where there is no
        finite root. With several mismeasured covariates the index is `error_share`: the errors' covariance is that
        share of the residuals', from 1 to 0.
        """
        if self.problem.estimator.link not in ("logit", "probit"):
            raise ValueError("Only the logit and probit links have a working variance to vary.")

        points, shape = whole_number("points", points, 3, 200), np.shape(self.problem.data.w)[1:]

        def at(variance: np.ndarray) -> Solution:
            error = {"error_cov": variance} if shape else {"error_sd": np.asarray(np.sqrt(variance))}
            return refit(self.problem, method="working", **error).solve()

        largest = at(np.zeros(2 * shape)).diagnostics["mean_variance"]
        variances = np.linspace(largest, 0 * largest, points)
        name, labels = ("error_share", np.linspace(1, 0, points)) if shape else ("error_sd", np.sqrt(variances))
        path = {label: at(variance) for label, variance in zip(labels, variances, strict=True)}
        tables = {
            label: pd.DataFrame({"estimate": fit.estimate, "se": fit.standard_error}, index=self.params.index)
            for label, fit in path.items()
        }
        return pd.concat(tables, names=[name, "term"])


def check_working_fit(fit: InstrumentFit, solution: Solution, slopes: np.ndarray, estimated: bool) -> None:
    """Add the diagnostics of the working method, and warn where it is on weak ground."""
    report = solution.diagnostics
    fit.diagnostics["index_variance"] = float(report["index_variance"])
    if fit.problem.data.working_variance is None and report["error_variance"].ndim == 0:
        fit.diagnostics["error_sd"] = float(np.sqrt(np.maximum(report["error_variance"], 0)))
    _check_first_stage(fit, solution)
    if estimated:
        path = fit.sensitivity(3)["estimate"].to_numpy().reshape(-1, len(slopes))[:, slopes]
        spread = float(np.nan_to_num(np.ptp(path, axis=0) / fit.se[slopes], nan=np.inf).max())
        fit.diagnostics |= {"sensitivity": spread, "error_sd_at_end_point": bool(report["at_end_point"])}
        if spread > 1:
            remedy = "error_sd" if report["error_variance"].ndim else "replicates or error_sd"
            moves = f"moves by {spread:.2g} standard errors" if spread < 1e300 else "runs to infinity"
            warn(
                f"The answer rests on the working variance: over the possible error SDs the slope {moves}. See "
                f"fit.sensitivity(), and give {remedy} if you can."
            )
    if report["index_variance"] > _LARGE_INDEX_VARIANCE:
        warn(
            f"The unexplained part of the covariate adds a variance of {report['index_variance']:.2g} to the index, "
            "so the answer also rests on that part being normal."
        )
    if fit.problem.estimator.link == "logit":
        _compare_with_adjusted(fit, solution, slopes)


def _check_first_stage(fit: InstrumentFit, solution: Solution) -> None:
    """The working method, unlike the others, needs m to be right, and v + σ_U² to fit within the residuals."""
    data, sample, known = (
        fit.problem.data.by_covariate(),
        fit.problem.sample,
        fit.problem.estimator.first_stage_coefficients,
    )
    alpha = solution.nuisance["first_stage"].estimate if known is None else known
    m = data.first_stage @ alpha.reshape(data.w.shape[1], -1).T
    r, at_m = data.w - m, data.at_zero + np.einsum("nk,nkp->np", m, data.per_x)
    share = sample.case_weights / sample.case_weights.sum()
    critical = special.stdtrit(sample.independent_units - 1, 1 - _RARELY)

    def covariance(terms: np.ndarray) -> np.ndarray:
        """Of the weighted means of the columns of `terms`."""
        copies = 1 if sample.frequencies is None else sample.frequencies
        return sample.covariance((terms - share @ terms) * (share / np.sqrt(copies))[:, None])

    supplied = data.working_variance is not None
    claims = share @ data.working_variance if supplied else solution.diagnostics["error_variance"]
    for claimed, squares in zip(np.diag(np.atleast_2d(claims)), r.T**2, strict=True):
        if share @ squares + critical * np.sqrt(covariance(squares[:, None]).item()) < claimed / _MARGIN:
            warn(
                f"The {'working' if supplied else 'error'} variance ({claimed:.4g}) is more than the first stage's "
                f"residual variance ({share @ squares:.4g}), of which it is a part. Check its size and units."
            )

    # To first order, the bias is the regression of the index's residual on the terms.
    root = np.sqrt(share)[:, None]
    basis, triangle = np.linalg.qr(root * at_m)
    left_out = (basis / root) * np.sum(r * (data.per_x @ solution.estimate), axis=1, keepdims=True)
    undo = np.linalg.inv(triangle)
    bias, noise = undo @ (share @ left_out), np.sqrt(np.diag(undo @ covariance(left_out) @ undo.T))
    shown = (np.abs(bias) > critical * noise) & (np.abs(bias) > fit.se.to_numpy())
    if shown.any():
        warn(
            "The first stage is incomplete: its residuals are related to the formula's terms, which biases "
            f"{listing(fit.params.index[shown])}. Add the error-free terms, their products with the instruments, or "
            "curvature to first_stage."
        )


def _compare_with_adjusted(fit: InstrumentFit, solution: Solution, slopes: np.ndarray) -> None:
    problem = refit(fit.problem, method="adjusted")
    adjusted = problem.solve()
    try:
        fit.nuisance["adjusted"] = problem.fit("Adjusted score, for comparison", fit.params.index, adjusted)
    except FitError:
        fit.notes.append("The adjusted score has no root here.")
        return
    fit.nuisance["adjusted"].terms = dict(fit.terms)
    influence = np.asarray(solution.influence - adjusted.influence)[: fit.n, slopes]
    cov, gap = problem.sample.covariance(influence), (solution.estimate - adjusted.estimate)[slopes]
    se = np.sqrt(np.diag(cov))
    statistic = (gap / se) @ np.linalg.pinv(cov / np.outer(se, se)) @ (gap / se)
    fit.diagnostics["against_adjusted"] = test = HypothesisTest.chi_square(statistic, len(gap))
    fit.notes.append(
        f"Against the adjusted score: chi-square {test.statistic:.3g} on {test.df} df, p = {test.pvalue:.3g}"
    )
