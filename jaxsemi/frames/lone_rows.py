"""Name the terms that rest on one row, one cluster or a pair of rows: without those they would be collinear.

Such rows are fitted exactly, so their residuals say nothing of their variance. They are found by their leverage.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.frames.collinearity import Variation, first_dependence, variation, without_intercept
from jaxsemi.frames.sample import Sample

# A unit that alone determines a term has leverage 1. The intercept's part is left out here, and that is at most 1/2
# for a row; the rest is a margin for large clusters. Few units can pass, since leverages add up to the number of terms.
_SUSPECT_LEVERAGE = 0.2
_ROUNDING = 1e-8  # allowed in a leverage that is exactly 1 or 1/2 in theory
_INVOLVED = 1e-6  # of the largest standardised coefficient in a combination; a smaller one is rounding error
_INTERCEPT = -1  # its position among the terms


class _Design:
    """A design matrix of full rank, without its intercept, and an orthonormal basis of its centred columns."""

    def __init__(
        self,
        matrix: Float[np.ndarray, "n p"],
        left: Variation,
        gram: Float[np.ndarray, "p p"],
        centre: bool,
        strata: Int[np.ndarray, " n"] | None,
    ) -> None:
        self.matrix = matrix
        self.centre = centre
        self.strata = strata
        self.groups = np.zeros(len(matrix), int) if strata is None else strata
        self.group_sizes = np.bincount(self.groups)
        self.lengths = np.sqrt(np.diag(gram))
        self.whitening = np.linalg.inv(np.linalg.cholesky(gram / np.outer(self.lengths, self.lengths)))
        self.basis = (self.whitening / self.lengths) @ left.residuals
        self.leverage = np.einsum("ij,ij->j", self.basis, self.basis)

    def undetermined_without(self, removed: Bool[np.ndarray, " n"]) -> set[int]:
        """The positions of the terms that the other rows do not determine."""
        found: set[int] = set()
        for combination in self._combinations_within(removed):
            least = _INVOLVED * np.abs(combination).max()
            involved = np.abs(combination) > least
            rest = self.matrix[:, involved][~removed]
            left = variation(rest, self.centre, None if self.strata is None else self.strata[~removed])
            # One huge value has the same leverage, but the other rows still vary.
            if not len(rest) or not (left.is_constant.any() or first_dependence(left.gram())):
                continue
            found.update(np.flatnonzero(involved).tolist())
            value_elsewhere = rest[0] @ (combination / self.lengths)[involved]
            if abs(value_elsewhere) > least / len(self.matrix) ** 0.5:
                found.add(_INTERCEPT)
        return found

    def _combinations_within(self, rows: Bool[np.ndarray, " n"]) -> Float[np.ndarray, "k p"]:
        """The combinations of the standardised terms whose variation lies wholly in these rows."""
        lost = list(self.basis[:, rows].T)
        groups, counts = np.unique(self.groups[rows], return_counts=True)
        for group, count in zip(groups, counts, strict=True):
            remaining = self.group_sizes[group] - count
            if self.centre and remaining > 0:  # the group's mean moves too
                total = self.basis[:, rows & (self.groups == group)].sum(axis=1)
                lost.append(total / np.sqrt(remaining))
        _, shares, directions = np.linalg.svd(np.array(lost), full_matrices=False)
        return directions[shares > 1 - _ROUNDING] @ self.whitening


def _has_only_small_leverages(left: Variation, gram: Float[np.ndarray, "p p"]) -> bool:
    """Whether no row can be suspect, by a bound that spares a large fit the leverages themselves.

    A row's is at most its squared length, in standardised terms, over the least eigenvalue of their correlations.
    """
    if not len(gram):
        return False
    lengths = np.sqrt(np.diag(gram))
    farthest = np.maximum(left.residuals.max(axis=1), -left.residuals.min(axis=1)) / lengths
    least_eigenvalue = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0]
    return bool(farthest @ farthest < _SUSPECT_LEVERAGE * least_eigenvalue)


def _leverage_of_units(design: _Design, sample: Sample) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " g"]]:
    """Each row's cluster, or else its position; and the leverage of each of those."""
    if sample.clusters is not None:
        return sample.clusters, np.bincount(sample.clusters, design.leverage)
    stands_alone = sample.frequencies is None or sample.frequencies == 1
    return np.arange(len(design.matrix)), design.leverage * stands_alone


def _resting_on_pairs(design: _Design, leverage: Float[np.ndarray, " n"]) -> set[int]:
    """Two rows that share a term between them have a leverage of 1/2 each."""
    with_intercept = leverage + design.centre / design.group_sizes[design.groups]
    in_a_pair = with_intercept >= 0.5 - _ROUNDING
    if 1 < in_a_pair.sum() < len(leverage) / 2:
        return design.undetermined_without(in_a_pair)
    return set()


def lone_terms(
    matrix: Float[np.ndarray, "n p"],
    names: Sequence[str],
    sample: Sample,
    *,
    baseline: bool = False,
    strata: Int[np.ndarray, " n"] | None = None,
) -> tuple[list[str], list[str]]:
    """The terms that would be collinear without one row or cluster; and the others that would be without two rows."""
    centre = baseline or "Intercept" in names
    covariates, terms = without_intercept(matrix, names)
    left = variation(covariates, centre, strata)
    gram = left.gram()
    if left.is_constant.any() or first_dependence(gram):
        return [], []
    if sample.clusters is None and strata is None and _has_only_small_leverages(left, gram):
        return [], []
    design = _Design(covariates, left, gram, centre, strata)
    units, leverage = _leverage_of_units(design, sample)
    on_pairs = _resting_on_pairs(design, leverage) if sample.clusters is None else set()
    on_one: set[int] = set()
    for unit in np.flatnonzero(leverage > _SUSPECT_LEVERAGE):
        on_one |= design.undetermined_without(units == unit)
    labels = [*terms, "Intercept"]
    return [labels[k] for k in sorted(on_one)], [labels[k] for k in sorted(on_pairs - on_one)]
