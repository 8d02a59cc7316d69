"""Induced smoothing, for equations that jump in θ: U is averaged over θ + HZ, with Z normal and HH' ∝ var θ.

The average has a slope where U has only steps. The search has three stages:

1. Move θ and the spread H together until both settle. H is wide, or the slope would rest on a handful of rows.
2. Find the root of a narrow average, which is close to the sample's own.
3. Polish it by Newton's method, as far as the equations have an exact slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.aliases import Data
from jaxsemi.engine.averaging import Average, Averager, Matrix, Vector, normal_draws
from jaxsemi.engine.equation import Equation
from jaxsemi.engine.estimate import stop_gradient
from jaxsemi.engine.layout import Layout
from jaxsemi.engine.sampling import Sampling
from jaxsemi.engine.softening import Smoothing, through_jumps
from jaxsemi_kernels import Root, Status, eigh, invert
from jaxsemi_kernels.marks import marked
from jaxsemi_kernels.shortcuts import without_shortcuts

_MISSED_BY_AUTODIFF = 0.01
"""An equation is smoothed if jumps make up more of its change. The share is about the error in its exact slope."""

# When the wide search ends. A few rows make θ and H jitter for ever, so it counts small steps and has no tolerance.
_MOST_STEPS = 300
"""A search from far away needs many, since H grows by a bounded factor in each. More only delay a failure."""
_SETTLED = 14
"""The count of small steps that ends it. The gain falls to near its least by then."""
_SMALL_MOVE = 0.5
"""A step is small if the squared length of its Newton move, in units of H, is less."""
_SETBACK = 2
"""How far a large step lowers the count, so that steps which are small only by turns never end the search."""

# How far one step goes. The gain is the share of the proposed change that is taken.
_STEPS_TO_HALVE_GAIN = 4
"""Small steps. A falling gain averages out the jitter."""
_LEAST_GAIN = 0.2
"""A lower gain would stall a search that has not arrived."""
_LONG_SEARCH = 60
"""After this many steps the search may be cycling, so the gain is halved."""
_LONGEST_MOVE = 1.5
"""In units of H. The average says little about U beyond its draws."""
_MOST_VARIANCE_CHANGE = 4
"""HH' changes by at most this factor in a step, and so H by 2."""
_REACH = 2
"""H widens until the root is about this many of its units away, which the draws cover."""
_REACH_FROM_OUTSIDE = 5
"""The same while θ is outside the data, where H widens more slowly so as not to overshoot them."""

# What to do when the average gives no usable step.
_LEAST_FINITE_SHARE = 0.7
"""With U finite at fewer of the draws, H reaches too far outside its domain."""
_SHRINK = 0.25
"""The factor on HH' then, which halves H."""
_GROW = 9
"""The factor on HH' if the slope is singular, which triples H to bring more rows within reach."""

# How to tell that θ is outside the data, where an equation is constant on one side.
_SAME_VALUE = 1e-9
"""Values of U that differ by less than this share of its range differ only by rounding."""
_FLAT_SHARE = 0.4
"""The share of the draws at which U must be unchanged: nearly all of one side."""
_WIDE_RANGE = 10
"""In standard deviations of U. A smaller range over the draws could be noise."""

# The last two stages.
_NARROW = 0.3
"""The narrow average's width in standard errors: small beside the estimate's noise, but still smooth."""
_FINAL_STEPS = 20
"""Of each stage. Both start within about a standard error of their root."""
_FULL_NARROW_STEPS = 3
"""Later narrow steps shrink as 1/k, so that they converge in spite of small jumps."""
_POLISHED = 1e-6
"""In standard errors. A last Newton step that is longer has found no exact root."""
_LEAST_EIGENVALUE = 1e-16
"""Rounding can make an eigenvalue of a correlation matrix negative."""


class _State(NamedTuple):
    """The wide search after some steps.

    Attributes:
        H: the spread of the average.
        width: how many standard errors H is meant to span.
        slope: ∂U/∂θ, smoothed for the equations that jump.
        jumps: the equations that have been seen to jump.
        small_steps: rises with each step that changes θ and H little, and falls with each other one.
    """

    theta: Vector
    H: Matrix
    width: Float[Array, ""]
    slope: Float[Array, "q p"]
    jumps: Bool[Array, " q"]
    small_steps: Int[Array, ""]
    steps: Int[Array, ""]


class _Local(NamedTuple):
    """A linear model of U near θ, in the coordinates z of θ + Hz.

    Attributes:
        S: the covariance of U.
        noiseless: the equations that are the same in every row.
        outside: the equations for which θ is outside the data.
    """

    value: Float[Array, " q"]
    slope_in_z: Float[Array, "q p"]
    S: Float[Array, "q q"]
    noiseless: Bool[Array, " q"]
    outside: Bool[Array, " q"]
    jumps: Bool[Array, " q"]
    finite_share: Float[Array, ""]


@without_shortcuts()  # it reads the trace for jumps, and a shortcut's condition would look like one
def smoothed_root(
    equation: Equation,
    layout: Layout,
    data: Data,
    weights: Float[Array, " n"],
    sampling: Sampling | None,
    start: Vector,
    *,
    target: Float[Array, " q"] | float = 0.0,
    move: bool = True,
    minimum: bool = False,
) -> Root:
    """Where the equations equal `target`, or come closest; without `move`, `start` itself. Its slope is smoothed."""
    data = equation.usable(data, weights)
    averager = _averager(equation, layout, data, weights, sampling, target, len(start))
    state, is_finite = _search(averager, stop_gradient(start), move)
    theta = _final_root(averager, state) if move else state.theta

    exact_slope, _ = averager.exact(theta)
    slope = jnp.where(state.jumps[:, None], state.slope, exact_slope)
    S, _ = averager.covariance(theta)
    P, singular = _projection(slope, S)
    status = _status(state, slope, is_finite, singular, minimum)

    def total(theta: Vector, weights: Float[Array, " n"]) -> Float[Array, " q"]:
        return equation(layout.unflatten(theta), data, weights)

    root = _differentiable(total, weights, target, Smoothing(theta, state.H, state.jumps, P), averager)
    return Root(root, status, state.steps, runaway=jnp.zeros(len(theta), bool), jacobian=slope)


def _averager(
    equation: Equation,
    layout: Layout,
    data: Data,
    weights: Float[Array, " n"],
    sampling: Sampling | None,
    target: Float[Array, " q"] | float,
    parameters: int,
) -> Averager:
    """The search must not be differentiated, so it sees everything as a constant."""
    equation, data, weights, sampling, target = stop_gradient((equation, data, weights, sampling, target))
    return Averager(
        lambda theta: equation(layout.unflatten(theta), data, weights) - target,
        lambda theta: equation.by_row(layout.unflatten(theta), data, weights),
        sampling or Sampling(weights),
        normal_draws(parameters),
    )


def _search(averager: Averager, start: Vector, move: bool) -> tuple[_State, Bool[Array, ""]]:
    """The end of the wide search; and whether U is finite at `start`, without which it takes no step."""
    value = stop_gradient(averager.total(start))
    is_finite = jnp.isfinite(value).all()
    first = _State(
        theta=start,
        H=averager.first_spread(start),
        width=jnp.ones(()),
        slope=jnp.outer(value, start) * 0,
        jumps=jnp.zeros(len(value), bool),
        small_steps=jnp.zeros((), int),
        steps=jnp.zeros((), int),
    )

    def goes_on(state: _State) -> Bool[Array, ""]:
        return is_finite & (state.small_steps < _SETTLED) & (state.steps < _MOST_STEPS)

    return lax.while_loop(goes_on, lambda state: _advance(averager, state, move), first), is_finite


def _advance(averager: Averager, state: _State, move: bool) -> _State:
    """A Newton step on the average, and a step of H towards the covariance that its slope gives."""
    H = state.H
    local = _local_model(averager, state, move)
    slope = local.slope_in_z @ invert(H).inverse
    P, singular = _projection(local.slope_in_z, local.S)
    z = -P @ local.value * move

    # An equation without noise would flatten H, so it borrows the noise of the parameters in it.
    borrowed = slope**2 @ jnp.diag(H @ P @ local.S @ P.T @ H.T)
    S = local.S + jnp.diag(jnp.where(local.noiseless, borrowed, 0))
    # In the coordinates z, the next HH' should be var θ at the wanted width, and wide enough to reach the root.
    squared_reach = jnp.where(local.outside.any(), _REACH_FROM_OUTSIDE**2, _REACH**2)
    wanted, axes = eigh(state.width**2 * P @ S @ P.T + jnp.outer(z, z) / squared_reach)
    factors = jnp.clip(wanted, 1 / _MOST_VARIANCE_CHANGE, _MOST_VARIANCE_CHANGE)
    is_small = (z @ z < _SMALL_MOVE) & (jnp.abs(jnp.log(factors)) < 1).all() & ~local.outside.any()
    gain = _gain(state)
    proposed = axes * factors**gain @ axes.T

    too_wide = local.finite_share < _LEAST_FINITE_SHARE
    failed = singular | too_wide | ~jnp.isfinite(proposed).all()
    stretch = jnp.where(failed, jnp.where(too_wide, _SHRINK, _GROW) * jnp.eye(len(z)), proposed)
    theta = state.theta + jnp.where(failed, 0, H @ z * jnp.minimum(gain, _LONGEST_MOVE / jnp.linalg.norm(z)))
    return _State(
        theta=theta,
        H=_square_root(H @ stretch @ H.T),
        width=state.width + gain / 2 * (averager.width(theta) - state.width),
        slope=slope,
        jumps=local.jumps,
        small_steps=jnp.where(is_small & ~failed, state.small_steps + 1, jnp.maximum(state.small_steps - _SETBACK, 0)),
        steps=state.steps + 1,
    )


def _local_model(averager: Averager, state: _State, move: bool) -> _Local:
    """The average for the equations that jump or are flat, and the exact value and slope for the others."""
    missed = averager.missed_by_autodiff(state.theta, state.H)
    jumps = state.jumps | (missed > _MISSED_BY_AUTODIFF)
    smoothed = jumps | jnp.isnan(missed)
    jacobian, value = averager.exact(state.theta)
    average = averager.averaged(state.theta, state.H)
    S, noiseless = averager.covariance(state.theta)

    # From outside the data, a root in a tail is at the edge of the draws. So aim for the middle of U's range first.
    outside, middle = _outside_the_data(average, value, S)
    outside &= move
    mean = jnp.where(outside, average.mean - middle, average.mean)
    return _Local(
        value=jnp.where(smoothed, mean, value),
        slope_in_z=jnp.where(smoothed[:, None], average.slope_in_z, jacobian @ state.H),
        S=S * jnp.outer(~outside, ~outside),
        noiseless=noiseless,
        outside=outside,
        jumps=jumps,
        finite_share=average.finite_share,
    )


def _outside_the_data(
    average: Average, value: Float[Array, " q"], S: Float[Array, "q q"]
) -> tuple[Bool[Array, " q"], Float[Array, " q"]]:
    """The flat equations, if one of them is at an end of a wide range; and the middle of each equation's range."""
    low = average.values.min(axis=(0, 1))
    high = average.values.max(axis=(0, 1))
    rounding = _SAME_VALUE * (high - low)
    flat = jnp.mean(jnp.abs(average.values - value) <= rounding, axis=(0, 1)) > _FLAT_SHARE
    at_an_end = jnp.minimum(value - low, high - value) <= rounding
    wide = high - low > _WIDE_RANGE * jnp.sqrt(jnp.diag(S))
    return flat & (flat & at_an_end & wide).any(), (low + high) / 2


def _gain(state: _State) -> Float[Array, ""]:
    falling = jnp.maximum(1 / (1 + state.small_steps / _STEPS_TO_HALVE_GAIN), _LEAST_GAIN)
    return falling * jnp.where(state.steps > _LONG_SEARCH, 0.5, 1)


def _final_root(averager: Averager, state: _State) -> Vector:
    narrow_root = _narrow_root(averager, state)
    equations, parameters = state.slope.shape
    return _polished(averager, state, narrow_root) if equations == parameters else narrow_root


def _narrow_root(averager: Averager, state: _State) -> Vector:
    """The root of the narrow average, by steps along the wide one's slope."""
    S, _ = averager.covariance(state.theta)
    P, _ = _projection(state.slope, S)

    def step(count: Array, theta: Vector) -> Vector:
        mean = averager.averaged(theta, state.H * _NARROW / state.width).mean
        value = jnp.where(state.jumps, mean, stop_gradient(averager.total(theta)))
        return theta - P @ value / jnp.maximum(1, count / _FULL_NARROW_STEPS)

    return lax.fori_loop(0, _FINAL_STEPS, step, state.theta)


def _polished(averager: Averager, state: _State, start: Vector) -> Vector:
    """The exact root if autodiff can reach one nearby; otherwise that of the equations which do not jump."""

    def step(_: Array, previous: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        theta, _ = previous
        jacobian, value = averager.exact(theta)
        left_alone = state.jumps & invert(jacobian).singular
        move = -invert(jnp.where(left_alone[:, None], state.slope, jacobian)).inverse @ (value * ~left_alone)
        return theta + move, move

    root, last_move = lax.fori_loop(0, _FINAL_STEPS, step, (start, start))
    per_standard_error = state.width * invert(state.H).inverse
    converged = jnp.linalg.norm(per_standard_error @ last_move) < _POLISHED
    nearby = jnp.linalg.norm(per_standard_error @ (root - start)) < len(start) ** 0.5
    return jnp.where(converged & nearby, root, start)


def _status(
    state: _State, slope: Float[Array, "q p"], is_finite: Bool[Array, ""], singular: Bool[Array, ""], minimum: bool
) -> Int[Array, ""]:
    no_root = state.small_steps < _SETTLED
    if minimum:
        curvatures, _ = eigh(state.H.T @ (slope + slope.T) @ state.H)
        no_root |= ~(curvatures > 0).all()
    codes = [int(Status.NOT_FINITE), int(Status.NO_ROOT), int(Status.SINGULAR)]
    return jnp.select([~is_finite, no_root, singular], codes, 0).astype(jnp.int32)


def _differentiable(
    equation: Callable[[Vector, Float[Array, " n"]], Float[Array, " q"]],
    weights: Float[Array, " n"],
    target: Float[Array, " q"] | float,
    found: Smoothing,
    averager: Averager,
) -> Vector:
    """The root that was `found`, with the derivative −P ∂U in whatever `equation` depends on."""
    theta = found.theta
    P = found.projection

    def total(theta: Vector) -> Float[Array, " q"]:
        return equation(theta, weights) - target

    def linearised(x: Vector) -> Vector:
        """The smoothed equations as a linear function, whose dependence on the weights gives the leverages."""
        moves = averager.draws @ found.H.T
        rise = lax.map(jax.checkpoint(lambda move: total(theta + move) - total(theta - move)), moves) / 2
        return P @ (rise.T @ averager.draws / len(moves)) @ invert(found.H).inverse @ x

    value = total(theta)
    crossings = through_jumps(equation, weights, found)
    return marked(theta - P @ (value - stop_gradient(value)) + crossings, linearised)


def _projection(slope: Float[Array, "q p"], S: Float[Array, "q q"]) -> tuple[Float[Array, "p q"], Bool[Array, ""]]:
    """P: the inverse of the slope G, or (G'S⁻¹G)⁻¹G'S⁻¹ for spare equations. And whether there is none."""
    equations, parameters = slope.shape
    weighted = jnp.eye(len(S)) if equations == parameters else slope.T @ invert(S).inverse
    inversion = invert(weighted @ slope)
    return inversion.inverse @ weighted, inversion.singular


def _square_root(covariance: Matrix) -> Matrix:
    """The one root that no change of units alters, so that the draws do not depend on the path to it."""
    sd = jnp.sqrt(jnp.diag(covariance))
    values, vectors = eigh(covariance / jnp.outer(sd, sd))
    return sd[:, None] * (vectors * jnp.sqrt(jnp.maximum(values, _LEAST_EIGENVALUE))) @ vectors.T
