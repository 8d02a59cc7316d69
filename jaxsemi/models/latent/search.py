"""From any `init` to the root. Where x lies depends on β, so the grid is laid again whenever β has moved far.

The first rounds maximise the working likelihood. Its maximum is biased, but can be found from far away. Each later
round tries one step towards the root of the efficient score.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimate import first_failure
from jaxsemi.integral.grids import tensor
from jaxsemi.models.latent.grid import WIDEST_CELL, Grid, first_guess, place
from jaxsemi.models.latent.information import Diagnostics, Moments
from jaxsemi.models.latent.score import Score
from jaxsemi.models.latent.working import LogDensity, fitted_masses, given_masses
from jaxsemi_kernels import Status, eigh, invert
from jaxsemi_kernels.minimise import Quadratic, descend

_SEARCHING = -1
"""The status until the search ends. No `Status` has this value."""

# When to give up. Each trades the time spent on a hopeless fit against the chance of abandoning a slow one.
_MOST_CLIMBS = 8  # rounds that maximise the working likelihood
_MOST_ROUNDS = 40  # of both kinds together
_LEAST_FRACTION = 0.01  # of a step, which is quartered each time that it is rejected

_SMALL_GAIN = 0.005
"""In the mean log-likelihood. The maximum is only a start, so a round that gains less ends the climb."""
_GAIN_AT_MAXIMUM = 1e-11
"""Ends the maximisation on one grid, a little above the rounding error of a mean log-likelihood."""

# Limits on d'Id, for a step d and the information I of one row. Times n, that is in squared standard errors.
_SOLVED = 1e-13
"""Of Newton's step: 0.0003 standard errors even in a million rows."""
_SOLVED_BY_SCORING = 1e3 * _SOLVED
"""Of scoring's step, which confirms that the score is small and not merely steep. It is a rougher measure."""
_NEWTON_IS_SAFE = 1e-6
"""So near the root, Newton's step is taken whichever way it points."""
_GRID_STILL_FITS = 5e-3
"""A grid laid this near β is kept. Laying it again costs a scan, and moves the root slightly."""
_LONGEST_STEP = 0.25
"""Half an SD of one row's estimate. A longer step is cut short, since the score is far from linear over it."""


class Point(NamedTuple):
    """A value of β, the whole step from it, and what is known there."""

    beta: Float[Array, " p"]
    step: Float[Array, " p"]
    moments: Moments
    diagnostics: Diagnostics


class Search(NamedTuple):
    """The best point so far, and the latest grid, which was laid at `centre`.

    Attributes:
        fraction: how much of the point's step to try next.
        climbing: whether the working likelihood is still being maximised.
    """

    point: Point
    fraction: Float[Array, ""]
    grid: Grid
    centre: Float[Array, " p"]
    climbing: Bool[Array, ""]
    rounds: Int[Array, ""]
    status: Int[Array, ""]

    @property
    def trial(self) -> Float[Array, " p"]:
        return self.point.beta + self.fraction * self.point.step

    def on_grid(self, score: Score, working: LogDensity | None) -> Score:
        """The `score` on this search's grid."""
        nodes = tensor([axis.nodes for axis in self.grid])
        masses = None if working is None else given_masses(working, self.grid)
        return dataclasses.replace(score, nodes=nodes, centre=self.centre, masses=masses)


def search_for_root(score: Score, sizes: tuple[int, ...], working: LogDensity | None) -> Search:
    """Start at the score's `centre`. The search has no derivative, so its arguments must have none."""

    def lay_grid(search: Search) -> Search:
        eta = score.model.eta(search.trial, score.rows)
        grid = place(score.model, search.trial, score.rows.observed, eta, search.grid)
        return search._replace(grid=grid, centre=search.trial)

    def one_round(search: Search) -> Search:
        was_climbing = search.climbing
        search = _when(_needs_new_grid(search), lay_grid, search)
        on_grid = search.on_grid(score, working)
        search = _when(was_climbing, lambda search: _climb(on_grid, search), search)
        search = _when(~was_climbing, lambda search: _try_a_step(on_grid, search), search)
        return search._replace(rounds=search.rounds + 1)

    init = score.centre
    start = Search(
        point=Point(init, 0 * init, Moments.zeros(len(init)), Diagnostics.zeros(len(init))),
        fraction=jnp.ones(()),
        grid=first_guess(sizes, len(score.share)),
        centre=init,
        climbing=jnp.asarray(True),
        rounds=jnp.zeros((), jnp.int32),
        status=jnp.int32(_SEARCHING),
    )
    return lax.while_loop(lambda search: search.status == _SEARCHING, one_round, start)


def _when(condition: Bool[Array, ""], update: Callable[[Search], Search], search: Search) -> Search:
    """`update(search)` if the condition holds, and otherwise `search`.

    It is a loop that runs at most once. Under `vmap`, `lax.cond` would run the update even if no member needed it.
    """

    def run(state: tuple[Array, Search]) -> tuple[Array, Search]:
        pending, before = state
        return ~pending, update(before)

    _, after = lax.while_loop(lambda state: state[0], run, (condition, search))
    return after


def _needs_new_grid(search: Search) -> Bool[Array, ""]:
    """Until the first step there is no information by which to measure distance, so every round lays a grid."""
    moved = search.trial - search.centre
    information = search.point.moments.working
    is_near = moved @ information @ moved < _GRID_STILL_FITS
    return ~information.any() | ~is_near


def _climb(score: Score, search: Search) -> Search:
    """Maximise the working likelihood on this grid, with the masses fitted at the start."""
    at_start = score.log_likelihoods(search.trial)
    log_p = jnp.log(fitted_masses(at_start, score.share))

    def loss(log_likelihoods: Float[Array, "n s"]) -> Float[Array, ""]:
        return -score.share @ jax.nn.logsumexp(log_p + log_likelihoods, axis=1)

    def gradient(beta: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(lambda beta: loss(score.log_likelihoods(beta)))(beta)
        return slope, (value, slope)

    def local_quadratic(beta: Array) -> Quadratic:
        rows_of_equal_work = at_start.size // len(beta)  # rows of p numbers that hold as much as rows × nodes
        hessian, (value, slope) = forward_jacobian(gradient, beta, rows_of_equal_work)
        return Quadratic(value, slope, _made_positive(hessian))

    beta, reached = descend(local_quadratic, search.trial, gain=_GAIN_AT_MAXIMUM)
    climbing = (loss(at_start) - reached > _SMALL_GAIN) & (search.rounds + 1 < _MOST_CLIMBS)
    return search._replace(point=search.point._replace(beta=beta), climbing=climbing)


def _made_positive(hessian: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """With the signs of its eigenvalues dropped, so that a step goes downhill even where the loss is not convex."""
    unit = jnp.sqrt(jnp.abs(jnp.diag(hessian))) + 1e-150  # whose square is still above 0
    values, vectors = eigh(hessian / unit / unit[:, None])
    return (vectors * jnp.abs(values)) @ vectors.T * unit * unit[:, None]


def _try_a_step(score: Score, search: Search) -> Search:
    """Move to the trial point if it is better, and otherwise shorten the step."""
    moments = Moments.of(score, search.trial)
    diagnostics = Diagnostics.of(moments)
    last = search.point
    matrices = jnp.stack([moments.jacobian, moments.efficient, last.moments.efficient])
    inverse_jacobian, inverse_variance, last_inverse_variance = jax.vmap(invert)(matrices).inverse
    step, solved = _next_step(moments, inverse_jacobian, inverse_variance)
    trial = Point(search.trial, step, moments, diagnostics)

    fault = _fault(search.grid, trial)
    is_first = ~last.moments.working.any()  # the moments are zeros until a step has been tried
    accept = is_first | ((fault == 0) & (_improves(trial, last, last_inverse_variance) | solved))
    point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), trial, last)
    fraction = jnp.where(accept, jnp.minimum(1, 2 * search.fraction), search.fraction / 4)

    # Any other fault may lie only at the end of too long a step, so a shorter one is tried.
    finished = (is_first & (fault != 0)) | (fault == Status.UNRESOLVED) | (accept & solved)
    stuck = (fraction < _LEAST_FRACTION) | (search.rounds + 1 >= _MOST_ROUNDS)
    status = jnp.where(finished, fault, jnp.where(stuck, int(Status.NO_ROOT), _SEARCHING))
    return search._replace(point=point, fraction=fraction, status=status.astype(jnp.int32))


def _next_step(
    moments: Moments, inverse_jacobian: Float[Array, "p p"], inverse_variance: Float[Array, "p p"]
) -> tuple[Float[Array, " p"], Bool[Array, ""]]:
    """Newton's step where it points the way that Fisher scoring does, else scoring's; and whether β is the root."""
    score = moments.score
    variance = moments.efficient
    newton = -inverse_jacobian @ score
    scoring = inverse_variance @ score
    solved = (newton @ variance @ newton < _SOLVED) & (scoring @ score < _SOLVED_BY_SCORING)
    step = jnp.where((newton @ score > 0) | (scoring @ score < _NEWTON_IS_SAFE), newton, scoring)
    shrinkage = jnp.minimum(1, jnp.sqrt(_LONGEST_STEP / (step @ variance @ step + 1e-300)))
    return step * shrinkage, solved


def _improves(trial: Point, last: Point, metric: Float[Array, "p p"]) -> Bool[Array, ""]:
    """Whether the score became shorter in this metric.

    A step of Fisher scoring may point where the score first grows. Such a step is accepted whatever it does.
    """
    before = last.moments.score
    after = trial.moments.score
    was_downhill = last.step @ last.moments.jacobian @ metric @ before < 0
    return (after @ metric @ after < before @ metric @ before) | ~was_downhill


def _fault(grid: Grid, point: Point) -> Int[Array, ""]:
    """The status that keeps this point from being the answer, or 0."""

    def unless(holds: Bool[Array, ""], status: Status) -> Int[Array, ""]:
        return jnp.where(holds, 0, int(status))

    fine_enough = jnp.array([axis.length <= WIDEST_CELL * len(axis.nodes) for axis in grid])
    return first_failure(
        unless(grid[0].possible.all(), Status.NOT_FINITE),
        unless(fine_enough.all(), Status.UNRESOLVED),
        unless(jnp.isfinite(point.moments.jacobian + point.moments.efficient).all(), Status.NOT_FINITE),
        unless(~point.diagnostics.uninformed.any(), Status.SINGULAR),
    )
