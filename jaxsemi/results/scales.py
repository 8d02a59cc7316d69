"""Confidence limits on the scale that suits a quantity. Each takes estimates, standard errors and critical values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Values = Float[np.ndarray, " k"]
Scale = Callable[[Values, Values, Any], tuple[Values, Values]]
_ROUNDING = 1e-12


def plain(estimate: Values, se: Values, critical: Any) -> tuple[Values, Values]:
    return estimate - critical * se, estimate + critical * se


def log(estimate: Values, se: Values, critical: Any) -> tuple[Values, Values]:
    factor = np.exp(critical * se / estimate)
    return estimate / factor, estimate * factor


def logit(estimate: Values, se: Values, critical: Any) -> tuple[Values, Values]:
    """An estimate at or past 0 or 1 has no logit. It is moved to that end, and gets plain limits from there."""
    inside = (estimate > _ROUNDING) & (estimate < 1 - _ROUNDING)
    p = np.where(inside, estimate, 0.5)
    centred, at_end = plain(special.logit(p), se / (p * (1 - p)), critical), plain(estimate.clip(0, 1), se, critical)
    lower, upper = (np.where(inside, special.expit(a), b.clip(0, 1)) for a, b in zip(centred, at_end, strict=True))
    return lower, upper


class Chao(NamedTuple):
    """For a population size: the number never `seen` is taken to be log-normal."""

    seen: float

    def __call__(self, estimate: Values, se: Values, critical: Any) -> tuple[Values, Values]:
        unseen = np.maximum(estimate - self.seen, 0)
        factor = np.exp(critical * np.sqrt(np.log1p((se / np.where(unseen > 0, unseen, np.inf)) ** 2)))
        return self.seen + unseen / factor, self.seen + unseen * factor
