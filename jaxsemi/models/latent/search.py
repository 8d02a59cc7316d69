"""From any `init` to the root. Where x lies depends on β, so the grid is laid again whenever β has moved far."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.engine.batches import forward_jacobian
from jaxsemi.engine.estimator import first_failure
from jaxsemi.integral.solve_points import tensor
from jaxsemi.models.latent.grid import Grid, first_guess, place
from jaxsemi.models.latent.information import Findings, Survey, findings
from jaxsemi.models.latent.score import Score, fitted_masses, given_masses
from jaxsemi_kernels import Status, eigh, invert
from jaxsemi_kernels.minimise import Quadratic, descend

WIDEST_CELL = 1.25
"""In arc length. Cells of 1 leave a bias of 0.001 SD in 1,000 rows, and cells of 2.2 one of 0.07 SD."""
_MOST_CLIMBS, _MOST_ROUNDS, _SHORTEST = 8, 40, 0.01
_SMALL_GAIN = 0.005  # in the mean log-likelihood
_SOLVED, _NEAR, _LONGEST = 1e-13, 5e-3, 0.25  # squared lengths of a step, in one row's information
_SEARCHING = -1


class Point(NamedTuple):
    """A value of β, what is known there, and the whole step from it."""

    beta: Float[Array, " p"]
    step: Float[Array, " p"]
    survey: Survey
    found: Findings


class Search(NamedTuple):
    """The best point so far, and the latest grid, which was laid at `centre`.

    Attributes:
        fraction: how much of the point's step to try next.
        climbing: whether the working likelihood is still being maximised. Newton's steps on the score follow.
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

    def on_grid(self, score: Score, working: Callable[..., Array] | None) -> Score:
        nodes = tensor([axis.nodes for axis in self.grid])
        masses = None if working is None else given_masses(working, self.grid)
        return dataclasses.replace(score, nodes=nodes, centre=self.centre, masses=masses)


def _when(condition: Bool[Array, ""], update: Callable[[Search], Search], search: Search) -> Search:
    """Unlike `lax.cond`, it costs nothing under `vmap` if no member needs it."""
    return lax.while_loop(lambda state: state[0], lambda state: (~state[0], update(state[1])), (condition, search))[1]


def _climb(score: Score, search: Search) -> Search:
    """Maximise the working likelihood on this grid. Its maximum is biased, but is found from far away."""
    log_p = jnp.log(fitted_masses(first := score.log_likelihoods(search.trial), score.share))

    def loss(log_likelihoods: Array) -> Array:
        return -score.share @ jax.nn.logsumexp(log_p + log_likelihoods, axis=1)

    def local(beta: Array) -> Quadratic:
        def gradient(beta: Array) -> tuple[Array, Any]:
            value, gradient = jax.value_and_grad(lambda beta: loss(score.log_likelihoods(beta)))(beta)
            return gradient, (value, gradient)

        hessian, (value, slope) = forward_jacobian(gradient, beta, first.size // len(beta))  # rows × nodes a pass
        unit = jnp.sqrt(jnp.abs(jnp.diag(hessian))) + 1e-150
        values, vectors = eigh(hessian / unit / unit[:, None])
        return Quadratic(value, slope, (vectors * jnp.abs(values)) @ vectors.T * unit * unit[:, None])

    beta, reached = descend(local, search.trial, gain=1e-11)
    climbing = (loss(first) - reached > _SMALL_GAIN) & (search.rounds + 1 < _MOST_CLIMBS)
    return search._replace(point=search.point._replace(beta=beta), climbing=climbing)


def _try_a_step(score: Score, search: Search) -> Search:
    """Newton's step where it points the way that scoring does, and scoring's step elsewhere."""
    survey, last = Survey.of(score, search.trial), search.point.survey
    found, U, B = findings(survey), survey.score, survey.efficient
    inverse = jax.vmap(invert)(jnp.stack([survey.jacobian, B, last.efficient])).inverse
    newton, scoring = -inverse[0] @ U, inverse[1] @ U
    solved = (newton @ B @ newton < _SOLVED) & (scoring @ U < 1e3 * _SOLVED)
    step = jnp.where((newton @ U > 0) | (scoring @ U < 1e-6), newton, scoring)
    step *= jnp.minimum(1, jnp.sqrt(_LONGEST / (step @ B @ step + 1e-300)))

    fault = first_failure(
        _unless(search.grid[0].possible.all(), Status.NOT_FINITE),
        _unless(_resolves(search.grid), Status.UNRESOLVED),
        _unless(jnp.isfinite(survey.jacobian + B).all(), Status.NOT_FINITE),
        _unless(~found.uninformed.any(), Status.SINGULAR),
    )
    first, was_newton = ~last.working.any(), search.point.step @ last.jacobian @ inverse[2] @ last.score < 0
    better = (U @ inverse[2] @ U < last.score @ inverse[2] @ last.score) | ~was_newton | solved
    accept = first | ((fault == 0) & better)
    point = jax.tree.map(lambda *pair: jnp.where(accept, *pair), Point(search.trial, step, survey, found), search.point)
    fraction = jnp.where(accept, jnp.minimum(1, 2 * search.fraction), search.fraction / 4)
    stuck = (fraction < _SHORTEST) | (search.rounds + 1 >= _MOST_ROUNDS)
    status = jnp.where(stuck, int(Status.NO_ROOT), _SEARCHING)
    status = jnp.where((first & (fault != 0)) | (fault == Status.UNRESOLVED) | (accept & solved), fault, status)
    return search._replace(point=point, fraction=fraction, status=status.astype(jnp.int32))


def _unless(holds: Bool[Array, ""], status: Status) -> Int[Array, ""]:
    return jnp.where(holds, 0, int(status))


def _resolves(grid: Grid) -> Bool[Array, ""]:
    return jnp.array([axis.length <= WIDEST_CELL * len(axis.nodes) for axis in grid]).all()


def search_for_root(score: Score, sizes: tuple[int, ...], working: Callable[..., Array] | None) -> Search:
    """Start at the score's `centre`. The search has no derivative, so its arguments must have none."""
    model, rows, init = score.model, score.rows, score.centre

    def lay_grid(search: Search) -> Search:
        grid = place(model, search.trial, rows.o, model.eta(search.trial, rows), search.grid)
        return search._replace(grid=grid, centre=search.trial)

    def advance(search: Search) -> Search:
        moved, information, climbing = search.trial - search.centre, search.point.survey.working, search.climbing
        search = _when(~information.any() | ~(moved @ information @ moved < _NEAR), lay_grid, search)
        here = search.on_grid(score, working)
        search = _when(climbing, lambda search: _climb(here, search), search)
        search = _when(~climbing, lambda search: _try_a_step(here, search), search)
        return search._replace(rounds=search.rounds + 1)

    zero, flags = jnp.zeros(()), jnp.zeros(len(init), bool)
    point = Point(init, 0 * init, Survey.blank(len(init)), Findings(zero, zero, zero, flags, flags))
    counts = jnp.zeros((), jnp.int32), jnp.int32(_SEARCHING)
    first = Search(point, zero + 1, first_guess(sizes, len(score.share)), init, jnp.asarray(True), *counts)
    return lax.while_loop(lambda search: search.status == _SEARCHING, advance, first)
