"""What a `Fit` needs of the problem that it came from."""

from typing import Protocol, Self

import numpy as np
from jaxtyping import Float

from jaxsemi.frames.sample import Sample
from jaxsemi.results.delta import OfVector


class Refittable(Protocol):
    """A `fitting.problem.Problem`; several of those, in a joint fit; or what a saved fit has in place of one."""

    @property
    def sample(self) -> Sample: ...

    @property
    def can_refit(self) -> bool:
        """False for a loaded fit, which has neither data nor estimator."""

    @property
    def is_joint(self) -> bool:
        """Whether it belongs to the result of `joint`."""

    @property
    def outside_estimates(self) -> int:
        """How many of its inputs are estimates from another study."""

    @property
    def estimates_a_total(self) -> bool:
        """Whether an estimate grows with the number of rows, as a population size does."""

    def then(self, transform: OfVector) -> Self:
        """The problem whose reported numbers are this function of the present ones."""

    def refit(self, multipliers: Float[np.ndarray, "b n"], rng: np.random.Generator) -> Float[np.ndarray, "b p"]:
        """The reported numbers under each row of multipliers of the rows of `sample.whole`. A failure gives NaN."""
