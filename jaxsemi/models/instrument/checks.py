"""Checks on a fit by the working method, which is exact only if m, v and the normal law of ε are all right."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing, warn
from jaxsemi.frames.sample import Sample
from jaxsemi.models.instrument.results import FEWEST_POINTS, InstrumentFit, with_settings
from jaxsemi.results.hypothesis import HypothesisTest

# These two limits are judgements, drawn from the method's asymptotic bias under a wrong v or a wrong shape of ε.
_LARGE_SENSITIVITY = 1  # in standard errors
_LARGE_INDEX_VARIANCE = 1.0
# The one-sided level of the tests on the first stage. Every fit runs them, so a false alarm must be rare.
_TEST_LEVEL = 1e-4
# A variance may exceed the residuals' by this factor, since one that comes from replicates has noise of its own.
_MARGIN = 1.1
# `np.nan_to_num` turns an infinite sensitivity into the largest float, which is above this.
_AS_GOOD_AS_INFINITE = 1e300


def check_working_fit(
    fit: InstrumentFit, solution: Solution, involves_x: Bool[np.ndarray, " p"], from_outcome: bool
) -> None:
    """Add the diagnostics of the working method, and warn where it is on weak ground.

    Args:
        involves_x: marks the terms that hold a mismeasured covariate.
        from_outcome: whether the error variance was estimated from the outcome.
    """
    index_variance = float(solution.diagnostics["index_variance"])
    error_variance = solution.diagnostics["error_variance"]
    fit.diagnostics["index_variance"] = index_variance
    if fit.problem.data.working_variance is None and error_variance.ndim == 0:
        fit.diagnostics["error_sd"] = float(np.sqrt(np.maximum(error_variance, 0)))

    m = _fitted_first_stage(fit, solution)
    _check_variance_fits_in_residuals(fit, solution, m)
    _check_first_stage_is_complete(fit, solution, m)
    if from_outcome:
        _check_sensitivity(fit, solution, involves_x)
    if index_variance > _LARGE_INDEX_VARIANCE:
        warn(
            f"The unexplained part of the covariate adds a variance of {index_variance:.2g} to the index, "
            "so the answer also rests on that part being normal."
        )
    if fit.problem.estimator.link == "logit":
        _compare_with_adjusted(fit, solution, involves_x)


def _fitted_first_stage(fit: InstrumentFit, solution: Solution) -> Float[np.ndarray, "n k"]:
    terms = fit.problem.data.first_stage
    known = fit.problem.estimator.first_stage_coefficients
    alpha = solution.nuisance["first_stage"].estimate if known is None else known
    return terms @ alpha.reshape(-1, terms.shape[1]).T


def _share(sample: Sample) -> Float[np.ndarray, " n"]:
    return sample.case_weights / sample.case_weights.sum()


def _critical_value(sample: Sample) -> float:
    return special.stdtrit(sample.independent_units - 1, 1 - _TEST_LEVEL)


def _covariance_of_means(columns: Float[np.ndarray, "n c"], sample: Sample) -> Float[np.ndarray, "c c"]:
    share = _share(sample)
    copies = 1 if sample.frequencies is None else sample.frequencies
    influence = (columns - share @ columns) * (share / np.sqrt(copies))[:, None]
    return sample.covariance(influence)


def _check_variance_fits_in_residuals(fit: InstrumentFit, solution: Solution, m: Float[np.ndarray, "n k"]) -> None:
    """The residual variance is v + σ_U², so neither part can exceed it."""
    data = fit.problem.data.by_covariate()
    sample = fit.problem.sample
    share = _share(sample)
    if data.working_variance is None:
        kind = "error"
        parts = np.diag(np.atleast_2d(solution.diagnostics["error_variance"]))
    else:
        kind = "working"
        parts = np.atleast_1d(share @ data.working_variance)

    r = data.w - m
    for part, squares in zip(parts, r.T**2, strict=True):
        residual_variance = share @ squares
        se = np.sqrt(_covariance_of_means(squares[:, None], sample).item())
        if residual_variance + _critical_value(sample) * se < part / _MARGIN:
            warn(
                f"The {kind} variance ({part:.4g}) is more than the first stage's "
                f"residual variance ({residual_variance:.4g}), of which it is a part. Check its size and units."
            )


def _check_first_stage_is_complete(fit: InstrumentFit, solution: Solution, m: Float[np.ndarray, "n k"]) -> None:
    """Warn if a wrong m biases an estimate, both beyond doubt and by more than its standard error.

    To first order, the bias is the regression of the index's residual b'r on the terms at X = m.
    """
    data = fit.problem.data.by_covariate()
    sample = fit.problem.sample
    share = _share(sample)
    at_m = data.at_zero + np.einsum("nk,nkp->np", m, data.per_x)
    index_residual = np.sum((data.w - m) * (data.per_x @ solution.estimate), axis=1, keepdims=True)

    # On orthonormal terms the coefficients are means of products, and R⁻¹ takes them back to the formula's terms.
    root_share = np.sqrt(share)[:, None]
    Q, R = np.linalg.qr(root_share * at_m)
    products = (Q / root_share) * index_residual
    R_inverse = np.linalg.inv(R)
    bias = R_inverse @ (share @ products)
    bias_se = np.sqrt(np.diag(R_inverse @ _covariance_of_means(products, sample) @ R_inverse.T))

    biased = (np.abs(bias) > _critical_value(sample) * bias_se) & (np.abs(bias) > fit.se.to_numpy())
    if biased.any():
        warn(
            "The first stage is incomplete: its residuals are related to the formula's terms, which biases "
            f"{listing(fit.params.index[biased])}. Add the error-free terms, their products with the instruments, or "
            "curvature to first_stage."
        )


def _check_sensitivity(fit: InstrumentFit, solution: Solution, involves_x: Bool[np.ndarray, " p"]) -> None:
    """Find how far the slopes move, in standard errors, over the error variances that are possible."""
    path = fit.sensitivity(FEWEST_POINTS)["estimate"].to_numpy().reshape(-1, len(involves_x))
    ranges = np.ptp(path[:, involves_x], axis=0) / fit.se[involves_x]
    sensitivity = float(np.nan_to_num(ranges, nan=np.inf).max())
    fit.diagnostics["sensitivity"] = sensitivity
    fit.diagnostics["error_sd_at_end_point"] = bool(solution.diagnostics["at_end_point"])
    if sensitivity > _LARGE_SENSITIVITY:
        several_covariates = solution.diagnostics["error_variance"].ndim > 0
        remedy = "error_sd" if several_covariates else "replicates or error_sd"
        is_finite = sensitivity < _AS_GOOD_AS_INFINITE
        moves = f"moves by {sensitivity:.2g} standard errors" if is_finite else "runs to infinity"
        warn(
            f"The answer rests on the working variance: over the possible error SDs the slope {moves}. See "
            f"fit.sensitivity(), and give {remedy} if you can."
        )


def _compare_with_adjusted(fit: InstrumentFit, solution: Solution, involves_x: Bool[np.ndarray, " p"]) -> None:
    """Add the adjusted score's fit, which needs no law for ε, and test whether its slopes differ."""
    problem = with_settings(fit.problem, method="adjusted")
    adjusted = problem.solve()
    try:
        fit.nuisance["adjusted"] = problem.fit("Adjusted score, for comparison", fit.params.index, adjusted)
    except FitError:
        fit.notes.append("The adjusted score has no root here.")
        return
    fit.nuisance["adjusted"].terms = dict(fit.terms)

    difference = (solution.estimate - adjusted.estimate)[involves_x]
    influence = np.asarray(solution.influence - adjusted.influence)[: fit.n, involves_x]
    cov = problem.sample.covariance(influence)
    se = np.sqrt(np.diag(cov))
    z = difference / se
    test = HypothesisTest.chi_square(z @ np.linalg.pinv(cov / np.outer(se, se)) @ z, len(z))
    fit.diagnostics["against_adjusted"] = test
    fit.notes.append(
        f"Against the adjusted score: chi-square {test.statistic:.3g} on {test.df} df, p = {test.pvalue:.3g}"
    )
