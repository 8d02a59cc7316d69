"""Name the terms that repeat each other."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxsemi.errors import DataError, listing

_UNEXPLAINED = 1e-11  # share of a term's variation below which the earlier terms determine it


def refuse_collinear(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
) -> None:
    """Raise a `DataError` at the first term that earlier ones, the intercept or the strata determine."""
    kept = [position for position, name in enumerate(names) if name != "Intercept"]
    columns, names = matrix.T[kept], [names[position] for position in kept]
    size = np.einsum("ij,ij->i", columns, columns)
    if strata is not None:
        for column in columns:
            column -= (np.bincount(strata, column) / np.bincount(strata))[strata]
    elif baseline or len(kept) < matrix.shape[1]:
        columns -= columns.mean(axis=1, keepdims=True)
    gram = columns @ columns.T
    spread = np.diag(gram)
    for position, name in enumerate(names):
        if spread[position] <= 1e-24 * size[position]:
            where, other = ("", "the intercept") if strata is None else (" within every stratum", "the strata")
            other = "the baseline hazard" if baseline and strata is None else other
            raise DataError(f"The term {name!r} is constant{where}, so it is collinear with {other}. Remove it.")
    if dependence := first_dependence(gram):
        partners = listing(names[position] for position in dependence[1])
        raise DataError(f"The term {names[dependence[0]]!r} is collinear with {partners}. Remove one of them.")


def first_dependence(gram: Float[np.ndarray, "p p"]) -> tuple[int, list[int]] | None:
    """The first variable that earlier ones determine, and those that it involves."""
    correlation = gram / np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    for position in range(1, len(gram)):
        slopes = np.linalg.solve(correlation[:position, :position], correlation[:position, position])
        if 1 - slopes @ correlation[:position, position] < _UNEXPLAINED:
            return position, np.flatnonzero(np.abs(slopes) > 1e-5).tolist()
    return None
