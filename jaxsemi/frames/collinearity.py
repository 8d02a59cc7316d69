"""Name the terms of a design matrix that repeat each other, or nearly do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing

_CONSTANT = 1e-24  # share of a sum of squares that centring leaves; values that agree to 12 digits leave less
_UNEXPLAINED = 1e-11  # share of a term's variation below which the earlier terms determine it
_INVOLVED = 1e-5  # a standardised slope; a smaller one explains about as little as `_UNEXPLAINED` ignores
_FAR_FROM_ZERO = 30  # a mean in standard deviations; calendar years have hundreds
_ILL_CONDITIONED = 1e4  # equations square a matrix's condition number, and this costs them half of their digits


class Variation(NamedTuple):
    """What is left of each term once an intercept or the strata are taken out, with a row per term."""

    residuals: Float[np.ndarray, "p n"]
    is_constant: Bool[np.ndarray, " p"]

    def gram(self) -> Float[np.ndarray, "p p"]:
        return self.residuals @ self.residuals.T


def variation(matrix: Float[np.ndarray, "n p"], centre: bool, strata: Int[np.ndarray, " n"] | None) -> Variation:
    """Each column less its mean in each stratum; or without strata, less its mean if `centre`."""
    columns = np.array(matrix.T, order="C")
    squares_before = np.einsum("ij,ij->i", columns, columns)
    if strata is not None:
        sizes = np.maximum(np.bincount(strata), 1)
        for column in columns:
            means = np.bincount(strata, column) / sizes
            column -= means[strata]
    elif centre:
        columns -= columns.mean(axis=1, keepdims=True)
    squares_after = np.einsum("ij,ij->i", columns, columns)
    return Variation(columns, squares_after <= _CONSTANT * squares_before)


def without_intercept(
    matrix: Float[np.ndarray, "n p"], names: Sequence[str]
) -> tuple[Float[np.ndarray, "n q"], list[str]]:
    """The other columns, and their names."""
    kept = [position for position, name in enumerate(names) if name != "Intercept"]
    first = len(names) - len(kept)
    columns = slice(first, None) if kept == list(range(first, len(names))) else kept  # a slice copies nothing
    return matrix[:, columns], [names[position] for position in kept]


def first_dependence(gram: Float[np.ndarray, "p p"]) -> tuple[int, list[int]] | None:
    """The first variable that earlier ones determine, and those that it involves."""
    sizes = np.sqrt(np.diag(gram))
    correlation = gram / sizes / sizes[:, None]
    cholesky = np.zeros_like(correlation)  # built a column at a time, up to the first pivot that vanishes
    for position in range(len(gram)):
        explained = cholesky[position:, :position] @ cholesky[position, :position]
        left = correlation[position:, position] - explained
        if left[0] < _UNEXPLAINED:
            slopes = np.linalg.solve(correlation[:position, :position], correlation[:position, position])
            return position, np.flatnonzero(np.abs(slopes) > _INVOLVED).tolist()
        cholesky[position:, position] = left / np.sqrt(left[0])
    return None


def refuse_collinear(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
) -> None:
    """Raise a `DataError` at the first term that earlier ones, the intercept or the strata determine."""
    covariates, terms = without_intercept(matrix, names)
    left = variation(covariates, baseline or "Intercept" in names, strata)
    if left.is_constant.any():
        name = terms[left.is_constant.argmax()]
        if strata is not None:
            problem = "constant within every stratum, so it is collinear with the strata"
        elif baseline:
            problem = "constant, so it is collinear with the baseline hazard"
        else:
            problem = "constant, so it is collinear with the intercept"
        raise DataError(f"The term {name!r} is {problem}. Remove it.")
    dependence = first_dependence(left.gram())
    if dependence:
        dependent, involved = dependence
        partners = listing(terms[position] for position in involved)
        raise DataError(f"The term {terms[dependent]!r} is collinear with {partners}. Remove one of them.")


def uncentred_terms(matrix: Float[np.ndarray, "n p"], names: Sequence[str]) -> list[str]:
    """The terms that vary little about a large value, if the matrix is nearly singular."""
    rows = matrix[np.isfinite(matrix).all(axis=1)]
    if len(rows) < 2:
        return []
    varies = np.ptp(rows, axis=0) > 0
    far = varies & (np.abs(rows.mean(axis=0)) > _FAR_FROM_ZERO * rows.std(axis=0))
    if not far.any():
        return []
    lengths = np.linalg.norm(rows, axis=0)
    unit_columns = rows[:, lengths > 0] / lengths[lengths > 0]
    if np.linalg.cond(unit_columns) < _ILL_CONDITIONED:
        return []
    return [name for name, is_far in zip(names, far, strict=True) if is_far]
