"""The joint uncertainty of estimates, and how it passes to functions of them.

A long curve has too many points to hold their covariance. So a fit may hold a function instead, which finds it for the
positions that a question needs.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.engine.batches import estimates_at_once
from jaxsemi.results.freedom import Freedom

Positions = Int[np.ndarray, " k"]
"""Of some estimates, in ascending order."""


class Joint(NamedTuple):
    """The covariance; the influence of the rows used; and, under the leverage rule, the degrees of freedom."""

    cov: Float[np.ndarray, "p p"]
    influence: Float[np.ndarray, "n p"]
    freedom: Freedom | None = None

    def times(self, factor: Float[np.ndarray, " p"]) -> "Joint":
        return self._replace(cov=self.cov * np.outer(factor, factor), influence=self.influence * factor)

    def take(self, positions: Positions) -> "Joint":
        if len(positions) == len(self.cov):
            return self
        freedom = None if self.freedom is None else self.freedom.take(positions)
        return Joint(self.cov[np.ix_(positions, positions)], self.influence[:, positions], freedom)


JointAt = Callable[[Positions], Joint]


def _involved(jacobian: sparse.csr_array) -> Positions:
    """The estimates on which some result depends; or, to have any, the first."""
    return np.unique(jacobian.indices) if jacobian.nnz else np.zeros(1, int)


def _without_nan(values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    """Not a copy, if there is none."""
    return np.nan_to_num(values) if np.isnan(values.sum()) else values


def _known(joint: Joint, slopes: sparse.csr_array) -> Float[np.ndarray, " k"]:
    """1, or NaN for the results that depend on an estimate without a standard error. It spoils only those."""
    return np.where(abs(slopes) @ np.isnan(np.diag(joint.cov)) > 0, np.nan, 1)


def mapped_joint(joint_at: JointAt, jacobian: sparse.csr_array, positions: Positions) -> Joint:
    """Of some results of a function, by the delta method."""
    involved = _involved(jacobian[positions])
    slopes = jacobian[positions][:, involved]
    joint = joint_at(involved)
    cov = slopes @ (slopes @ _without_nan(joint.cov)).T
    influence = (slopes @ _without_nan(joint.influence).T).T
    freedom = None if joint.freedom is None else joint.freedom.then(slopes)
    return Joint(cov, influence, freedom).times(_known(joint, slopes))


def _blocks(jacobian: sparse.csr_array, results: Positions, rows: int) -> Iterator[Positions]:
    """The results, so many at a time that they depend on few estimates."""
    widest = int(np.diff(jacobian.indptr).max())
    most = max(estimates_at_once(rows), widest)
    size = len(results) if len(_involved(jacobian[results])) <= most else most // widest
    return (results[start : start + size] for start in range(0, len(results), size))


def mapped_errors(
    joint_at: JointAt,
    jacobian: sparse.csr_array,
    se: Float[np.ndarray, " p"],
    df: Float[np.ndarray, " p"] | None,
    rows: int,
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"] | None]:
    """The results' standard errors, and their degrees of freedom if each estimate has its own `df`."""
    # A function of one estimate needs no covariance.
    errors = abs(jacobian) @ se
    freedoms = None if df is None else (jacobian != 0) @ df
    others = np.flatnonzero(np.diff(jacobian.indptr) != 1)
    for block in _blocks(jacobian, others, rows) if len(others) else ():
        involved = _involved(jacobian[block])
        slopes = jacobian[block][:, involved]
        joint = joint_at(involved)
        variance = slopes.multiply(slopes @ _without_nan(joint.cov)).sum(axis=1)
        errors[block] = np.sqrt(np.maximum(variance, 0)) * _known(joint, slopes)
        if freedoms is not None and joint.freedom is not None:
            freedoms[block] = joint.freedom.then(slopes).df
    return errors, freedoms
