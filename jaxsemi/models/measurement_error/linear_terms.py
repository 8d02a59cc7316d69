"""A formula in which the mismeasured covariates enter linearly, as settings of `ConditionalScore`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.frames.formulas.factoring import Part, factored, part_at
from jaxsemi.models.measurement_error.formula import LinearModel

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
    def of(cls, formula: LinearModel) -> "LinearTerms":
        error_free_columns, parts_by_term = factored(formula.terms, formula.names, "a mismeasured covariate")
        covariates: list[int | None] = []
        slopes = np.ones(len(parts_by_term))
        centres = np.zeros(len(parts_by_term))
        for term, parts in enumerate(parts_by_term):
            if not parts:
                covariates.append(None)
                continue
            line = _line(formula, parts[0]) if len(parts) == 1 else None
            if line is None:
                raise NotLinear(formula.terms.names[term])
            covariates.append(formula.names.index(parts[0].column))
            slopes[term], centres[term] = line
        offset = [] if formula.terms.offset is None else [formula.terms.offset]
        return cls(tuple(covariates), centres, np.column_stack([error_free_columns * slopes, *offset]))


def _line(formula: LinearModel, part: Part) -> tuple[float, float] | None:
    """The slope of a part and the x at which it is 0, if it is a straight line."""
    if part.label == part.column:
        return 1.0, 0.0
    measured = formula.terms.frame[part.column]
    x = np.linspace(measured.min(), measured.max(), _PROBES)
    values = part_at(formula.terms, part, x).astype(float)
    rise = values[-1] - values[0]
    departure = np.abs(values - np.linspace(values[0], values[-1], _PROBES)).max()
    if not departure < _ROUNDING * abs(rise):
        return None
    slope = rise / (x[-1] - x[0])
    return slope, x[0] - values[0] / slope
