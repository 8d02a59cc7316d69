"""The variance of N, which is the last parameter, in a closed population.

With a = ∂N/∂w, and a = 0 for an animal never seen, the error of N is Σ w(a − 1) over the whole population. The
jackknife's Σ (wa)² would instead take the population itself for a random sample.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi_kernels import solve

UNSEEN = "unseen"
"""The diagnostic that holds how many animals never seen each row stands for, per unit of its weight."""


def closed_population(jackknife: Solution, sampling: Sampling) -> Solution:
    """The jackknife's solution, with the variance, covariances and influence of N put right."""
    gradient, cov, _ = _covariance(jackknife, sampling)
    return dataclasses.replace(
        jackknife,
        standard_error=jackknife.standard_error.at[-1].set(jnp.sqrt(cov[-1, -1])),
        cov=cov,
        influence=jnp.where(jackknife.converged, sampling.influence(gradient).T, jnp.nan),
        diagnostics={name: value for name, value in jackknife.diagnostics.items() if name != UNSEEN},
    )


def resample_scale(jackknife: Solution, sampling: Sampling) -> Callable[[Array, Array], Array]:
    """The factor on a resample's weights that gives N its variance. It moves no coefficient.

    Resampling varies the total weight, and the sizes of the clusters, which are fixed in the population; and it does
    not vary who is seen. So the factor divides out the first, and draws the second from a normal law.
    """
    N, a, weights = jackknife.estimate[-1], _gradient(jackknife, sampling)[-1], sampling.case_weights
    _, cov, through_fit = _covariance(jackknife, sampling)
    resampled = a - N / weights.sum() if sampling.clusters is None else through_fit
    sd = jnp.sqrt(jax.nn.relu(cov[-1, -1] - jnp.sum(sampling.independent_terms(resampled) ** 2)))
    return lambda multipliers, normal: (N + sd * normal) / ((multipliers * weights) @ (a - resampled))


def _gradient(jackknife: Solution, sampling: Sampling) -> Float[Array, "p n"]:
    return jackknife.influence.T / jnp.where(sampling.case_weights == 0, 1, sampling.influence_weights)


def _covariance(
    jackknife: Solution, sampling: Sampling
) -> tuple[Float[Array, "p n"], Float[Array, "p p"], Float[Array, " n"]]:
    """∂θ/∂w with N's row shifted, the covariance, and the regression of that row on the coefficients' rows."""
    gradient, squares = _gradient(jackknife, sampling), sampling.influence_weights**2
    # The shift of every a that makes Σ w²(a − shift)² equal to Σ w²(a − 1)² plus w² for each animal never seen.
    excess, unseen = (squares @ each / squares.sum() for each in (gradient[-1] - 1, jackknife.diagnostics[UNSEEN]))
    gradient = gradient.at[-1].add(jnp.sqrt(excess**2 + unseen) - excess - 1)
    cov = (gradient * squares) @ gradient.T
    through_fit = solve(cov[:-1, :-1], cov[:-1, -1]) @ gradient[:-1]
    if sampling.clusters is not None:
        # A cluster's true size is unknown, so only the part of a that has mean 0 among those seen can be summed
        # within it. The rest is given the same design effect.
        terms = sampling.independent_terms(gradient.at[-1].set(through_fit))
        clustered, independent = terms @ terms.T, squares @ through_fit**2
        design_effect = clustered[-1, -1] / jnp.where(independent > 0, independent, 1)
        cov = clustered.at[-1, -1].set(design_effect * cov[-1, -1])
    return gradient, cov, through_fit
