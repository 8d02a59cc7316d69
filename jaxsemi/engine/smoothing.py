"""Induced smoothing, for equations that jump in θ: U is averaged over θ + HZ, with Z normal and HH' ∝ var θ.

The average has a slope where U has only steps. The slope needs a wide H, or it would rest on a handful of rows; the
root is then found with a narrow one, which keeps it close to the sample's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from jaxsemi.aliases import Data
from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.equation import Equation
from jaxsemi.engine.estimator import held
from jaxsemi.engine.freedom import effective_count
from jaxsemi.engine.jumps import Paths, at_each
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.softening import Smoothing, through_jumps
from jaxsemi_kernels import Root, Status, eigh, invert
from jaxsemi_kernels.marks import marked

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]
_MOST_STEPS, _STEPS_WHEN_NEAR, _NARROW_STEPS = 300, 14, 20
_NARROW = 0.3  # standard errors
_MISSED_BY_AUTODIFF = 0.01  # share of an equation's change, above which it is smoothed


def _draws(parameters: int) -> Float[np.ndarray, "m p"]:
    """Evenly spread normal draws whose covariance is exactly I. Each is used with both signs."""
    count, rng = max(96, 12 * parameters), np.random.default_rng(0)
    sizes = special.ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    draws = np.column_stack([rng.permutation(sizes) * rng.choice([-1, 1], count) for _ in range(parameters)])
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / count), draws.T).T


def _square_root(covariance: Matrix) -> Matrix:
    """The one root that no change of units alters, so that the draws do not depend on the path to it."""
    sd = jnp.sqrt(jnp.diag(covariance))
    values, vectors = eigh(covariance / jnp.outer(sd, sd))
    return sd[:, None] * (vectors * jnp.sqrt(jnp.maximum(values, 1e-16))) @ vectors.T


def _projection(slope: Float[Array, "q p"], S: Float[Array, "q q"]) -> tuple[Float[Array, "p q"], Bool[Array, ""]]:
    """The inverse of the slope, or (G'S⁻¹G)⁻¹G'S⁻¹ for spare equations; and whether there is none."""
    weighted = jnp.eye(len(S)) if slope.shape[0] == slope.shape[1] else slope.T @ invert(S).inverse
    inversion = invert(weighted @ slope)
    return inversion.inverse @ weighted, inversion.singular


class _State(NamedTuple):
    theta: Vector
    H: Matrix
    width: Float[Array, ""]
    slope: Float[Array, "q p"]
    jumps: Bool[Array, " q"]
    near: Int[Array, ""]
    """Grows while the steps ask little of θ and H. They then shrink, since a few rows make both jitter."""
    steps: Int[Array, ""]


class _Average(NamedTuple):
    """The mean of U over the draws, its slope in Z, the share of draws at which it is finite, and its values."""

    mean: Float[Array, " q"]
    rise: Float[Array, "q p"]
    finite: Float[Array, ""]
    values: Float[Array, "2 m q"]


class _Smoother(NamedTuple):
    """U and ∂U/∂w as functions of θ, without derivatives in anything else."""

    total: Callable[[Vector], Float[Array, " q"]]
    by_row: Callable[[Vector], Float[Array, "q n"]]
    sampling: Sampling
    draws: Float[np.ndarray, "m p"]

    def width(self, theta: Vector) -> Array:
        """H in standard errors. It grows with the units that make up S, which are few in a tail.

        A row sees all p parameters move, so each needs less.
        """
        squares = self.sampling.by_unit(held(self.by_row(theta))) ** 2
        units = effective_count(squares.T, self.sampling.copies).max()
        return jnp.maximum(1, 1.15 * units**0.2 / self.draws.shape[1] ** 0.4)

    def _both_sides(self, theta: Vector, moves: Float[Array, "m p"]) -> Float[Array, "2 m q"]:
        points = jnp.concatenate([theta + moves, theta - moves])
        return held(at_each(self.total, points, len(self.sampling.weights))).reshape(2, len(moves), -1)

    def exact(self, theta: Vector) -> tuple[Float[Array, "q p"], Float[Array, " q"]]:
        return held(forward_jacobian(lambda theta: (self.total(theta),) * 2, theta, len(self.sampling.weights)))

    def averaged(self, theta: Vector, H: Matrix) -> _Average:
        plus, minus = both = self._both_sides(theta, self.draws @ H.T)
        finite = jnp.isfinite(plus + minus).all(axis=1, keepdims=True)
        Z, rise = self.draws * finite, jnp.where(finite, plus - minus, 0) / 2
        mean = jnp.mean((plus + minus) / 2, axis=0, where=finite)
        return _Average(mean, rise.T @ Z @ invert(Z.T @ Z).inverse, finite.mean(), jnp.where(finite, both, mean))

    def noise(self, theta: Vector) -> tuple[Float[Array, "q q"], Bool[Array, " q"]]:
        """S; and the equations that are the same in every row, as one that only defines a contrast is."""
        by_row, real = held(self.by_row(theta)), self.sampling.case_weights != 0
        terms = self.sampling.independent_terms(by_row)
        spread = by_row.max(axis=1, where=real, initial=-jnp.inf) - by_row.min(axis=1, where=real, initial=jnp.inf)
        return terms @ terms.T, spread <= 0

    def first_spread(self, theta: Vector) -> Matrix:
        """For each parameter, the least move that changes some equation by two standard deviations."""
        sizes, sd = 4.0 ** jnp.arange(-20, 21), jnp.sqrt(jnp.diag(self.noise(theta)[0]))
        plus, minus = self._both_sides(theta, jnp.kron(jnp.eye(len(theta)), sizes[:, None]))
        felt = ((jnp.abs(plus - minus) > 2 * sd) & (sd > 0)).any(axis=1).reshape(len(theta), -1)
        return jnp.diag(jnp.where(felt.any(axis=1), sizes[felt.argmax(axis=1)], 1))

    def advance(self, state: _State, move: bool) -> _State:
        """A Newton step on the average, and a step of H towards the covariance that its slope gives."""
        theta, H, size = state.theta, state.H, len(state.theta)
        missed = held(Paths(self.total, theta, self.draws[:3] @ H.T, len(self.sampling.weights)).unexplained())
        jumps = state.jumps | (missed > _MISSED_BY_AUTODIFF)
        smoothed, (jacobian, value) = jumps | jnp.isnan(missed), self.exact(theta)
        (mean, rise, finite, drawn), (S, rowless) = self.averaged(theta, H), self.noise(theta)
        # From outside the data, a root in a tail is at the edge of the draws' sight. So make for the middle first.
        low, high = drawn.min(axis=(0, 1)), drawn.max(axis=(0, 1))
        flat = jnp.mean(jnp.abs(drawn - value) <= 1e-9 * (high - low), axis=(0, 1)) > 0.4
        at_an_end = jnp.minimum(value - low, high - value) <= 1e-9 * (high - low)
        outside = flat & (flat & at_an_end & (high - low > 10 * jnp.sqrt(jnp.diag(S)))).any() & move
        mean, S = jnp.where(outside, mean - (low + high) / 2, mean), S * jnp.outer(~outside, ~outside)
        value, rise = jnp.where(smoothed, mean, value), jnp.where(smoothed[:, None], rise, jacobian @ H)
        slope = rise @ invert(H).inverse
        P, singular = _projection(rise, S)
        # Such an equation has no noise, which would flatten H; so it borrows that of the parameters in it.
        S += jnp.diag(jnp.where(rowless, slope**2 @ jnp.diag(H @ P @ S @ P.T @ H.T), 0))
        z = -P @ value * move
        # H stays wide enough to reach the root, and changes by at most a factor of 2.
        values, vectors = eigh(state.width**2 * P @ S @ P.T + jnp.outer(z, z) / jnp.where(outside.any(), 25, 4))
        factors = jnp.clip(values, 0.25, 4)
        near = (z @ z < 0.5) & (jnp.abs(jnp.log(factors)) < 1).all() & ~outside.any()
        gain = jnp.maximum(1 / (1 + state.near / 4), 0.2) * jnp.where(state.steps > 60, 0.5, 1)
        spread = vectors * factors**gain @ vectors.T
        lost = singular | (finite < 0.7) | ~jnp.isfinite(spread).all()
        spread = jnp.where(lost, jnp.where(finite < 0.7, 0.25, 9) * jnp.eye(size), spread)
        theta += jnp.where(lost, 0, H @ z * jnp.minimum(gain, 1.5 / jnp.linalg.norm(z)))
        near = jnp.where(near & ~lost, state.near + 1, jnp.maximum(state.near - 2, 0))
        width = state.width + gain / 2 * (self.width(theta) - state.width)
        return _State(theta, _square_root(H @ spread @ H.T), width, slope, jumps, near, state.steps + 1)

    def narrowed(self, state: _State, P: Float[Array, "p q"]) -> Vector:
        def step(count: Array, theta: Vector) -> Vector:
            mean = self.averaged(theta, state.H * _NARROW / state.width)[0]
            return theta - P @ jnp.where(state.jumps, mean, held(self.total(theta))) / jnp.maximum(1, count / 3)

        return lax.fori_loop(0, _NARROW_STEPS, step, state.theta)

    def polished(self, theta: Vector, state: _State) -> Vector:
        """The exact root if autodiff can reach one nearby; otherwise that of the equations which do not jump."""

        def step(_: Array, at: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            jacobian, value = self.exact(at[0])
            left_alone = state.jumps & invert(jacobian).singular
            move = -invert(jnp.where(left_alone[:, None], state.slope, jacobian)).inverse @ (value * ~left_alone)
            return at[0] + move, move

        root, last = lax.fori_loop(0, _NARROW_STEPS, step, (theta, theta))
        per_se = state.width * invert(state.H).inverse
        found = (jnp.linalg.norm(per_se @ last) < 1e-6) & (jnp.linalg.norm(per_se @ (root - theta)) < len(theta) ** 0.5)
        return jnp.where(found, root, theta)


def smoothed_root(
    equation: Equation,
    layout: Layout,
    data: Data,
    weights: Float[Array, " n"],
    sampling: Sampling | None,
    start: Vector,
    *,
    target: Any = 0.0,
    move: bool = True,
    minimum: bool = False,
) -> Root:
    """Where the equations equal `target`, or come closest; without `move`, `start` itself. Its slope is smoothed."""
    data = equation.usable(data, weights)
    fixed, fixed_data, fixed_weights, fixed_target, start = held((equation, data, weights, target, start))
    smoother = _Smoother(
        lambda theta: fixed(layout.unflatten(theta), fixed_data, fixed_weights) - fixed_target,
        lambda theta: fixed.by_row(layout.unflatten(theta), fixed_data, fixed_weights),
        held(sampling) or Sampling(fixed_weights),
        _draws(len(start)),
    )
    first, zero = held(smoother.total(start)), jnp.zeros((), int)
    finite, equations = jnp.isfinite(first).all(), len(first)
    state = _State(
        start,
        smoother.first_spread(start),
        jnp.ones(()),
        jnp.outer(first, start) * 0,
        jnp.zeros(equations, bool),
        zero,
        zero,
    )
    state = lax.while_loop(
        lambda state: finite & (state.near < _STEPS_WHEN_NEAR) & (state.steps < _MOST_STEPS),
        lambda state: smoother.advance(state, move),
        state,
    )
    theta = state.theta
    if move:
        theta = smoother.narrowed(state, _projection(state.slope, smoother.noise(theta)[0])[0])
        theta = smoother.polished(theta, state) if equations == len(theta) else theta
    slope = jnp.where(state.jumps[:, None], state.slope, smoother.exact(theta)[0])
    P, singular = _projection(slope, smoother.noise(theta)[0])
    no_minimum = minimum and ~(eigh(state.H.T @ (slope + slope.T) @ state.H)[0] > 0).all()
    endings = [~finite, (state.near < _STEPS_WHEN_NEAR) | no_minimum, singular]
    status = jnp.select(endings, [int(Status.NOT_FINITE), int(Status.NO_ROOT), int(Status.SINGULAR)], 0)
    ending = status.astype(jnp.int32), state.steps, jnp.zeros(len(theta), bool), slope

    def total(theta: Vector) -> Array:
        return equation(layout.unflatten(theta), data, weights) - target

    value = total(theta)

    def linearised(x: Vector) -> Vector:
        moves = smoother.draws @ state.H.T
        rise = lax.map(jax.checkpoint(lambda move: total(theta + move) - total(theta - move)), moves) / 2
        return P @ (rise.T @ smoother.draws / len(moves)) @ invert(state.H).inverse @ x

    found = Smoothing(theta, state.H, state.jumps, P)
    crossings = through_jumps(lambda theta, w: equation(layout.unflatten(theta), data, w), weights, found)
    return Root(marked(theta - P @ (value - held(value)) + crossings, linearised), *ending)
