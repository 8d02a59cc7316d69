"""The variance of N, which is the last parameter, in a closed population.

Let a = ∂N/∂w, where w is an animal's weight, and let a = 0 for an animal never seen. Then the error of N is Σ w(a − 1)
over the whole population. The jackknife's Σ (wa)² would instead take the population itself for a random sample.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.estimator import ResampleScale
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi_kernels import solve

UNSEEN = "unseen"
"""The diagnostic that holds how many animals never seen each row stands for, per unit of its weight."""


class _Corrected(NamedTuple):
    """The variance of all the parameters, with N's put right."""

    gradient: Float[Array, "p n"]
    """The parameters' derivatives in the weights. N's row is shifted, so that its squares give N's variance."""
    cov: Float[Array, "p p"]
    through_coefficients: Float[Array, " n"]
    """The part of N's row that its regression on the coefficients' rows explains."""


def closed_population(jackknife: Solution, sampling: Sampling) -> Solution:
    """The jackknife's solution, with the variance, covariances and influence of N put right."""
    gradient, cov, _ = _corrected(jackknife, sampling)
    return dataclasses.replace(
        jackknife,
        standard_error=jackknife.standard_error.at[-1].set(jnp.sqrt(cov[-1, -1])),
        cov=cov,
        influence=jnp.where(jackknife.converged, sampling.influence(gradient).T, jnp.nan),
        diagnostics={name: value for name, value in jackknife.diagnostics.items() if name != UNSEEN},
    )


def resample_scale(jackknife: Solution, sampling: Sampling) -> ResampleScale:
    """The factor on a resample's weights that gives N its variance. It moves no coefficient.

    Resampling varies the total weight, and the sizes of the clusters, which are fixed in the population; and it does
    not vary who is seen. So the factor divides out the first, and draws the second from a normal law.
    """
    N = jackknife.estimate[-1]
    a = _gradient(jackknife, sampling)[-1]
    weights = sampling.case_weights
    corrected = _corrected(jackknife, sampling)
    # The part of a whose variation resampling gets right.
    resampled = a - N / weights.sum() if sampling.clusters is None else corrected.through_coefficients
    resampled_variance = jnp.sum(sampling.independent_terms(resampled) ** 2)
    remaining_sd = jnp.sqrt(jax.nn.relu(corrected.cov[-1, -1] - resampled_variance))

    def scale(multipliers: Float[Array, " n"], normal: Float[Array, ""]) -> Float[Array, ""]:
        return (N + remaining_sd * normal) / ((multipliers * weights) @ (a - resampled))

    return scale


def _gradient(jackknife: Solution, sampling: Sampling) -> Float[Array, "p n"]:
    return jackknife.influence.T / jnp.where(sampling.case_weights == 0, 1, sampling.influence_weights)


def _corrected(jackknife: Solution, sampling: Sampling) -> _Corrected:
    squared_weights = sampling.influence_weights**2

    def mean(values: Float[Array, " n"]) -> Float[Array, ""]:
        return squared_weights @ values / squared_weights.sum()

    # Add to every a the shift that makes Σ w²(a + shift)² equal to Σ w²(a − 1)², plus w² for each animal never seen.
    unshifted = _gradient(jackknife, sampling)
    excess = mean(unshifted[-1] - 1)
    shift = jnp.sqrt(excess**2 + mean(jackknife.diagnostics[UNSEEN])) - excess - 1
    gradient = unshifted.at[-1].add(shift)
    cov = (gradient * squared_weights) @ gradient.T
    through_coefficients = solve(cov[:-1, :-1], cov[:-1, -1]) @ gradient[:-1]
    if sampling.clusters is None:
        return _Corrected(gradient, cov, through_coefficients)

    # A cluster's true size is unknown, so only the part of a that has mean 0 among those seen can be summed within it.
    # The rest is given the same design effect.
    by_cluster = sampling.independent_terms(gradient.at[-1].set(through_coefficients))
    clustered_cov = by_cluster @ by_cluster.T
    unclustered_variance = squared_weights @ through_coefficients**2
    design_effect = clustered_cov[-1, -1] / jnp.where(unclustered_variance > 0, unclustered_variance, 1)
    return _Corrected(gradient, clustered_cov.at[-1, -1].set(design_effect * cov[-1, -1]), through_coefficients)
