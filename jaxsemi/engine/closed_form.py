"""An estimator that a user writes out as a function of the data and the case weights."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data, Tree
from jaxsemi.engine.estimate import Estimate, stop_gradient
from jaxsemi.engine.estimator import Estimator, PureSmallSample
from jaxsemi.engine.layout import flatten, ordered
from jaxsemi.engine.solution import Solution
from jaxsemi.survey import Survey
from jaxsemi.tracing import Traced, unguarded
from jaxsemi.tracing.columns import all_real, typed_as_in_a_frame
from jaxsemi_kernels import Status


class ClosedForm(Estimator):
    """An estimate that is an explicit function of the data and the case weights."""

    function: Callable[[Data, Float[Array, " n"]], Tree]

    def _as_in_a_frame(self, data: Data, weights: Float[Array, " n"]) -> tuple[Callable[..., Tree], Data]:
        if all_real(data):
            return self.function, data
        data, has_whole_numbers = typed_as_in_a_frame(lambda data: self.function(data, weights), data, by_column=True)
        if not has_whole_numbers:
            return self.function, data
        traced = Traced.of(lambda data, weights: ordered(self.function(data, weights)), data, weights)
        return unguarded(traced, jnp.any(weights == 0)), data

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        function, data = self._as_in_a_frame(data, weights)

        def numbers(data: Data, weights: Array) -> Array:
            return flatten(function(data, weights))

        blind = _blind_to_weights(numbers, stop_gradient(data), stop_gradient(weights))
        return Estimate(function(data, weights), jnp.where(blind, int(Status.SINGULAR), 0))


def _blind_to_weights(
    function: Callable[[Data, Array], Array], data: Data, weights: Float[Array, " n"]
) -> Bool[Array, ""]:
    """Whether a result would get a standard error of 0 whatever the data: no derivative links it to the weights.

    A tangent of NaN reaches every result that is linked, even by a slope of 0. Constants are linked to nothing.
    """

    def linked(of: Callable[[Tree], Array], inputs: Tree) -> Array:
        reals, rest = eqx.partition(inputs, eqx.is_inexact_array)
        tangents = jax.tree.map(lambda each: jnp.full_like(each, jnp.nan), reals)
        _, change = jax.jvp(lambda reals: of(eqx.combine(reals, rest)), (reals,), (tangents,))
        return jnp.isnan(change)

    try:
        to_weights = linked(lambda weights: function(data, weights), weights)
        to_data = linked(lambda data: function(data, weights), data)
    except (TypeError, ValueError, NotImplementedError):  # it has only a reverse derivative, or none in the data
        return jnp.asarray(False)
    return ~to_weights.any() | (to_data & ~to_weights).any()


def closed_form(
    function: Callable[[Data, Float[Array, " n"]], Tree],
    data: Data,
    *,
    weights: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    cluster: ArrayLike | Survey | None = None,
    small_sample: PureSmallSample = False,
) -> Solution:
    """Standard errors for an explicit estimator `function(data, weights)`, such as a ratio of weighted sums.

    The status is `SINGULAR` if a result has no derivative in the weights, as a median or an unweighted mean has none.
    """
    estimator = ClosedForm(function)
    return estimator(data, weights=weights, freq_weights=freq_weights, cluster=cluster, small_sample=small_sample)
