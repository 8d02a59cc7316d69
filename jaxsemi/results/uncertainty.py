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
"""Where some estimates lie among all of a fit's, in ascending order."""


class Joint(NamedTuple):
    """The covariance; the influence of the rows used; and, under the leverage rule, the degrees of freedom."""

    cov: Float[np.ndarray, "p p"]
    influence: Float[np.ndarray, "n p"]
    freedom: Freedom | None = None

    def times(self, factor: Float[np.ndarray, " p"]) -> "Joint":
        """The `Joint` of the estimates after each is multiplied by its factor."""
        return self._replace(cov=self.cov * np.outer(factor, factor), influence=self.influence * factor)

    def take(self, positions: Positions) -> "Joint":
        if len(positions) == len(self.cov):
            return self
        freedom = None if self.freedom is None else self.freedom.take(positions)
        return Joint(self.cov[np.ix_(positions, positions)], self.influence[:, positions], freedom)


JointAt = Callable[[Positions], Joint]


def _involved(jacobian: sparse.csr_array) -> Positions:
    """The estimates on which some result depends. A constant gets the first, since an empty set cannot be solved."""
    return np.unique(jacobian.indices) if jacobian.nnz else np.zeros(1, int)


def _without_nan(values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    """`values` with 0 for NaN. They are copied only if they hold one."""
    return np.nan_to_num(values) if np.isnan(values.sum()) else values


def _one_or_nan(joint: Joint, slopes: sparse.csr_array) -> Float[np.ndarray, " k"]:
    """1, or NaN for the results that depend on an estimate without a standard error. It spoils only those."""
    return np.where(abs(slopes) @ np.isnan(np.diag(joint.cov)) > 0, np.nan, 1)


def mapped_joint(joint_at: JointAt, jacobian: sparse.csr_array, positions: Positions) -> Joint:
    """The covariance and influence values of some results of a function, by the delta method."""
    involved = _involved(jacobian[positions])
    slopes = jacobian[positions][:, involved]
    joint = joint_at(involved)
    cov = slopes @ (slopes @ _without_nan(joint.cov)).T
    influence = (slopes @ _without_nan(joint.influence).T).T
    freedom = None if joint.freedom is None else joint.freedom.then(slopes)
    return Joint(cov, influence, freedom).times(_one_or_nan(joint, slopes))


def _blocks(jacobian: sparse.csr_array, results: Positions, rows: int) -> Iterator[Positions]:
    """The results, so many at a time that they depend on few estimates."""
    if not len(results):
        return
    most_per_result = int(_estimates_per_result(jacobian).max())
    most_per_block = max(estimates_at_once(rows), most_per_result)
    if len(_involved(jacobian[results])) <= most_per_block:
        yield results
        return
    size = most_per_block // most_per_result
    for start in range(0, len(results), size):
        yield results[start : start + size]


def _estimates_per_result(jacobian: sparse.csr_array) -> Int[np.ndarray, " k"]:
    return np.diff(jacobian.indptr)


def mapped_errors(
    joint_at: JointAt,
    jacobian: sparse.csr_array,
    se: Float[np.ndarray, " p"],
    df: Float[np.ndarray, " p"] | None,
    rows: int,
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"] | None]:
    """The results' standard errors, and their degrees of freedom if each estimate has its own `df`."""
    # A function of one estimate needs no covariance.
    result_se = abs(jacobian) @ se
    result_df = None if df is None else (jacobian != 0) @ df
    others = np.flatnonzero(_estimates_per_result(jacobian) != 1)
    for block in _blocks(jacobian, others, rows):
        involved = _involved(jacobian[block])
        slopes = jacobian[block][:, involved]
        joint = joint_at(involved)
        variance = slopes.multiply(slopes @ _without_nan(joint.cov)).sum(axis=1)
        result_se[block] = np.sqrt(np.maximum(variance, 0)) * _one_or_nan(joint, slopes)
        if result_df is not None and joint.freedom is not None:
            result_df[block] = joint.freedom.then(slopes).df
    return result_se, result_df
