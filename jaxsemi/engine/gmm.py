"""The generalised method of moments: more equations than parameters."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsemi.aliases import Data, Params
from jaxsemi.engine.batches import forward_jacobian, is_wide
from jaxsemi.engine.equation import Equation, as_equation
from jaxsemi.engine.estimator import Estimate, Estimator, first_failure, held
from jaxsemi.engine.jackknife import from_gradient
from jaxsemi.engine.layout import Layout, flatten, ordered
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.smoothing import smoothed_root
from jaxsemi.engine.solution import Solution
from jaxsemi.engine.zero_weights import moderate
from jaxsemi.errors import check_choice
from jaxsemi.tracing import refuse_fixed_overrun
from jaxsemi_kernels import Linearisation, Root, Status, eigh, find_root, inverse, invert, solve
from jaxsemi_kernels.marks import marked
from jaxsemi_kernels.minimise import Quadratic, descend

Method = Literal["two-step", "iterated", "cue"]
Vector = Float[Array, " p"]
Matrix = Float[Array, "q q"]
_MOST_DESCENT_STEPS = 100


class Moments(eqx.Module):
    """The summed moments U(θ) and their covariance S(θ). Fits are differentiable in what they close over."""

    total: Callable[[Vector], Float[Array, " q"]]
    covariance: Callable[[Vector], Matrix]
    rows: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)
    """Whether U has a reverse derivative, which a mask on NaN spoils."""

    def with_jacobian(self, theta: Vector) -> tuple[Float[Array, " q"], Float[Array, "q p"]]:
        G, U = forward_jacobian(lambda theta: (self.total(theta),) * 2, theta, self.rows)
        return U, G

    def _condition(self, theta: Vector, weigh: Callable[[Float[Array, " q"]], Float[Array, " q"]]) -> Vector:
        """G' `weigh`(U). With many parameters one reverse pass finds it, so that its own Jacobian costs only p."""
        if self.reversible and is_wide(self.rows * len(theta), len(theta)):
            with contextlib.suppress(ValueError):  # a `while_loop` has only a forward derivative
                U, pull_back = jax.vjp(self.total, theta)
                return pull_back(weigh(U))[0]
        U, G = self.with_jacobian(theta)
        return G.T @ weigh(U)

    def _root(self, condition: Callable[[Vector], Vector], start: Vector, weight: Matrix) -> Root:
        """Newton's method on a first-order condition that resembles G'WU."""
        projection = held(self.with_jacobian(start)[1].T @ weight)
        scale = held(jnp.sqrt(jnp.diag(projection @ self.covariance(start) @ projection.T)))

        def linearise(theta: Vector) -> Linearisation:
            jacobian, value = forward_jacobian(lambda theta: (condition(theta),) * 2, theta, self.rows)
            return Linearisation(value, jacobian, scale)

        return find_root(condition, start, linearise=linearise)

    def weighted(self, weight: Matrix, start: Vector) -> Root:
        """Minimise U'WU for a fixed W."""

        def local(theta: Vector) -> Quadratic:
            U, G = self.with_jacobian(theta)
            return Quadratic(U @ weight @ U / 2, G.T @ weight @ U, G.T @ weight @ G)

        return self._root(lambda theta: self._condition(theta, lambda U: weight @ U), descend(local, start)[0], weight)

    def iterated(self, start: Vector) -> Root:
        """The fixed point of re-weighting: G'S⁻¹U = 0, with S at the same θ."""

        def condition(theta: Vector) -> Vector:
            return self._condition(theta, lambda U: solve(self.covariance(theta), U))

        return self._root(condition, start, inverse(self.covariance(start)))

    def objective(self, theta: Vector) -> Float[Array, ""]:
        """U'S⁻¹U."""
        U = self.total(theta)
        return U @ solve(self.covariance(theta), U)

    def continuously_updated(self, start: Vector) -> Root:
        """Minimise `objective` by L-BFGS, in units of standard errors, and finish by Newton's method."""
        import optax  # slow to import, and only this method needs it

        start = held(start)
        G, weight = held((self.with_jacobian(start)[1], inverse(self.covariance(start))))
        information = G.T @ weight @ G
        units = jnp.sqrt(jnp.diag(information))
        values, vectors = eigh(information / jnp.outer(units, units))
        whiten = vectors / jnp.sqrt(values) / units[:, None]

        def loss(z: Vector) -> Array:
            value = self.objective(start + whiten @ z) / 2
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=20, decrease_factor=0.5)
        optimiser = optax.lbfgs(memory_size=5, linesearch=search)

        def advance(state: tuple) -> tuple:
            z, memory, _, count = state
            value, gradient = held(jax.value_and_grad(loss)(z))
            step, memory = held(optimiser.update(gradient, memory, z, value=value, grad=gradient, value_fn=loss))
            return z + step, memory, jnp.linalg.norm(gradient), count + 1

        origin = jnp.zeros_like(start)
        state = origin, optimiser.init(origin), jnp.ones(()), 0
        z = lax.while_loop(lambda state: (state[2] > 1e-3) & (state[3] < _MOST_DESCENT_STEPS), advance, state)[0]
        return self._root(lambda theta: jax.grad(self.objective)(theta) / 2, start + whiten @ z, weight)


class GMM(Estimator):
    """Pure GMM. `moments` and `init` are as in `solve`, with at least as many equations as parameters.

    The covariance is (G'S⁻¹G)⁻¹ with S at the estimate. `diagnostics["j_statistic"]` is Hansen's J.
    With `smooth`, for moments that jump in θ, G is a smoothed slope and every method iterates. With `fallback`, for a
    poor `init`, the search starts from a root of the first moments, one for each parameter, if `solve` finds one.
    """

    own_variance: ClassVar[bool] = True

    moments: Equation = eqx.field(converter=as_equation)
    init: Params = eqx.field(converter=ordered)
    method: Method = eqx.field(static=True, default="two-step")
    first_weight: Float[ArrayLike, "q q"] | None = None
    _sampling: Sampling | None = None
    smooth: bool = eqx.field(static=True, default=False, kw_only=True)
    fallback: bool = eqx.field(static=True, default=False, kw_only=True)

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
        sampling, layout = self._sampling or Sampling(jnp.ones_like(weights)), Layout.of(self.init)
        # In a bootstrap, a unit drawn k times counts k times in S.
        copies = held(jnp.sqrt(weights / jnp.where(weights == 0, 1, sampling.case_weights)))

        def covariance(theta: Vector) -> Matrix:
            terms = sampling.independent_terms(self.by_row(theta, data, weights) * copies)
            return terms @ terms.T

        def total(theta: Vector) -> Float[Array, " q"]:
            return self.moments(layout.unflatten(theta), data, weights)

        return Moments(total, covariance, len(weights), not self.moments.has_gaps)

    def _default_weight(self, moments: Moments, start: Vector, data: Data, weights: Float[Array, " n"]) -> Matrix:
        """Two-stage least squares where that has a meaning; otherwise each moment in units of its own size.

        For moments z(y − x'θ) whose first parameter is the intercept, the derivative in it is −z.
        """
        z = jax.jvp(lambda theta: self.by_row(theta, data, weights), (start,), (jnp.eye(len(start))[0],))[1]
        gram = (z * weights) @ z.T
        inversion = invert(gram)
        usable = ~inversion.singular & (jnp.abs(gram * inversion.inverse).sum() < 1e9)
        sizes = self.by_row(start, data, weights) ** 2 @ weights
        return inverse(jnp.where(usable, gram, jnp.diag(jnp.where(sizes > 0, sizes, 1))))

    def _better_start(self, moments: Moments, start: Vector, data: Data, weights: Float[Array, " n"]) -> Vector:
        """U'WU can have a local minimum, or fall for ever, where the equations themselves still lead to a root."""
        leading = slice(len(start))

        def linearise(theta: Vector) -> Linearisation:
            local = self.moments.linearise(Layout.of(self.init), theta, data, weights)
            return jax.tree.map(lambda part: part[leading], local)

        root = find_root(lambda theta: moments.total(theta)[leading], start, linearise=linearise, fallback=True)
        return held(jnp.where(root.status == 0, root.x, start))

    def _as_in_a_frame(self, data: Data, weights: Float[Array, " n"]) -> tuple["GMM", Data]:
        moments, data = self.moments.as_in_a_frame(self.init, data, weights)
        return dataclasses.replace(self, moments=moments), data

    def finite_rows(
        self, data: Data, weights: Float[Array, " n"], diagnostics: Mapping[str, Array]
    ) -> Bool[Array, " n"]:
        estimator, data = self._as_in_a_frame(data, weights)
        return moderate(estimator.by_row(diagnostics["last"], data, weights).T, weights)

    def estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        return GMM._estimate(*self._as_in_a_frame(data, weights), weights)

    def _estimate(self, data: Data, weights: Float[Array, " n"]) -> Estimate:
        data = self.moments.usable(data, weights)
        moments, start = self.moments_of(data, weights), flatten(self.init)
        refuse_fixed_overrun(moments.total, start)
        count = jax.eval_shape(moments.total, start).size
        if count < len(start):
            raise ValueError(f"There are {count} moment(s) for {len(start)} parameters; GMM needs at least as many.")
        if self.first_weight is not None and jnp.shape(self.first_weight) != (count, count):
            raise ValueError(f"first_weight must be {count} by {count}, with a row for each moment.")
        if self.smooth:
            return self._smoothed(moments, data, weights)
        if self.fallback:
            start = self._better_start(moments, start, data, weights)
        weight = self._default_weight(moments, start, data, weights) if self.first_weight is None else self.first_weight
        first = moments.weighted(jnp.asarray(weight, float), start)
        S = moments.covariance(first.x)
        root = moments.weighted(inverse(S), first.x)
        if self.method != "two-step":
            root = (moments.iterated if self.method == "iterated" else moments.continuously_updated)(root.x)
        U, redundant = moments.total(root.x), jnp.isfinite(S).all() & invert(S).singular
        J = U @ solve(S, U) if self.method == "two-step" else moments.objective(root.x)
        diagnostics = {"j_statistic": J, "moment_cov": S, "runaway": first.runaway | root.runaway}
        diagnostics["last"] = jnp.where(first.status == 0, root.x, first.x)
        status = first_failure(first.status, jnp.where(redundant, int(Status.SINGULAR), 0), root.status)
        projection = held(solve(S, moments.with_jacobian(root.x)[1]).T)
        x = marked(root.x, lambda theta: projection @ moments.total(theta))  # the equations that the variance is of
        return Estimate(Layout.of(self.init).unflatten(x), status, diagnostics=diagnostics)

    def _smoothed(self, moments: Moments, data: Data, weights: Float[Array, " n"]) -> Estimate:
        layout = Layout.of(self.init)
        root = smoothed_root(self.moments, layout, data, weights, self._sampling, flatten(self.init))
        J, S = moments.objective(root.x), moments.covariance(root.x)
        diagnostics = {"j_statistic": J, "moment_cov": S, "slope": root.jacobian, "last": root.x}
        return Estimate(layout.unflatten(root.x), root.status, diagnostics=diagnostics)

    def infer(self, data: Data, sampling: Sampling, *, joint: bool = True) -> Solution:
        if self.smooth and self.moments.couples_rows:  # the weights may move a threshold, which `by_row` does not see
            return Estimator.infer(self, data, sampling, joint=joint)
        # The exact derivative of the estimate adds terms in U, which vanish in large samples. Peers leave them out.
        weights = sampling.case_weights
        estimator, data = self._as_in_a_frame(data, weights)
        bound = estimator.bound(sampling)
        data = self.moments.usable(data, weights)
        result = GMM._estimate(bound, data, weights)
        moments = bound.moments_of(data, weights)
        theta = flatten(result.params)
        G = result.diagnostics["slope"] if self.smooth else moments.with_jacobian(theta)[1]
        projection = solve(moments.covariance(theta), G).T
        gradient = -solve(projection @ G, projection) @ bound.by_row(theta, data, weights)
        solution = from_gradient(theta, gradient, sampling, result.status, Layout.of(self.init))
        return dataclasses.replace(solution, diagnostics=dict(result.diagnostics))
