"""What a pure learner is."""

from collections.abc import Mapping
from typing import Protocol

from jaxtyping import Array, Float, PRNGKeyArray

from jaxsemi.aliases import Label

Columns = Mapping[Label, Array]


class Learner(Protocol):
    """A pure learner is any JAX function or module `learner(train, weights, test, key) -> predictions`.

    `train` and `test` are dicts of columns, and the result has one number for each row of `test`. Weight every use of
    `train` by `weights`: compiled shapes are fixed, so copies of training rows with weight 0 stand in for the held-out
    ones. Predict each row of `test` from its own covariates alone. `key` is for any random draws. The learner is never
    differentiated.
    """

    def __call__(
        self, train: Columns, weights: Float[Array, " n"], test: Columns, key: PRNGKeyArray, /
    ) -> Float[Array, " m"]: ...
