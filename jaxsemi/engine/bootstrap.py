"""The bootstrap: the same estimator under redrawn case weights."""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import is_wide
from jaxsemi.engine.estimator import Estimator, first_failure, from_variance, held
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.errors import whole_number
from jaxsemi_kernels import Status

_MOST_FAILED = 0.1


def _refit_once(
    estimator: Estimator, data: Data, weights: Float[Array, " n"], shifts: Float[Array, " e"], part: str | None
) -> Float[Array, " p"]:
    fit = (estimator.shifted(shifts) if estimator.outside_estimates else estimator).estimate(data, weights)
    undefined = False if fit.undefined is None or part is not None else fit.undefined.ravel()
    return jnp.where(
        (fit.status != 0) | undefined, jnp.nan, flatten(fit.params if part is None else fit.nuisance[part])
    )


def refit(
    estimator: Estimator,
    data: Data,
    sampling: Sampling,
    multipliers: Float[Array, "b n"],
    normals: Float[Array, "b e+1"],
    part: str | None,
) -> Float[Array, "b p"]:
    """Estimates under multiples of the case weights, or NaN. `normals` drive `resample_scale` and `shifted`."""
    bound, weights = estimator.bound(sampling), sampling.case_weights
    scale = estimator.resample_scale(data, sampling)

    def once(multipliers: Array, normal: Array) -> Array:
        return _refit_once(bound, data, scale(multipliers, normal[0]) * weights * multipliers, normal[1:], part)

    columns = max(math.prod(jnp.shape(leaf)[1:]) for leaf in jax.tree.leaves(data))
    if estimator.uneven or is_wide(multipliers.size, columns):
        return lax.map(lambda draw: once(*draw), (multipliers, normals))
    return jax.vmap(once)(multipliers, normals)


class Bootstrapped(Wrapper):
    """A pure estimator whose standard errors come from resampling rows, or clusters.

    Failed resamples are left out, and counted in `diagnostics["failed"]`; over a tenth of them fails the fit.
    """

    wrapped_field: ClassVar[str] = "estimator"
    own_variance: ClassVar[bool] = True

    estimator: Estimator
    resamples: int = eqx.field(static=True, default=200)
    seed: Int[ArrayLike, ""] = 0

    def __check_init__(self) -> None:
        if not hasattr(self.estimator, "infer"):
            raise TypeError("Bootstrapped takes an Estimator, such as js.MEstimator(psi, init), not a plain function.")
        whole_number("resamples", self.resamples, 2, 100_000)

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if sampling.frequencies is not None:
            raise ValueError("Bootstrapped takes no frequency weights. Repeat the rows, or use Fit.bootstrap.")
        plain, bound = self.estimator.infer(data, sampling), self.estimator.bound(sampling)
        rows, scale = len(sampling.weights), self.estimator.resample_scale(data, sampling)
        unit_of_row = jnp.arange(rows) if sampling.clusters is None else sampling.clusters
        present = jnp.zeros(rows, bool).at[unit_of_row].max(sampling.weights != 0)
        units, count = jnp.flatnonzero(present, size=rows), present.sum()
        # Digits of the estimate join the seed, so that the replicates of a study do not share their resamples.
        digits = (jnp.nan_to_num(held(jnp.nansum(plain.estimate))) * 1e6 % 2**31).astype(jnp.uint32)
        key = jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), digits)

        def resample(number: Array) -> Array:
            uniform = jax.random.uniform(jax.random.fold_in(key, number), (rows + 1 + bound.outside_estimates,))
            drawn, normal = units[(uniform[:rows] * count).astype(int)], jax.scipy.special.ndtri(uniform[rows:])
            copies = jnp.zeros(rows).at[drawn].add(1.0 * (jnp.arange(rows) < count))[unit_of_row]
            return _refit_once(bound, data, scale(copies, normal[0]) * sampling.weights * copies, normal[1:], None)

        draws = lax.map(resample, jnp.arange(self.resamples))
        usable = jnp.isfinite(draws).all(axis=1, keepdims=True)
        deviations = jnp.where(usable, draws - jnp.mean(draws, axis=0, where=usable), 0) / jnp.sqrt(usable.sum() - 1)
        status = first_failure(plain.status, jnp.where(usable.mean() < 1 - _MOST_FAILED, int(Status.NO_ROOT), 0))
        solution = from_variance(plain.estimate, (deviations**2).sum(axis=0), status, plain.layout)
        cov = jnp.where(solution.converged, deviations.T @ deviations, jnp.nan)
        return dataclasses.replace(
            solution, cov=cov, influence=plain.influence, diagnostics={**plain.diagnostics, "failed": (~usable).sum()}
        )
