"""An estimator that holds code from outside this package, fixed as it is now."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data
from jaxsemi.engine.estimate import Estimate
from jaxsemi.engine.estimator import Estimator, ResampleScale
from jaxsemi.engine.layout import ordered
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import overrides
from jaxsemi.tracing import Traced

_COST_HOOKS = ("slow_to_compile", "slow_to_run", "uneven")


class Frozen(Estimator):
    """The traces of an estimator's methods on one data set.

    It is no `Wrapper`, because it must not hold the estimator, whose code may read a variable that changes later.
    It answers every hook from what it recorded instead. A trace is None where the estimator keeps the default.

    Attributes:
        point: the trace of `estimate`, after `bound` and `shifted`.
        inference: the trace of `infer`.
        scale: the trace of `resample_scale`.
        shifts: how many standard errors each outside estimate has been moved by.
        unshifted: whether the outside estimates still count as uncertain.
        sampling: what `bound` was given.
        row_importance: the trace of `importance`.
        usable_rows: the trace of `finite_rows`.
        diagnostic_names: the diagnostics that `usable_rows` takes.
        costs: the names of the hooks about cost that are true of the estimator.
    """

    point: Traced
    inference: Traced | None
    scale: Traced | None
    shifts: Float[ArrayLike, " e"]
    unshifted: bool = True
    sampling: Sampling | None = None
    row_importance: Traced | None = None
    usable_rows: Traced | None = None
    diagnostic_names: tuple[str, ...] = eqx.field(static=True, default=())
    costs: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, estimator: Estimator, data: Data, sampling: Sampling) -> "Frozen":
        """Trace `estimate`, and each other method that the estimator overrides."""
        weights = sampling.weights
        shifts = np.zeros(estimator.outside_estimates)
        inference = Traced.of(estimator.infer, data, sampling) if overrides(estimator, "infer") else None
        scale = _trace_scale(estimator, data, sampling) if overrides(estimator, "resample_scale") else None
        point = _trace_estimate(estimator, shifts, data, sampling)
        row_importance = Traced.of(estimator.importance, data, weights) if overrides(estimator, "importance") else None

        usable_rows = None
        diagnostics = {}
        if overrides(estimator, "finite_rows"):
            shapes = Estimate(*eqx.filter_eval_shape(point, weights, shifts, data, sampling)).diagnostics
            diagnostics = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), dict(shapes))
            usable_rows = Traced.of(estimator.finite_rows, data, weights, diagnostics)

        return cls(
            point,
            inference,
            scale,
            shifts,
            row_importance=row_importance,
            usable_rows=usable_rows,
            diagnostic_names=tuple(diagnostics),
            costs=tuple(hook for hook in _COST_HOOKS if getattr(estimator, hook)),
        )

    @property
    def paddable(self) -> bool:
        """A trace holds for one number of rows only."""
        return False

    @property
    def slow_to_compile(self) -> bool:
        return "slow_to_compile" in self.costs

    @property
    def slow_to_run(self) -> bool:
        return "slow_to_run" in self.costs

    @property
    def uneven(self) -> bool:
        return "uneven" in self.costs

    @property
    def own_variance(self) -> bool:
        return self.inference is not None

    @property
    def outside_estimates(self) -> int:
        return np.size(self.shifts) if self.unshifted else 0

    def shifted(self, shifts: Float[Array, " e"]) -> "Frozen":
        return dataclasses.replace(self, shifts=shifts, unshifted=False)

    def bound(self, sampling: Sampling) -> "Frozen":
        return dataclasses.replace(self, sampling=sampling)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return Estimate(*self.point(weights, self.shifts, data, self.sampling))

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if self.inference is None:
            return super().infer(data, sampling, joint=joint)
        return self.inference(data, sampling)

    def importance(self, data: Data, weights: Float[Array, " n"]) -> Float[Array, "n m"] | None:
        return None if self.row_importance is None else self.row_importance(data, weights)

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        # An estimator's own `infer` may pass on fewer diagnostics than its `estimate` gave.
        if self.usable_rows is None or not set(self.diagnostic_names) <= set(diagnostics):
            return super().finite_rows(data, weights, diagnostics)
        return self.usable_rows(data, weights, {name: diagnostics[name] for name in self.diagnostic_names})

    def resample_scale(self, data: Data, sampling: Sampling) -> ResampleScale:
        scale = self.scale
        if scale is None:
            return super().resample_scale(data, sampling)
        return lambda multipliers, normal: scale(multipliers, normal, data, sampling)


def _trace_estimate(estimator: Estimator, shifts: Float[np.ndarray, " e"], data: Data, sampling: Sampling) -> Traced:
    def point(weights: Array, shifts: Array, data: Data, sampling: Sampling) -> tuple:
        bound = estimator.bound(sampling)
        shifted = bound.shifted(shifts) if estimator.outside_estimates else bound
        result = shifted.estimate(data, weights)
        if not isinstance(result, Estimate):
            raise TypeError(f"estimate must return a jaxsemi.Estimate, not a {type(result).__name__}.")
        fields = result.params, result.status, result.nuisance, result.diagnostics, result.undefined
        return tuple(map(ordered, fields))

    return Traced.of(point, sampling.weights, shifts, data, sampling, data_from=2)


def _trace_scale(estimator: Estimator, data: Data, sampling: Sampling) -> Traced:
    def factor(multipliers: Array, normal: Array, data: Data, sampling: Sampling) -> ArrayLike:
        return estimator.resample_scale(data, sampling)(multipliers, normal)

    return Traced.of(factor, sampling.weights, 0.0, data, sampling, data_from=2)
