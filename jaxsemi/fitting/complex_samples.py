"""The variance of a fit whose weights were estimated, or whose sample has strata.

An estimator knows of neither. It runs as for a simple sample, and its variance is put right here, from its influence
values. A long curve has too many of those, and takes the route of `long_curves`.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsemi.engine.design_effect import with_design_covariance, without_common_part
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.solution import Solution, with_numbers
from jaxsemi.engine.wrapper import overrides
from jaxsemi.frames.sample import Sample
from jaxsemi.results.freedom import Freedom

_MOST_LEVERAGE = 0.75
"""As in the small-sample rule: no unit's influence is inflated more than fourfold."""


def for_complex_sample(solution: Solution, estimator: Estimator, sample: Sample) -> Solution:
    """`solution`, which has influence values, with the variance of `sample` in it and in its nuisance fits."""
    if not solution.converged:
        return solution
    is_total = sample.strata is not None and overrides(estimator, "resample_scale")

    def corrected(part: Solution) -> Solution:
        influence = np.asarray(part.influence)[: len(sample.used)]
        if is_total:
            influence = without_common_part(influence, sample.case_weights / sample.copies, sample.copies)
        simple = sample.simple.covariance(influence)
        if part.leverage is None:
            by_design = sample.covariance(influence)
        else:
            by_design = _covariance_for_leverage_rule(influence, sample)
            part = with_numbers(part, df=Freedom.of(part.leverage, sample).df)
        return with_design_covariance(part, simple, by_design, estimator.outside_estimates > 0, np)

    nuisance = {name: corrected(part) for name, part in solution.nuisance.items()}
    return dataclasses.replace(corrected(solution), nuisance=nuisance)


def _covariance_for_leverage_rule(influence: Float[np.ndarray, "n p"], sample: Sample) -> Float[np.ndarray, "p p"]:
    """The covariance that the rule's own factor, for the leverage in the fit itself, then multiplies."""
    terms, copies = sample.units(influence)
    if sample.first_step is not None:
        leverages = _first_step_leverages(sample)
        terms[: len(leverages)] *= (1 + 1 / (1 - leverages[:, None])) / 2
    cov = (terms.T * copies) @ terms
    if sample.strata is None:
        return cov
    # The rule's factor holds G/(G − 1), and the strata have their own.
    return cov * (sample.independent_units - 1) / sample.independent_units


def _first_step_leverages(sample: Sample) -> Float[np.ndarray, " g"]:
    """Estimating the weights takes from each unit's influence its regression on the influence on α.

    What is left is a residual, and is too small by the unit's leverage in that regression.
    """
    assert sample.first_step is not None
    on_alpha, copies = sample.whole.units(sample.first_step.influence.toarray())
    weighted = on_alpha * np.sqrt(copies)[:, None]
    lengths = np.linalg.norm(weighted, axis=0)
    directions, sizes, _ = np.linalg.svd(weighted[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    spanned = sizes > sizes.max(initial=0) * len(weighted) * np.finfo(float).eps
    return np.minimum(np.sum(directions[:, spanned] ** 2, axis=1) / copies, _MOST_LEVERAGE)
