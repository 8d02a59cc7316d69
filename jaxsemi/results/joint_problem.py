"""What a joint fit keeps in order to resample: its members' problems, on their pooled rows."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import cloudpickle
import numpy as np
from jaxtyping import Float, Int

from jaxsemi.errors import FitError
from jaxsemi.frames.sample import Sample
from jaxsemi.results.bootstrap import transformed
from jaxsemi.results.delta import OfVector
from jaxsemi.results.refittable import Refittable


def count_shared(codes: Sequence[Int[np.ndarray, " n"]]) -> int:
    """How many codes, of rows or of clusters, occur in more than one of the arrays."""
    distinct = np.concatenate([np.unique(of_one_fit) for of_one_fit in codes])
    return int(np.sum(np.bincount(distinct) > 1))


@dataclasses.dataclass(frozen=True)
class JointProblem:
    """Several problems, which the bootstrap refits on one resample of the pooled rows or clusters.

    Attributes:
        rows: for each problem, where the rows of its `Sample.whole` lie among those of `sample`.
        transforms: functions of all the estimates, applied in turn, whose value is reported instead.
    """

    problems: list[Refittable]
    sample: Sample
    rows: list[Int[np.ndarray, " n"]]
    transforms: tuple[OfVector, ...] = ()

    is_joint: ClassVar[bool] = True

    def __reduce__(self) -> tuple:
        """A fit should pickle even when a transform is a lambda."""
        return unpickle_joint_problem, (cloudpickle.dumps(vars(self)),)

    @property
    def can_refit(self) -> bool:
        return all(problem.can_refit for problem in self.problems)

    @property
    def outside_estimates(self) -> int:
        return sum(problem.outside_estimates for problem in self.problems)

    @property
    def estimates_a_total(self) -> bool:
        return any(problem.estimates_a_total for problem in self.problems)

    def then(self, transform: OfVector) -> "JointProblem":
        return dataclasses.replace(self, transforms=(*self.transforms, transform))

    def refit(self, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator) -> Float[np.ndarray, "b p"]:
        self._refuse_totals_that_overlap()
        members = zip(self.problems, self.rows, strict=True)
        draws = [problem.refit(multipliers[:, rows], rng) for problem, rows in members]
        return transformed(np.concatenate(draws, axis=1), self.transforms)

    def _refuse_totals_that_overlap(self) -> None:
        """Each total is rescaled by a random draw of its own, which would hide the covariance between two."""
        clusters = self.sample.clusters
        units_of_totals = []
        for problem, rows in zip(self.problems, self.rows, strict=True):
            if problem.estimates_a_total:
                units_of_totals.append(rows if clusters is None else clusters[rows])
        if units_of_totals and count_shared(units_of_totals):
            raise FitError(
                "Two of the fits estimate a total, such as N, from the same rows or clusters. Resampling cannot give "
                "the covariance of those, so use the joint fit's own standard errors."
            )


def unpickle_joint_problem(fields: bytes) -> JointProblem:
    return JointProblem(**cloudpickle.loads(fields))
