"""A formula in which the mismeasured covariates enter linearly, as a conditional score needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.formulas.factoring import Part, factored, part_at

_PROBES = 101
"""Points across the data at which a function such as scale(w) is compared with a line."""
_ROUNDING = 1e-9
"""Of the function's range. A line that NumPy computes departs from straightness by less."""


class NotLinear(Exception):
    """Its argument is the name of a term that is not linear in the mismeasured covariates."""


class LinearTerms(NamedTuple):
    """Term k is column k of `z` times the covariate `covariates[k]` less `centres[k]`. Any offset comes last."""

    covariates: tuple[int | None, ...]
    centres: Float[np.ndarray, " p"]
    z: Float[np.ndarray, "n k"]

    @classmethod
    def of(cls, terms: Terms, names: list[str]) -> "LinearTerms":
        """`names` are the columns that stand for the true covariates."""
        error_free_columns, parts_by_term = factored(terms, names, "a mismeasured covariate")
        covariates: list[int | None] = []
        slopes = np.ones(len(parts_by_term))
        centres = np.zeros(len(parts_by_term))
        for term, parts in enumerate(parts_by_term):
            if not parts:
                covariates.append(None)
                continue
            line = _line(terms, parts[0]) if len(parts) == 1 else None
            if line is None:
                raise NotLinear(terms.names[term])
            covariates.append(names.index(parts[0].column))
            slopes[term], centres[term] = line
        offset = [] if terms.offset is None else [terms.offset]
        return cls(tuple(covariates), centres, np.column_stack([error_free_columns * slopes, *offset]))

    def as_lines(self, covariates: int) -> tuple[Float[np.ndarray, "n p"], Float[np.ndarray, "n p d"]]:
        """Each row's terms where the covariates are 0, and their slopes in those."""
        factors = self.z[:, : len(self.covariates)]
        holds = np.array([[held == covariate for covariate in range(covariates)] for held in self.covariates])
        return factors * np.where(holds.any(axis=1), -self.centres, 1), factors[..., None] * holds


def _line(terms: Terms, part: Part) -> tuple[float, float] | None:
    """The slope of a part and the x at which it is 0, if it is a straight line."""
    if part.label == part.column:
        return 1.0, 0.0
    measured = terms.frame[part.column]
    x = np.linspace(measured.min(), measured.max(), _PROBES)
    values = part_at(terms, part, x).astype(float)
    rise = values[-1] - values[0]
    departure = np.abs(values - np.linspace(values[0], values[-1], _PROBES)).max()
    if not departure < _ROUNDING * abs(rise):
        return None
    slope = rise / (x[-1] - x[0])
    return slope, x[0] - values[0] / slope
