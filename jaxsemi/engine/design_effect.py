"""From the variance of a simple sample to that of a survey, or of estimated weights. For JAX and NumPy alike."""

import dataclasses
from typing import Any

from jaxtyping import Float

from jaxsemi.aliases import ArrayModule
from jaxsemi.engine.solution import Solution


def with_design_covariance(
    part: Solution, simple: Float[Any, "p p"], by_design: Float[Any, "p p"], has_outside: bool, xp: ArrayModule
) -> Solution:
    """`part`, whose influence values give the covariance `simple`, with the covariance `by_design` instead.

    What it reports may be more than `simple`. The share of an estimate from another study is added, since this study's
    design does not touch it. Any other excess, as from the leverage rule or a bootstrap, is kept as a factor.
    """
    if has_outside:
        cov = by_design + (part.cov - simple)
    else:
        varies = xp.diag(simple) > 0
        factor = xp.where(varies, part.standard_error / xp.sqrt(xp.where(varies, xp.diag(simple), 1)), 1)
        cov = by_design * xp.outer(factor, factor)
    variance = xp.diag(cov)
    se = xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))  # a root has no derivative at 0
    return dataclasses.replace(part, standard_error=se, cov=cov)


def without_common_part(
    influence: Float[Any, "n p"], weights: Float[Any, " n"], copies: Float[Any, " n"] | float
) -> Float[Any, "n p"]:
    """The influence on a total, less what each row adds merely by being counted.

    Strata remove that part from any variance, but the size of a closed population keeps it: who is seen is left to
    chance, whatever the design. So its design effect is found without it.
    """
    root_copies = copies**0.5
    mean = (root_copies * (weights != 0)) @ influence / (weights * copies).sum()
    return influence - (weights * root_copies)[:, None] * mean
