"""Some of an estimator's numbers, at the cost of those alone."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import Wrapper


class Selected(Wrapper):
    """The numbers of `inner` at some `positions`, with a reverse pass for each."""

    inner: Estimator
    positions: Int[ArrayLike, " k"]

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        return self.inner.finite_rows(data, weights, diagnostics)

    def importance(self, data: Data, weights: Float[Array, " n"]) -> Float[Array, "n k"] | None:
        importance = self.inner.importance(data, weights)
        return None if importance is None else importance[:, jnp.asarray(self.positions) % importance.shape[1]]

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        whole = self.inner.estimate(data, weights)
        undefined = None if whole.undefined is None else whole.undefined.ravel()[self.positions]
        return dataclasses.replace(whole, params=flatten(whole.params)[self.positions], undefined=undefined)


def take(solution: Solution, positions: slice | Int[np.ndarray, " k"]) -> Solution:
    """Some of the numbers of a solution."""
    has_cov = bool(solution.cov.size)
    return dataclasses.replace(
        solution,
        estimate=solution.estimate[positions],
        standard_error=solution.standard_error[positions],
        cov=solution.cov[positions][:, positions] if has_cov else solution.cov,
        influence=solution.influence[:, positions] if has_cov else solution.influence,
        df=None if solution.df is None else solution.df[positions],
        leverage=None if solution.leverage is None else solution.leverage.take(positions),
    )
