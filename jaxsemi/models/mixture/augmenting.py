"""`augment` in `mixture`: its covariates, the test that they are independent of q, and what they gained."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import Sample, Table, variables
from jaxsemi.frames.formulas import as_formula
from jaxsemi.models.mixture.estimators import MixtureData, augmentation_terms
from jaxsemi.models.mixture.results import MixtureFit

_PLAINLY = 0.001  # a p-value; covariates that are independent of q draw the warning this often
_COLLINEAR = 1e-9  # an eigenvalue of the terms' correlations below this stands for a term that the others imply


def refuse_outcomes_and_q(table: Table, augment: str | Sequence[str] | None, forbidden: Sequence[str]) -> None:
    used = [name for name in variables(as_formula(augment, table) or None, table) if name in forbidden]
    if used:
        raise DataError(f"augment takes covariates known at time 0 and independent of q, so not {listing(used)}.")


def independence_pvalue(data: MixtureData, sample: Sample) -> float:
    """The score test that the augmentation's terms have mean 0, with the variance of the sample's design."""
    terms = augmentation_terms(data, sample.case_weights, np).T
    totals = sample.case_weights @ terms
    cov = sample.covariance((sample.case_weights / np.sqrt(sample.copies))[:, None] * terms)
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    eigenvalues, axes = np.linalg.eigh(cov / np.outer(sd, sd))
    kept = eigenvalues > _COLLINEAR
    statistic = np.sum(((totals / sd) @ axes[:, kept]) ** 2 / eigenvalues[kept])
    return float(special.chdtrc(kept.sum(), statistic)) if kept.any() else 1.0


def describe_augmentation(fit: MixtureFit, names: Sequence[str]) -> None:
    """Add the plain fit and the gain over it, and warn if the covariates predict q."""
    pvalue = independence_pvalue(fit.problem.data, fit.problem.sample)
    if pvalue < _PLAINLY:
        warn(
            f"The covariates of augment predict q (p = {pvalue:.1g}). Augmenting needs them to be independent of q, "
            "and is biased otherwise. Leave them out of augment, or model them with mixture_regression."
        )
    plain = dataclasses.replace(fit.problem, data=fit.problem.data._replace(baseline=None))
    title = fit.method.removesuffix(", augmented")
    shown = {"diagnostics": dict(fit.diagnostics), "notes": list(fit.notes)}
    unadjusted = plain.fit(title, fit.params.index, plain.solve(joint=False), MixtureFit, len(fit.cdf.columns), **shown)
    fit.nuisance["unadjusted"] = unadjusted

    efficiency: pd.Series = ((unadjusted.se / fit.se.where(fit.se > 0)) ** 2).rename("relative_efficiency")
    fit.diagnostics |= {"relative_efficiency": efficiency, "independence_pvalue": pvalue}
    gain = f"; median relative efficiency {efficiency.median():.2f}" if efficiency.notna().any() else ""
    fit.notes.append(f"Augmented by {', '.join(names)}{gain}")
