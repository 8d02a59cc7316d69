"""The infinitesimal jackknife (Jaeckel 1972): a variance from the derivative of an estimate in the case weights."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsemi.engine.batches import in_batches, width_of_pass
from jaxsemi.engine.estimate import Estimate, first_failure
from jaxsemi.engine.layout import Layout, flatten
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.solution import Solution
from jaxsemi_kernels import Status
from jaxsemi_kernels.for_numpy import is_for_numpy


def jackknife(estimate: Callable[[Float[Array, " n"]], Estimate], sampling: Sampling, joint: bool) -> Solution:
    """The solution for an estimate that is a function of the case weights, with a solution for each nuisance fit.

    Without `joint`, the main parameters get standard errors but no covariance or influence values.
    """
    linearised = _Linearised(estimate, sampling.case_weights)
    values, *nuisance_values = linearised.blocks
    layout, *nuisance_layouts = linearised.layouts

    # A compiler drops a pass that its program ignores, so the nuisance fits get one of their own. For NumPy it
    # matters more to trace only one.
    nuisance_gradients = []
    if joint and nuisance_values and is_for_numpy():
        gradient, *nuisance_gradients = linearised.gradients_from(0)
        solution = from_gradient(values, gradient, sampling, linearised.status, layout)
    elif joint:
        solution = from_gradient(values, linearised.main_gradient(), sampling, linearised.status, layout)
    else:
        solution = from_variance(values, linearised.main_variance(sampling), linearised.status, layout)
    if nuisance_values and not nuisance_gradients:
        nuisance_gradients = linearised.gradients_from(1)

    nuisance = {}
    for k, name in enumerate(linearised.nuisance_names):
        part = from_gradient(nuisance_values[k], nuisance_gradients[k], sampling, solution.status, nuisance_layouts[k])
        nuisance[name] = dataclasses.replace(part, part=name)
    solution = dataclasses.replace(solution, nuisance=nuisance, diagnostics=linearised.diagnostics)
    if linearised.undefined is None:
        return solution
    return _with_nan_at(solution, linearised.undefined.ravel())


def jackknife_with_outside(
    estimate: Callable[[Float[Array, " n"], Float[Array, " e"]], Estimate], count: int, sampling: Sampling, joint: bool
) -> Solution:
    """The same for `estimate(weights, shifts)`, which also rests on `count` independent estimates from elsewhere.

    Each of those acts as one more row, whose weight less 1 shifts it by that many standard errors.
    """
    rows = len(sampling.weights)
    extended = sampling.extended(count)
    solution = jackknife(lambda weights: estimate(weights[:rows], weights[rows:] - 1), extended, joint)
    return _first_rows(solution, rows)


class _Linearised:
    """An estimate, and the reverse passes that give its derivative in the case weights.

    Attributes:
        blocks: the main parameters as a vector, then those of each nuisance fit.
        layouts: the form that each block had in the `Estimate`.
    """

    def __init__(self, estimate: Callable[[Array], Estimate], weights: Float[Array, " n"]) -> None:
        def blocks(weights: Array) -> tuple[list[Array], tuple]:
            result = estimate(weights)
            trees = [result.params, *result.nuisance.values()]
            self.layouts = [Layout.of(tree) for tree in trees]
            self.nuisance_names = list(result.nuisance)
            vectors = [flatten(tree) for tree in trees]
            return vectors, (first_failure(result.status), dict(result.diagnostics), result.undefined)

        self.blocks, self._pull_back, extras = jax.vjp(blocks, weights, has_aux=True)
        self.status, self.diagnostics, self.undefined = extras
        self._zeros = [jnp.zeros_like(block) for block in self.blocks]
        self._width = width_of_pass(self._pull_back, self._zeros, len(weights))

    def main_gradient(self) -> Float[Array, "p n"]:
        """∂θ/∂w for the main parameters."""
        return self._along_each_axis(self._main_pass, len(self.blocks[0]))

    def main_variance(self, sampling: Sampling) -> Float[Array, " p"]:
        """The variances of the main parameters, without ever holding all of ∂θ/∂w."""

        def variance(direction: Array) -> Array:
            return jnp.sum(sampling.independent_terms(self._main_pass(direction)) ** 2)

        return self._along_each_axis(variance, len(self.blocks[0]))

    def gradients_from(self, first: int) -> list[Float[Array, "_ n"]]:
        """∂θ/∂w for each block from number `first` on, in one batch of reverse passes."""
        wanted = self.blocks[first:]
        split = Layout.of(wanted).unflatten

        def reverse_pass(direction: Array) -> Array:
            return self._pull_back([*self._zeros[:first], *split(direction)])[0]

        stacked = self._along_each_axis(reverse_pass, sum(map(len, wanted)))
        return [part.T for part in split(stacked.T)]

    def _main_pass(self, direction: Float[Array, " p"]) -> Float[Array, " n"]:
        return self._pull_back([direction, *self._zeros[1:]])[0]

    def _along_each_axis(self, function: Callable[[Array], Array], size: int) -> Array:
        """The results of `function` for each unit vector of this size, stacked."""
        return in_batches(lambda axis: function((jnp.arange(size) == axis).astype(float)), size, self._width)


def _with_nan_at(solution: Solution, undefined: Bool[Array, " p"]) -> Solution:
    """Blank out the undefined points of a curve. The fit fails only if no point is left."""
    factor = jnp.where(undefined, jnp.nan, 1)
    has_cov = solution.cov.size > 0
    return dataclasses.replace(
        solution,
        estimate=jnp.where(undefined, jnp.nan, solution.estimate),
        standard_error=jnp.where(undefined, jnp.nan, solution.standard_error),
        cov=solution.cov * jnp.outer(factor, factor) if has_cov else solution.cov,
        influence=solution.influence * factor if has_cov else solution.influence,
        status=first_failure(solution.status, jnp.where(undefined.all(), int(Status.SINGULAR), 0)),
    )


def _first_rows(solution: Solution, rows: int) -> Solution:
    """Keep the influence values of the first rows only, in the nuisance fits too."""
    nuisance = {name: _first_rows(part, rows) for name, part in solution.nuisance.items()}
    return dataclasses.replace(solution, influence=solution.influence[:rows], nuisance=nuisance)


def from_variance(
    values: Float[Array, " p"], variance: Float[Array, " p"], status: Int[ArrayLike, ""], layout: Layout
) -> Solution:
    """A `Solution` without covariance or influence values, and all NaN if the fit failed."""
    finite = jnp.isfinite(values + variance).all()
    status = first_failure(status, jnp.where(finite, 0, int(Status.NOT_FINITE)))
    positive = variance > 0
    se = jnp.where(positive, jnp.sqrt(jnp.where(positive, variance, 1)), 0)  # a square root has no derivative at 0
    converged = status == 0
    empty = jnp.zeros((0, 0))
    return Solution(
        jnp.where(converged, values, jnp.nan), jnp.where(converged, se, jnp.nan), empty, empty, status, layout
    )


def from_gradient(
    values: Float[Array, " p"],
    gradient: Float[Array, "p n"],
    sampling: Sampling,
    status: Int[ArrayLike, ""],
    layout: Layout,
) -> Solution:
    """A whole `Solution` from an estimate and ∂θ/∂w."""
    terms = sampling.independent_terms(gradient)
    solution = from_variance(values, jnp.square(terms).sum(axis=1), status, layout)
    cov = jnp.where(solution.converged, terms @ terms.T, jnp.nan)
    influence = jnp.where(solution.converged, sampling.influence(gradient).T, jnp.nan)
    return dataclasses.replace(solution, cov=cov, influence=influence)
