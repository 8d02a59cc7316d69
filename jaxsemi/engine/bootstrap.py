"""The bootstrap: the same estimator under redrawn case weights."""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import is_wide
from jaxsemi.engine.estimate import first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_variance
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.wrapper import Wrapper
from jaxsemi.errors import whole_number
from jaxsemi_kernels import Status
from jaxsemi_kernels.marks import replicate_seed

_MOST_FAILED = 0.1
"""The share of resamples that may fail. Those are the extreme ones, so the rest understate the spread."""
_MOST_RESAMPLES = 100_000
"""The Monte Carlo error of a standard error is then 0.2%, and more would only cost time."""


def _refit_once(
    estimator: Estimator, data: Data, weights: Float[Array, " n"], shifts: Float[Array, " e"], part: str | None
) -> Float[Array, " p"]:
    """The estimate, or its nuisance `part`, with NaN for whatever has no value."""
    shifted = estimator.shifted(shifts) if estimator.outside_estimates else estimator
    fit = shifted.estimate(data, weights)
    missing = fit.status != 0
    if part is None and fit.undefined is not None:
        missing = missing | fit.undefined.ravel()
    return jnp.where(missing, jnp.nan, flatten(fit.params if part is None else fit.nuisance[part]))


def refit(
    estimator: Estimator,
    data: Data,
    sampling: Sampling,
    multipliers: Float[Array, "b n"],
    normals: Float[Array, "b e+1"],
    part: str | None,
) -> Float[Array, "b p"]:
    """Estimates under multiples of the case weights, or NaN. `normals` drive `resample_scale` and `shifted`."""
    bound = estimator.bound(sampling)
    weights = sampling.case_weights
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
        whole_number("resamples", self.resamples, 2, _MOST_RESAMPLES)

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if sampling.frequencies is not None:
            raise ValueError("Bootstrapped takes no frequency weights. Repeat the rows, or use Fit.bootstrap.")
        plain = self.estimator.infer(data, sampling)
        draws = self._resampled_estimates(data, sampling, self._key(plain))
        usable = jnp.isfinite(draws).all(axis=1, keepdims=True)
        deviations = jnp.where(usable, draws - jnp.mean(draws, axis=0, where=usable), 0) / jnp.sqrt(usable.sum() - 1)
        too_many_failed = usable.mean() < 1 - _MOST_FAILED
        status = first_failure(plain.status, jnp.where(too_many_failed, int(Status.NO_ROOT), 0))
        solution = from_variance(plain.estimate, (deviations**2).sum(axis=0), status, plain.layout)
        cov = jnp.where(solution.converged, deviations.T @ deviations, jnp.nan)
        diagnostics = {**plain.diagnostics, "failed": (~usable).sum()}
        return dataclasses.replace(solution, cov=cov, influence=plain.influence, diagnostics=diagnostics)

    def _key(self, plain: Solution) -> Key[Array, ""]:
        """A second number joins the seed, so that data sets do not share their resamples.

        In a study it comes from the replicate's key. Elsewhere there is none, and digits of the estimate serve.
        """
        total = jnp.nan_to_num(stop_gradient(jnp.nansum(plain.estimate)))
        digits = (total * 1e6 % 2**31).astype(jnp.uint32)
        return jax.random.fold_in(jax.random.key(self.seed, impl="threefry2x32"), replicate_seed(default=digits))

    def _resampled_estimates(self, data: Data, sampling: Sampling, key: Key[Array, ""]) -> Float[Array, "b p"]:
        bound = self.estimator.bound(sampling)
        scale = self.estimator.resample_scale(data, sampling)
        rows = len(sampling.weights)
        unit_of_row = jnp.arange(rows) if sampling.clusters is None else sampling.clusters
        has_weight = jnp.zeros(rows, bool).at[unit_of_row].max(sampling.weights != 0)
        units = jnp.flatnonzero(has_weight, size=rows)
        count = has_weight.sum()

        def resample(number: Array) -> Float[Array, " p"]:
            uniform = jax.random.uniform(jax.random.fold_in(key, number), (rows + 1 + bound.outside_estimates,))
            # Shapes must be fixed, so there is a draw for every row, and only the first `count` are used.
            drawn = units[(uniform[:rows] * count).astype(int)]
            copies = jnp.zeros(rows).at[drawn].add(1.0 * (jnp.arange(rows) < count))[unit_of_row]
            normal = jax.scipy.special.ndtri(uniform[rows:])
            return _refit_once(bound, data, scale(copies, normal[0]) * sampling.weights * copies, normal[1:], None)

        return lax.map(resample, jnp.arange(self.resamples))
