"""The base of every estimator that is built on another."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Self

from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator, ResampleScale
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution

_OF_THE_ESTIMATE = frozenset({"own_variance", "infer", "importance", "finite_rows"})
"""The hooks that describe one estimator's numbers or diagnostics, and say nothing of others computed from them."""


class Wrapper(Estimator):
    """An estimator that holds another and forwards every hook to it, so that a subclass writes only what it changes.

    A subclass that writes its own `estimate` reports other numbers than the wrapped estimator does. So it starts
    from the defaults of `Estimator` for `infer`, `own_variance`, `importance` and `finite_rows`, and forwards the rest.
    """

    wrapped_field: ClassVar[str] = "inner"
    """The name of the subclass's field that holds the wrapped estimator."""

    def wrapped_data(self, data: Data) -> Data:
        """The part of this estimator's data that the wrapped one takes. It must keep the same rows."""
        return data

    @property
    def wrapped(self) -> Estimator:
        return getattr(self, self.wrapped_field)

    def _around(self, estimator: Estimator) -> Self:
        """A copy of this wrapper that holds `estimator` instead."""
        if estimator is self.wrapped:
            return self
        return dataclasses.replace(self, **{self.wrapped_field: estimator})

    @property
    def changes_estimate(self) -> bool:
        return type(self).estimate is not Wrapper.estimate

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return self.wrapped.estimate(self.wrapped_data(data), weights)

    # Hooks that are always forwarded.

    @property
    def paddable(self) -> bool:
        return self.wrapped.paddable

    @property
    def slow_to_compile(self) -> bool:
        return self.wrapped.slow_to_compile

    @property
    def slow_to_run(self) -> bool:
        return self.wrapped.slow_to_run

    @property
    def uneven(self) -> bool:
        return self.wrapped.uneven

    @property
    def outside_estimates(self) -> int:
        return self.wrapped.outside_estimates

    def shifted(self, shifts: Float[Array, " e"]) -> Self:
        return self._around(self.wrapped.shifted(shifts))

    def bound(self, sampling: Sampling) -> Self:
        return self._around(self.wrapped.bound(sampling))

    def resample_scale(self, data: Data, sampling: Sampling) -> ResampleScale:
        return self.wrapped.resample_scale(self.wrapped_data(data), sampling)

    # Hooks that are forwarded only if the estimate is.

    @property
    def own_variance(self) -> bool:
        return not self.changes_estimate and self.wrapped.own_variance

    def _check_data(self, data: Data) -> None:
        if self.changes_estimate:
            super()._check_data(data)
        else:
            self.wrapped._check_data(self.wrapped_data(data))  # noqa: SLF001

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if self.changes_estimate:
            return super().infer(data, sampling, joint=joint)
        return self.wrapped.infer(self.wrapped_data(data), sampling, joint=joint)

    def importance(self, data: Data, weights: Float[Array, " n"]) -> Float[Array, "n m"] | None:
        if self.changes_estimate:
            return super().importance(data, weights)
        return self.wrapped.importance(self.wrapped_data(data), weights)

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        if self.changes_estimate:
            return super().finite_rows(data, weights, diagnostics)
        return self.wrapped.finite_rows(self.wrapped_data(data), weights, diagnostics)


def overrides(estimator: Estimator, hook: str) -> bool:
    """Whether the estimator replaces the default of a hook, itself or through an estimator that it wraps."""
    implementation = getattr(type(estimator), hook)
    if not isinstance(estimator, Wrapper) or implementation is not getattr(Wrapper, hook):
        return implementation is not getattr(Estimator, hook)
    if hook in _OF_THE_ESTIMATE and estimator.changes_estimate:
        return False
    return overrides(estimator.wrapped, hook)
