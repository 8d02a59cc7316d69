"""A covariance that a user supplies."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.arguments import read_numbers

_ROUNDING = 1e-8
"""In a correlation matrix: the asymmetry, or the negative eigenvalue, that sums of many terms may leave."""


def read_covariance(
    matrix: pd.DataFrame | ArrayLike, names: pd.Index, without_se: Bool[np.ndarray, " p"]
) -> Float[np.ndarray, "p p"]:
    """`matrix` in the order of `names`. The estimates `without_se` may have NaN there, and no others."""
    if isinstance(matrix, pd.DataFrame):
        matrix = _in_order(matrix, names)
    cov = np.atleast_2d(read_numbers(matrix, "The covariance"))
    if cov.shape != (len(names), len(names)):
        raise DataError(f"The covariance of {len(names)} estimates needs as many rows and columns, not {cov.shape}.")

    known = ~(without_se & np.isnan(np.diag(cov)))
    block = cov[np.ix_(known, known)]
    if not np.isfinite(block).all():
        raise DataError(f"The covariance is not finite for {listing(names[known][~np.isfinite(block).all(axis=1)])}.")
    variance = np.diag(block)
    if (variance < 0).any():
        raise DataError(f"The covariance gives {listing(names[known][variance < 0])} a negative variance.")
    unit = np.sqrt(np.where(variance > 0, variance, 1))
    correlation = block / np.outer(unit, unit)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_ROUNDING):
        raise DataError("The covariance is not symmetric. If it has a term C for some lag, add the transpose of C too.")
    if np.linalg.eigvalsh(correlation).min(initial=0) < -_ROUNDING * len(block):
        raise DataError(
            "The covariance is not positive semidefinite, so some contrast would have a negative variance. Two-way "
            "clustering can give that: set its negative eigenvalues to 0."
        )
    return (cov + cov.T) / 2


def _in_order(matrix: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    for labels in (matrix.index, matrix.columns):
        if not (len(labels) == len(names) and names.isin(labels).all()):
            raise DataError(
                f"The covariance has the labels {listing(labels)}, but the estimates are {listing(names)}. Give it "
                "those labels, or pass an array in their order."
            )
    return matrix.loc[names, names]
