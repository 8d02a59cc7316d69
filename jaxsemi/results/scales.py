"""Confidence limits on the scale that suits a quantity. Each takes estimates, standard errors and critical values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Values = Float[np.ndarray, " k"]
Limits = tuple[Values, Values]
"""The lower limits, and the upper."""
Scale = Callable[[Values, Values, Values], Limits]

_ROUNDING = 1e-12  # a probability this close to 0 or 1 is at that end


def plain(estimate: Values, se: Values, critical: Values) -> Limits:
    return estimate - critical * se, estimate + critical * se


def log(estimate: Values, se: Values, critical: Values) -> Limits:
    factor = np.exp(critical * se / estimate)
    return estimate / factor, estimate * factor


def logit(estimate: Values, se: Values, critical: Values, widest: float = np.inf) -> Limits:
    """An estimate at or past 0 or 1 has no logit. It is moved to that end, and gets plain limits from there.

    One whose logit has a standard error above `widest` gets plain limits too, since the others would span nearly all.
    """
    inside = (estimate > _ROUNDING) & (estimate < 1 - _ROUNDING)
    p = np.where(inside, estimate, 0.5)
    se_of_logit = se / (p * (1 - p))
    on_logit_scale = special.expit(plain(special.logit(p), se_of_logit, critical))
    from_the_end = np.clip(plain(estimate.clip(0, 1), se, critical), 0, 1)
    lower, upper = np.where(inside & (se_of_logit <= widest), on_logit_scale, from_the_end)
    return lower, upper


class Chao(NamedTuple):
    """For a population size: the number never `seen` is taken to be log-normal (Chao 1987)."""

    seen: float

    def __call__(self, estimate: Values, se: Values, critical: Values) -> Limits:
        unseen = np.maximum(estimate - self.seen, 0)
        relative_se = se / np.where(unseen > 0, unseen, np.inf)
        factor = np.exp(critical * np.sqrt(np.log1p(relative_se**2)))
        return self.seen + unseen / factor, self.seen + unseen * factor
