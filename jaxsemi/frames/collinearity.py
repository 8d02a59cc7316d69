"""Name the terms that repeat each other, or would but for a single subject."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.sample import Sample

_UNEXPLAINED = 1e-11  # share of a term's variation below which the earlier terms determine it
_SUSPECT_LEVERAGE = 0.2
_FAR_FROM_ZERO = 30  # a mean in standard deviations; calendar years have hundreds
_ILL_CONDITIONED = 1e4  # equations square a matrix's condition number, and this costs them half of their digits


def _variation(
    matrix: Float[np.ndarray, "n p"], centre: bool, strata: Int[np.ndarray, " n"] | None
) -> tuple[Float[np.ndarray, "p n"], Bool[np.ndarray, " p"]]:
    """Each column less what an intercept or the strata explain, and whether nothing is left of it."""
    columns = np.array(matrix.T, order="C")
    size = np.einsum("ij,ij->i", columns, columns)
    if strata is not None:
        for column in columns:
            column -= (np.bincount(strata, column) / np.maximum(np.bincount(strata), 1))[strata]
    elif centre:
        columns -= columns.mean(axis=1, keepdims=True)
    return columns, np.einsum("ij,ij->i", columns, columns) <= 1e-24 * size


def _without_intercept(matrix: Float[np.ndarray, "n p"], names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    kept = [position for position, name in enumerate(names) if name != "Intercept"]
    first = len(names) - len(kept)
    columns = slice(first, None) if kept == list(range(first, len(names))) else kept  # a slice copies nothing
    return matrix[:, columns], [names[position] for position in kept]


def refuse_collinear(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
) -> None:
    """Raise a `DataError` at the first term that earlier ones, the intercept or the strata determine."""
    centre, (matrix, names) = baseline or "Intercept" in names, _without_intercept(matrix, names)
    columns, constant = _variation(matrix, centre, strata)
    if constant.any():
        where, other = ("", "the intercept") if strata is None else (" within every stratum", "the strata")
        name, other = names[constant.argmax()], "the baseline hazard" if baseline and strata is None else other
        raise DataError(f"The term {name!r} is constant{where}, so it is collinear with {other}. Remove it.")
    if dependence := first_dependence(columns @ columns.T):
        partners = listing(names[position] for position in dependence[1])
        raise DataError(f"The term {names[dependence[0]]!r} is collinear with {partners}. Remove one of them.")


def uncentred_terms(matrix: Float[np.ndarray, "n p"], names: Sequence[str]) -> list[str]:
    """The terms that vary little about a large value, if the matrix is nearly singular."""
    rows = matrix[np.isfinite(matrix).all(axis=1)]
    if len(rows) < 2:
        return []
    spread = rows.std(axis=0)
    far = (np.ptp(rows, axis=0) > 0) & (np.abs(rows.mean(axis=0)) > _FAR_FROM_ZERO * spread)
    lengths = np.linalg.norm(rows, axis=0)
    if not far.any() or np.linalg.cond(rows[:, lengths > 0] / lengths[lengths > 0]) < _ILL_CONDITIONED:
        return []
    return [name for name, is_far in zip(names, far, strict=True) if is_far]


def first_dependence(gram: Float[np.ndarray, "p p"]) -> tuple[int, list[int]] | None:
    """The first variable that earlier ones determine, and those that it involves."""
    sizes = np.sqrt(np.diag(gram))
    correlation = gram / sizes / sizes[:, None]
    root = np.zeros_like(correlation)  # Cholesky's, a column at a time
    for position in range(len(gram)):
        left = correlation[position:, position] - root[position:, :position] @ root[position, :position]
        if left[0] < _UNEXPLAINED:
            slopes = np.linalg.solve(correlation[:position, :position], correlation[:position, position])
            return position, np.flatnonzero(np.abs(slopes) > 1e-5).tolist()
        root[position:, position] = left / np.sqrt(left[0])
    return None


def lone_terms(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    sample: Sample,
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
) -> tuple[list[str], list[str]]:
    """The terms that would be collinear without one row or cluster, which is fitted exactly; and without two rows."""
    centre, (matrix, names) = baseline or "Intercept" in names, _without_intercept(matrix, names)
    columns, constant = _variation(matrix, centre, strata)
    gram = columns @ columns.T
    if constant.any() or first_dependence(gram):
        return [], []
    lengths = np.sqrt(np.diag(gram))
    whiten = np.linalg.inv(np.linalg.cholesky(gram / np.outer(lengths, lengths)))
    basis, groups = (whiten / lengths) @ columns, np.zeros(len(matrix), int) if strata is None else strata
    sizes = np.bincount(groups)

    def undetermined_without(inside: Bool[np.ndarray, " n"]) -> set[int]:
        """Their positions, with -1 for the intercept."""
        lost, found = list(basis[:, inside].T), set[int]()
        for group, count in zip(*np.unique(groups[inside], return_counts=True), strict=True):
            if centre and count < sizes[group]:  # the group's mean moves too
                lost.append(basis[:, inside & (groups == group)].sum(axis=1) / np.sqrt(sizes[group] - count))
        _, shares, directions = np.linalg.svd(np.array(lost), full_matrices=False)
        for direction in directions[shares > 1 - 1e-8] @ whiten:
            least = 1e-6 * np.abs(direction).max()
            involved = np.abs(direction) > least
            rest = matrix[:, involved][~inside]
            # One huge value has the same leverage, but the other rows still vary.
            left, constant = _variation(rest, centre, None if strata is None else strata[~inside])
            if len(rest) and (constant.any() or first_dependence(left @ left.T)):
                found |= set(np.flatnonzero(involved).tolist())
                found |= {-1} if abs(rest[0] @ (direction / lengths)[involved]) > least / len(matrix) ** 0.5 else set()
        return found

    leverage, pairs = np.einsum("ij,ij->j", basis, basis), set[int]()
    if sample.clusters is not None:
        units, leverage = sample.clusters, np.bincount(sample.clusters, leverage)
    else:
        units, leverage = np.arange(len(matrix)), leverage * (sample.frequencies is None or sample.frequencies == 1)
        halves = leverage + centre / sizes[groups] >= 0.5 - 1e-8
        if 1 < halves.sum() < len(matrix) / 2:
            pairs = undetermined_without(halves)
    suspects = np.flatnonzero(leverage > _SUSPECT_LEVERAGE)
    lone = set[int]().union(*(undetermined_without(units == unit) for unit in suspects))
    labels = [*names, "Intercept"]
    return [labels[k] for k in sorted(lone)], [labels[k] for k in sorted(pairs - lone)]
