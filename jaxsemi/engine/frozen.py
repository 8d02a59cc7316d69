"""An estimator that holds code from outside this package, fixed as it is now."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.estimator import Estimate, Estimator
from jaxsemi.engine.layout import ordered
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.tracing import Traced


def _overrides(estimator: Estimator, method: str) -> bool:
    return getattr(type(estimator), method) is not getattr(Estimator, method)


class Frozen(Estimator):
    """The traces of an estimator's methods on one data set. Nothing says that it may be padded, so it is not.

    Attributes:
        inference, scale: `infer` and `resample_scale`, if the estimator has its own.
        shifts: where its outside estimates stand.
    """

    paddable: ClassVar[bool] = False

    point: Traced
    inference: Traced | None
    scale: Traced | None
    shifts: Float[ArrayLike, " e"]
    unshifted: bool = True
    sampling: Sampling | None = None

    @classmethod
    def of(cls, estimator: Estimator, data: Data, sampling: Sampling) -> "Frozen":
        def point(weights: Array, shifts: Array, data: Data, sampling: Sampling) -> tuple:
            bound = estimator.bound(sampling)
            result = (bound.shifted(shifts) if estimator.outside_estimates else bound).estimate(data, weights)
            if not isinstance(result, Estimate):
                raise TypeError(f"estimate must return a jaxsemi.Estimate, not a {type(result).__name__}.")
            trees = result.params, result.status, result.nuisance, result.diagnostics, result.undefined
            return tuple(map(ordered, trees))

        def factor(multipliers: Array, normal: Array, data: Data, sampling: Sampling) -> Any:
            return estimator.resample_scale(data, sampling)(multipliers, normal)

        weights, shifts = sampling.weights, np.zeros(estimator.outside_estimates)
        inference = Traced.of(estimator.infer, data, sampling) if _overrides(estimator, "infer") else None
        total = _overrides(estimator, "resample_scale")
        scale = Traced.of(factor, weights, 0.0, data, sampling, data_from=2) if total else None
        return cls(Traced.of(point, weights, shifts, data, sampling, data_from=2), inference, scale, shifts)

    @property
    def own_variance(self) -> bool:  # type: ignore[override]
        return self.inference is not None

    @property
    def outside_estimates(self) -> int:
        return np.size(self.shifts) * self.unshifted

    def shifted(self, shifts: Float[Array, " e"]) -> "Frozen":
        return dataclasses.replace(self, shifts=shifts, unshifted=False)

    def bound(self, sampling: Sampling) -> "Frozen":
        return dataclasses.replace(self, sampling=sampling)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return Estimate(*self.point(weights, self.shifts, data, self.sampling))

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if self.inference is not None:
            return self.inference(data, sampling)
        return Estimator.infer(self.bound(sampling), data, sampling, joint=joint)

    def resample_scale(self, data: Data, sampling: Sampling) -> Callable[[Float[Array, " n"], Float[Array, ""]], Any]:
        scale = self.scale
        return super().resample_scale(data, sampling) if scale is None else lambda *draw: scale(*draw, data, sampling)
