"""The searches of the generalised method of moments, for summed moments U with Jacobian G and covariance S."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Tree
from jaxsemi.engine.batches import forward_jacobian, is_wide
from jaxsemi.engine.estimate import stop_gradient
from jaxsemi_kernels import Linearisation, Root, eigh, find_root, inverse, solve
from jaxsemi_kernels.minimise import Quadratic, descend

Vector = Float[Array, " p"]
Matrix = Float[Array, "q q"]

# L-BFGS only has to come near the minimum, since Newton's method finishes.
_MOST_DESCENT_STEPS = 100
_SMALL_GRADIENT = 1e-3
"""In units of standard errors, where the Hessian is about I; so it is also about the distance still to go."""


class _Descent(NamedTuple):
    z: Vector
    optimiser_state: Tree
    gradient_norm: Float[Array, ""]
    steps: Int[Array, ""] | int


class Moments(eqx.Module):
    """The summed moments U(θ) and their covariance S(θ). Fits are differentiable in what they close over."""

    total: Callable[[Vector], Float[Array, " q"]]
    covariance: Callable[[Vector], Matrix]
    rows: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)
    """Whether U has a reverse derivative, which a mask on NaN spoils."""

    def with_jacobian(self, theta: Vector) -> tuple[Float[Array, " q"], Float[Array, "q p"]]:
        """U and G."""
        G, U = forward_jacobian(lambda theta: (self.total(theta),) * 2, theta, self.rows)
        return U, G

    def jacobian(self, theta: Vector) -> Float[Array, "q p"]:
        _, G = self.with_jacobian(theta)
        return G

    def objective(self, theta: Vector) -> Float[Array, ""]:
        """U'S⁻¹U."""
        U = self.total(theta)
        return U @ solve(self.covariance(theta), U)

    def weighted(self, weight: Matrix, start: Vector) -> Root:
        """Minimise U'WU for a fixed W: descend on its Gauss-Newton model, and finish by Newton's method."""

        def local(theta: Vector) -> Quadratic:
            U, G = self.with_jacobian(theta)
            return Quadratic(U @ weight @ U / 2, G.T @ weight @ U, G.T @ weight @ G)

        def condition(theta: Vector) -> Vector:
            return self._condition(theta, lambda U: weight @ U)

        near_minimum = descend(local, start)[0]
        return self._root(condition, near_minimum, weight)

    def iterated(self, start: Vector) -> Root:
        """The fixed point of re-weighting: G'S⁻¹U = 0, with S at the same θ."""

        def condition(theta: Vector) -> Vector:
            return self._condition(theta, lambda U: solve(self.covariance(theta), U))

        return self._root(condition, start, inverse(self.covariance(start)))

    def continuously_updated(self, start: Vector) -> Root:
        """Minimise `objective` by L-BFGS, in units of standard errors, and finish by Newton's method."""
        start = stop_gradient(start)
        G = stop_gradient(self.jacobian(start))
        weight = stop_gradient(inverse(self.covariance(start)))
        whiten = _whitening(G.T @ weight @ G)

        def loss(z: Vector) -> Float[Array, ""]:
            value = self.objective(start + whiten @ z) / 2
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        def condition(theta: Vector) -> Vector:
            return jax.grad(self.objective)(theta) / 2

        near_minimum = start + whiten @ _lbfgs(loss, jnp.zeros_like(start))
        return self._root(condition, near_minimum, weight)

    def _condition(self, theta: Vector, weigh: Callable[[Float[Array, " q"]], Float[Array, " q"]]) -> Vector:
        """G' `weigh`(U). With many parameters one reverse pass finds it, so that its own Jacobian costs only p."""
        if self.reversible and is_wide(self.rows * len(theta), len(theta)):
            with contextlib.suppress(ValueError):  # a `while_loop` has only a forward derivative
                U, pull_back = jax.vjp(self.total, theta)
                return pull_back(weigh(U))[0]
        U, G = self.with_jacobian(theta)
        return G.T @ weigh(U)

    def _root(self, condition: Callable[[Vector], Vector], start: Vector, weight: Matrix) -> Root:
        """Newton's method on a first-order condition that resembles G'WU, and so has its standard deviation."""
        projection = stop_gradient(self.jacobian(start).T @ weight)
        scale = stop_gradient(jnp.sqrt(jnp.diag(projection @ self.covariance(start) @ projection.T)))

        def linearise(theta: Vector) -> Linearisation:
            jacobian, value = forward_jacobian(lambda theta: (condition(theta),) * 2, theta, self.rows)
            return Linearisation(value, jacobian, scale)

        return find_root(condition, start, linearise=linearise)


def _whitening(information: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A matrix A with A' `information` A = I."""
    units = jnp.sqrt(jnp.diag(information))
    values, vectors = eigh(information / jnp.outer(units, units))
    return vectors / jnp.sqrt(values) / units[:, None]


def _lbfgs(loss: Callable[[Vector], Float[Array, ""]], start: Vector) -> Vector:
    """A point near a minimum of `loss`. It has no derivative."""
    import optax  # slow to import, and only this search needs it

    line_search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=20, decrease_factor=0.5)
    optimiser = optax.lbfgs(memory_size=5, linesearch=line_search)

    def goes_on(state: _Descent) -> Array:
        return (state.gradient_norm > _SMALL_GRADIENT) & (state.steps < _MOST_DESCENT_STEPS)

    def advance(state: _Descent) -> _Descent:
        value, gradient = stop_gradient(jax.value_and_grad(loss)(state.z))
        update = optimiser.update(gradient, state.optimiser_state, state.z, value=value, grad=gradient, value_fn=loss)
        step, optimiser_state = stop_gradient(update)
        return _Descent(state.z + step, optimiser_state, jnp.linalg.norm(gradient), state.steps + 1)

    return lax.while_loop(goes_on, advance, _Descent(start, optimiser.init(start), jnp.ones(()), 0)).z
