"""The generalised method of moments: more equations than parameters."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data, Params
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.estimate import Estimate, first_failure, stop_gradient
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.jackknife import from_gradient
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.moments import Matrix, Moments, Vector
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.smoothing import smoothed_root
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.zero_weights import moderate
from jaxsemi.errors import check_choice
from jaxsemi.tracing import refuse_fixed_overrun
from jaxsemi_kernels import Linearisation, Root, Status, find_root, inverse, invert, solve
from jaxsemi_kernels.marks import marked

Method = Literal["two-step", "iterated", "cue"]

_WORST_CONDITION = 1e9
"""Of the instruments' Gram matrix. The inverse of a worse one keeps too few digits to serve as a weight."""


class GMM(Estimator):
    """Pure GMM. `moments` and `init` are as in `solve`, with at least as many equations as parameters.

    The covariance is (G'S⁻¹G)⁻¹ with S at the estimate. `diagnostics["j_statistic"]` is Hansen's J.
    With `smooth`, for moments that jump in θ, G is a smoothed slope and every method iterates. With `fallback`, for a
    poor `init`, the search starts from a root of the first moments, one for each parameter, if `solve` finds one.
    If `fallback` is left out, a pure call does without that, and `jaxsemi.fit` tries it after a failure.
    """

    own_variance: ClassVar[bool] = True

    moments: Equation = eqx.field(converter=as_equation)
    init: Params = eqx.field(converter=ordered)
    method: Method = eqx.field(static=True, default="two-step")
    first_weight: Float[ArrayLike, "q q"] | None = None
    _sampling: Sampling | None = None
    smooth: bool = eqx.field(static=True, default=False, kw_only=True)
    fallback: bool | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("method", self.method, ["two-step", "iterated", "cue"])

    @property
    def paddable(self) -> bool:
        return not self.moments.couples_rows

    def bound(self, sampling: Sampling) -> "GMM":
        return dataclasses.replace(self, _sampling=sampling)

    def by_row(self, theta: Vector, data: Data, weights: Float[Array, " n"]) -> Float[Array, "q n"]:
        """∂U/∂w."""
        return self.moments.by_row(Layout.of(self.init).unflatten(theta), data, weights)

    def moments_of(self, data: Data, weights: Float[Array, " n"]) -> Moments:
        sampling = self._sampling or Sampling(jnp.ones_like(weights))
        layout = Layout.of(self.init)
        # In a bootstrap, a unit drawn k times counts k times in S.
        root_copies = stop_gradient(jnp.sqrt(weights / jnp.where(weights == 0, 1, sampling.case_weights)))

        def covariance(theta: Vector) -> Matrix:
            terms = sampling.independent_terms(self.by_row(theta, data, weights) * root_copies)
            return terms @ terms.T

        def total(theta: Vector) -> Float[Array, " q"]:
            return self.moments(layout.unflatten(theta), data, weights)

        return Moments(total, covariance, len(weights), reversible=not self.moments.has_gaps)

    def _default_weight(self, moments: Moments, start: Vector, data: Data, weights: Float[Array, " n"]) -> Matrix:
        """Two-stage least squares where that has a meaning; otherwise each moment in units of its own size.

        For moments z(y − x'θ) whose first parameter is the intercept, the derivative in it is −z.
        """
        along_first = jnp.eye(len(start))[0]
        _, z = jax.jvp(lambda theta: self.by_row(theta, data, weights), (start,), (along_first,))
        gram = (z * weights) @ z.T
        inversion = invert(gram)
        condition = jnp.abs(gram * inversion.inverse).sum()  # a measure that no change of units alters
        usable = ~inversion.singular & (condition < _WORST_CONDITION)
        sizes = self.by_row(start, data, weights) ** 2 @ weights
        return inverse(jnp.where(usable, gram, jnp.diag(jnp.where(sizes > 0, sizes, 1))))

    def _better_start(self, moments: Moments, start: Vector, data: Data, weights: Float[Array, " n"]) -> Vector:
        """A root of the first p moments, or else `start`.

        U'WU can have a local minimum, or fall for ever, where the equations themselves still lead to a root.
        """
        leading = slice(len(start))

        def linearise(theta: Vector) -> Linearisation:
            local = self.moments.linearise(Layout.of(self.init), theta, data, weights)
            return jax.tree.map(lambda part: part[leading], local)

        root = find_root(lambda theta: moments.total(theta)[leading], start, linearise=linearise, fallback=True)
        return stop_gradient(jnp.where(root.status == 0, root.x, start))

    def _as_in_a_frame(self, data: Data, weights: Float[Array, " n"]) -> tuple["GMM", Data]:
        moments, data = self.moments.as_in_a_frame(self.init, data, weights)
        return dataclasses.replace(self, moments=moments), data

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        estimator, data = self._as_in_a_frame(data, weights)
        return moderate(estimator.by_row(diagnostics["last"], data, weights).T, weights)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        estimator, data = self._as_in_a_frame(data, weights)
        return estimator._estimate(data, weights)  # noqa: SLF001

    def _estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        data = self.moments.usable(data, weights)
        moments = self.moments_of(data, weights)
        start = flatten(self.init)
        self._check_sizes(moments, start)
        if self.smooth:
            return self._smoothed(moments, data, weights)

        first = self._first_step(moments, start, data, weights)
        S = moments.covariance(first.x)
        root = self._later_steps(moments, S, first.x)
        U = moments.total(root.x)
        is_redundant = jnp.isfinite(S).all() & invert(S).singular
        status = first_failure(first.status, jnp.where(is_redundant, int(Status.SINGULAR), 0), root.status)
        diagnostics = {
            "j_statistic": U @ solve(S, U) if self.method == "two-step" else moments.objective(root.x),
            "moment_cov": S,
            "runaway": first.runaway | root.runaway,
            "last": jnp.where(first.status == 0, root.x, first.x),
        }
        # The leverages must be those of G'S⁻¹U with G and S fixed, since the variance is of that equation's root.
        projection = stop_gradient(solve(S, moments.jacobian(root.x)).T)
        theta = marked(root.x, lambda theta: projection @ moments.total(theta))
        return Estimate(Layout.of(self.init).unflatten(theta), status, diagnostics=diagnostics)

    def _check_sizes(self, moments: Moments, start: Vector) -> None:
        refuse_fixed_overrun(moments.total, start)
        count = jax.eval_shape(moments.total, start).size
        if count < len(start):
            raise ValueError(f"There are {count} moment(s) for {len(start)} parameters; GMM needs at least as many.")
        if self.first_weight is not None and jnp.shape(self.first_weight) != (count, count):
            raise ValueError(f"first_weight must be {count} by {count}, with a row for each moment.")

    def _first_step(self, moments: Moments, start: Vector, data: Data, weights: Float[Array, " n"]) -> Root:
        if self.fallback:
            start = self._better_start(moments, start, data, weights)
        weight = self._default_weight(moments, start, data, weights) if self.first_weight is None else self.first_weight
        return moments.weighted(jnp.asarray(weight, float), start)

    def _later_steps(self, moments: Moments, S: Matrix, first_estimate: Vector) -> Root:
        two_step = moments.weighted(inverse(S), first_estimate)
        if self.method == "iterated":
            return moments.iterated(two_step.x)
        if self.method == "cue":
            return moments.continuously_updated(two_step.x)
        return two_step

    def _smoothed(self, moments: Moments, data: Data, weights: Float[Array, " n"]) -> Estimate:
        layout = Layout.of(self.init)
        root = smoothed_root(self.moments, layout, data, weights, self._sampling, flatten(self.init))
        diagnostics = {
            "j_statistic": moments.objective(root.x),
            "moment_cov": moments.covariance(root.x),
            "slope": root.jacobian,
            "last": root.x,
        }
        return Estimate(layout.unflatten(root.x), root.status, diagnostics=diagnostics)

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        """The usual influence values, −(G'S⁻¹G)⁻¹G'S⁻¹ ∂U/∂w.

        The exact derivative of the estimate adds terms in U, which vanish in large samples. Peers leave them out.
        """
        if self.smooth and self.moments.couples_rows:  # the weights may move a threshold, which `by_row` does not see
            return Estimator.infer(self, data, sampling, joint=joint)
        weights = sampling.case_weights
        estimator, data = self._as_in_a_frame(data, weights)
        bound = estimator.bound(sampling)
        data = self.moments.usable(data, weights)
        result = bound._estimate(data, weights)  # noqa: SLF001
        moments = bound.moments_of(data, weights)
        theta = flatten(result.params)
        G = result.diagnostics["slope"] if self.smooth else moments.jacobian(theta)
        projection = solve(moments.covariance(theta), G).T
        gradient = -solve(projection @ G, projection) @ bound.by_row(theta, data, weights)
        solution = from_gradient(theta, gradient, sampling, result.status, Layout.of(self.init))
        return dataclasses.replace(solution, diagnostics=dict(result.diagnostics))
