"""Estimated weights at the pure level: two estimators, one after the other."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsemi.aliases import Data, DataRow, Params
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.sampling import Sampling, without_nan_padding
from jaxsemi.engine.wrapper import Wrapper


class Reweighted(Wrapper):
    """A pure estimator under weights that another has estimated from the same rows, with both steps' uncertainty.

    The data are a pair: those of `estimator`, and those of `first`. The first step is `nuisance["first"]`.

    Attributes:
        weight: `weight(theta, row) -> number`, from the parameters of `first` and one row of its data. A row that gets
            the weight 0 may hold NaN in the data of `estimator`.
    """

    wrapped_field: ClassVar[str] = "estimator"

    estimator: Estimator
    first: Estimator
    weight: Callable[[Params, DataRow], Float[ArrayLike, ""]]

    def __check_init__(self) -> None:
        for each in (self.estimator, self.first):
            if not isinstance(each, Estimator):
                raise TypeError(f"Reweighted takes two Estimators, such as js.MEstimator(psi, init), not {each!r}.")
            if each.own_variance:
                raise ValueError(
                    f"{type(each).__name__} has a variance of its own, which Reweighted cannot carry on. Put "
                    "Bootstrapped around the Reweighted estimator, or use estimated weights in a fit to a frame."
                )

    def wrapped_data(self, data: Data) -> Data:
        return data[0]

    def _check_data(self, data: Data) -> None:
        if type(data) not in (tuple, list) or len(data) != 2:
            raise TypeError("Reweighted takes a pair of data: those of its estimator, and those of its first step.")
        self.estimator._check_data(data[0])  # noqa: SLF001
        self.first._check_data(data[1])  # noqa: SLF001

    @property
    def paddable(self) -> bool:
        return self.estimator.paddable and self.first.paddable

    @property
    def outside_estimates(self) -> int:
        return self.estimator.outside_estimates + self.first.outside_estimates

    def shifted(self, shifts: Float[Array, " e"]) -> Self:
        def moved(estimator: Estimator, by: Array) -> Estimator:
            return estimator.shifted(by) if len(by) else estimator

        own, of_first = jnp.split(shifts, [self.estimator.outside_estimates])
        return dataclasses.replace(self, estimator=moved(self.estimator, own), first=moved(self.first, of_first))

    def bound(self, sampling: Sampling) -> Self:
        return dataclasses.replace(self, estimator=self.estimator.bound(sampling), first=self.first.bound(sampling))

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        rows, first_rows = data
        first = self.first.estimate(first_rows, weights)
        usable_rows = without_nan_padding(first_rows, weights)
        factors = jnp.asarray(jax.vmap(self.weight, (None, 0))(first.params, usable_rows))
        if jnp.shape(factors) != weights.shape:
            raise ValueError(f"weight must give one number for a row, not shape {jnp.shape(factors)[1:]}.")
        reweighted = weights * jnp.where(factors < 0, jnp.nan, factors)
        second = self.estimator.estimate(without_nan_padding(rows, reweighted), reweighted)
        status = first_failure(first.status, second.status)
        return dataclasses.replace(second, status=status, nuisance={**second.nuisance, "first": first.params})
