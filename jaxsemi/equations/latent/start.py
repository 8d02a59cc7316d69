"""From any `init` to near the root, laying the grid again at each step, since where x lies depends on β."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsemi.equations.latent.grid import Grid, first_guess, place, tensor
from jaxsemi.equations.latent.score import Score, fitted_masses, given_masses
from jaxsemi.equations.latent.survey import Findings, Survey, findings
from jaxsemi_kernels import eigh, invert
from jaxsemi_kernels.minimise import Quadratic, descend

WIDEST_CELL = 1.25
"""In arc length. Cells of 1 leave a bias of 0.001 SD in 1,000 rows, and cells of 2.2 one of 0.07 SD."""
_MOST_CLIMBS, _MOST_ROUNDS = 8, 40
_SMALL_GAIN = 0.005  # in the mean log-likelihood
_NEAR, _LONGEST_STEP = 2e-3, 0.25  # squared lengths in one row's information


class Start(NamedTuple):
    """The last point surveyed and its grid, with the `step` that would come next.

    Attributes:
        slope: Broyden's estimate of the mean score's Jacobian.
        climbing: whether the working likelihood is still being maximised. Scoring steps follow.
    """

    beta: Float[Array, " p"]
    step: Float[Array, " p"]
    grid: Grid
    survey: Survey
    found: Findings
    slope: Float[Array, "p p"]
    climbing: Bool[Array, ""]
    done: Bool[Array, ""]
    rounds: Int[Array, ""]


def on_grid(score: Score, grid: Grid, beta: Float[Array, " p"], working: Callable[..., Array] | None) -> Score:
    masses = None if working is None else given_masses(working, grid)
    return dataclasses.replace(score, nodes=tensor([axis.nodes for axis in grid]), centre=beta, masses=masses)


def resolves(grid: Grid) -> Bool[Array, ""]:
    return jnp.array([axis.length <= WIDEST_CELL * len(axis.nodes) for axis in grid]).all()


def _when(condition: Bool[Array, ""], update: Callable[[Start], Start], state: Start) -> Start:
    """Unlike `lax.cond`, it costs nothing under `vmap` if no member needs it."""
    return lax.fori_loop(0, condition.astype(int), lambda _, state: update(state), state)  # type: ignore[no-any-return]


def _climb(score: Score, state: Start) -> Start:
    """Maximise the working likelihood on this grid. Its maximum is biased, but is found from far away."""
    log_p = jnp.log(fitted_masses(first := score.log_likelihoods(state.beta), score.share))

    def loss(log_likelihoods: Array) -> Array:
        return -score.share @ jax.nn.logsumexp(log_p + log_likelihoods, axis=1)

    def local(beta: Array) -> Quadratic:
        def gradient(beta: Array) -> tuple[Array, Any]:
            value, gradient = jax.value_and_grad(lambda beta: loss(score.log_likelihoods(beta)))(beta)
            return gradient, (value, gradient)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(beta)
        unit = jnp.sqrt(jnp.abs(jnp.diag(hessian))) + 1e-150
        values, vectors = eigh(hessian / unit / unit[:, None])
        return Quadratic(value, slope, (vectors * jnp.abs(values)) @ vectors.T * unit * unit[:, None])

    beta, reached = descend(local, state.beta, gain=1e-11)
    climbing = (loss(first) - reached > _SMALL_GAIN) & (state.rounds + 1 < _MOST_CLIMBS)
    return state._replace(step=beta - state.beta, climbing=climbing)


def _take_a_scoring_step(score: Score, before: Start, state: Start) -> Start:
    survey = Survey.of(score, state.beta)
    found, B, last = findings(survey), survey.efficient, before.survey
    # Broyden's update in the metric B, which is free of units. The first slope is −B.
    surprise, metric = survey.score - last.score - before.slope @ before.step, B @ before.step
    slope = before.slope + jnp.outer(surprise, metric) / (before.step @ metric)
    step = -invert(slope).inverse @ survey.score
    plausible = last.efficient.any() & (step @ survey.score > 0)
    slope, step = jnp.where(plausible, slope, -B), jnp.where(plausible, step, invert(B).inverse @ survey.score)
    near = step @ survey.working @ step < _NEAR
    step *= jnp.minimum(1, jnp.sqrt(_LONGEST_STEP / (step @ B @ step + 1e-300)))
    hopeless = found.uninformed.any() | ~jnp.isfinite(step).all() | ~resolves(state.grid)
    return state._replace(step=step, survey=survey, found=found, slope=slope, done=near | hopeless)


def approach(score: Score, init: Float[Array, " p"], sizes: tuple[int, ...], working: Any) -> Start:
    """It has no derivative, so its arguments must have none."""
    model, rows, size = score.model, score.rows, len(init)

    def advance(before: Start) -> Start:
        beta = before.beta + before.step
        grid = place(model, beta, rows.o, model.eta(beta, rows), before.grid)
        state, here = before._replace(beta=beta, grid=grid), on_grid(score, grid, beta, working)
        state = _when(before.climbing, lambda state: _climb(here, state), state)
        state = _when(~before.climbing, lambda state: _take_a_scoring_step(here, before, state), state)
        return state._replace(rounds=before.rounds + 1)

    zero, flags, true = jnp.zeros(()), jnp.zeros(size, bool), jnp.asarray(True)
    nothing, grid = Findings(zero, zero, zero, flags, flags), first_guess(sizes, len(score.share))
    first = Start(init, 0 * init, grid, Survey.blank(size), nothing, jnp.eye(size), true, ~true, jnp.zeros((), int))
    return lax.while_loop(lambda state: ~state.done & (state.rounds < _MOST_ROUNDS), advance, first)  # type: ignore[no-any-return]
