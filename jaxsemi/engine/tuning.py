"""Choose an estimator's free settings by gradient descent on its own sandwich variance."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data, Function, Options, Tree
from jaxsemi.engine.estimate import first_failure
from jaxsemi.engine.folds import deal
from jaxsemi.engine.sampling import Sampling, count_rows
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import whole_number
from jaxsemi.running.precision import require_float64
from jaxsemi_kernels.promotion import with_standard_promotion

_ENOUGH_ROWS = 20
"""Tuned settings must keep half of the start's effective rows, counted up to this. Any more are as good."""
_ADAM_STEP = 0.1
"""With the default 50 steps, a setting can then move by about 5."""
# The work is steps × folds fits, so larger requests are taken for mistakes.
_MOST_STEPS = 100_000
_MOST_FOLDS = 20

PureFit = Callable[[Tree, Data, Float[Array, " n"]], Solution]
Objective = Callable[[Tree], tuple[Float[Array, ""], Float[Array, ""]]]
"""The loss and the effective number of rows, as a function of the free settings."""


class Optimiser(Protocol):
    """An optax optimiser. That package is slow to import, so its own type is not used."""

    @property
    def init(self) -> Function: ...

    @property
    def update(self) -> Function: ...


class Tuned(NamedTuple):
    """The cross-fitted `Solution`, the settings that each fold was fitted with, and the loss at each step."""

    solution: Solution
    settings: list[Tree]
    history: Float[Array, "folds steps"]


def _log_variances(solution: Solution) -> Float[Array, ""]:
    return 2 * jnp.log(solution.standard_error).sum()


def _effective_rows(solution: Solution) -> Float[Array, ""]:
    """How many rows the variance rests on, for the worst parameter, up to a number that is enough.

    Weights that pile up on a few rows fit those rows exactly, and so drive the sandwich to 0.
    """
    squares = lax.stop_gradient(solution.influence) ** 2
    rows = jnp.nanmin(squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0), initial=_ENOUGH_ROWS)
    return jnp.where(solution.converged, rows, 0)


def _extras(objective: Objective, rows_needed: Array, value: Array, gradient: Tree) -> Options:
    """What some optimisers take besides the gradient, such as a line search, under optax's names."""

    def value_fn(free: Tree, obj_fn: object = None, grad_fn: object = None) -> Array:
        """A line search refuses any further extras that are not named here."""
        loss, rows = objective(free)
        return jnp.where(rows >= rows_needed, loss, jnp.nan)

    def grad_fn(free: Tree, _: object = None) -> Tree:
        return jax.grad(value_fn)(free)

    return {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": value_fn, "grad_fn": grad_fn}


def _taken_by(update: Function, extras: Options) -> Options:
    parameters = inspect.signature(update).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: extra for name, extra in extras.items() if takes_all or name in parameters}


def _choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


class _Descent(NamedTuple):
    free: Tree
    optimiser_state: Tree
    best: Tree
    least_loss: Float[Array, ""] | float
    rows_needed: Float[Array, ""] | float


def _descend(
    objective: Objective, start: Tree, optimiser: Optimiser, steps: int
) -> tuple[Tree, Float[Array, " steps"]]:
    """The best settings seen, and the loss at each step. It is NaN where the fit rests on too few rows."""
    import optax  # slow to import

    def advance(state: _Descent, step: Array) -> tuple[_Descent, Array]:
        (loss, rows), gradient = jax.value_and_grad(objective, has_aux=True)(state.free)
        rows_needed = jnp.where(step == 0, rows / 2, state.rows_needed)
        value = jnp.where(rows >= rows_needed, loss, jnp.nan)
        best = _choose(value < state.least_loss, state.free, state.best)

        extras = _taken_by(optimiser.update, _extras(objective, rows_needed, value, gradient))
        updates, updated_state = optimiser.update(gradient, state.optimiser_state, state.free, **extras)
        onward = optax.apply_updates(state.free, updates), updated_state
        # After a failed fit, go half way back to the best settings and forget the momentum.
        retreat = jax.tree.map(lambda a, b: (a + b) / 2, state.free, best), optimiser.init(start)
        usable = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
        free, optimiser_state = _choose(usable, onward, retreat)
        return _Descent(free, optimiser_state, best, jnp.fmin(value, state.least_loss), rows_needed), value

    first = _Descent(start, optimiser.init(start), best=start, least_loss=jnp.inf, rows_needed=0.0)
    last, history = lax.scan(advance, first, jnp.arange(steps))
    return last.best, history


def _tuned_unless_worse(fit: Callable[[Tree], Solution], start: Tree, tuned: Tree) -> tuple[Solution, Tree]:
    """The fit with the `tuned` settings, and those; or the same for `start`, if they lose too many effective rows."""
    candidates = jax.tree.map(lambda *each: jnp.stack(each), start, tuned)
    fits = lax.map(fit, candidates)
    untuned_rows, tuned_rows = jax.vmap(_effective_rows)(fits)
    chosen = (tuned_rows >= untuned_rows / 2).astype(int)
    return jax.tree.map(lambda each: each[chosen], (fits, candidates))


def _averaged(fits: Solution, share: Float[Array, " folds"]) -> Solution:
    """The mean of the folds' independent fits, each by its share of the rows."""
    return Solution(
        estimate=share @ fits.estimate,
        standard_error=jnp.sqrt(share**2 @ fits.standard_error**2),
        cov=jnp.tensordot(share**2, fits.cov, 1),
        influence=jnp.tensordot(share, fits.influence, 1),
        status=first_failure(*fits.status),
        layout=fits.layout,
    )


@with_standard_promotion
def tune(
    fit: PureFit,
    settings: Tree,
    data: Data,
    *,
    steps: int = 50,
    optimiser: Optimiser | None = None,
    loss: Callable[[Solution], Float[Array, ""]] = _log_variances,
    folds: int = 2,
    cluster: Int[ArrayLike, " n"] | None = None,
) -> Tuned:
    """Minimise an estimator's sandwich variance over settings that do not affect its consistency.

    Each fold is fitted with settings tuned on the other folds, and the fits are averaged. Tuning and fitting
    on the same rows would make the standard errors too small. It is pure, so it can be an estimator in a study.

    Args:
        fit: `fit(settings, data, weights) -> Solution`. It must pass `weights` on: they select the rows.
        settings: a pytree, such as an Equinox module. Its floats and float arrays are tuned.
        steps: gradient steps for each fold. The best settings seen are kept.
        optimiser: an optax optimiser, with a line search or without. The default is Adam with a step of 0.1.
        loss: a number from a `Solution`. The default sums the log variances.
        folds: how many. Rows are dealt to them in turn.
        cluster: deal whole clusters instead. `fit` must use the clusters too.
    """
    import optax  # slow to import

    require_float64()
    rows = count_rows(data)
    descent = optax.adam(_ADAM_STEP) if optimiser is None else optimiser
    steps = whole_number("steps", steps, 1, _MOST_STEPS)
    folds = whole_number("folds", folds, 2, min(_MOST_FOLDS, rows))
    floats, fixed = eqx.partition(settings, lambda leaf: eqx.is_inexact_array(leaf) or isinstance(leaf, float))
    if not jax.tree.leaves(floats):
        raise ValueError("settings holds no float, so there is nothing to tune.")
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), floats)
    data = jax.tree.map(jnp.asarray, data)
    clusters = None if cluster is None else jnp.asarray(cluster)
    fold_of_row = deal(Sampling.of(rows, None, None, clusters), folds)

    def one_fold(fold: Array) -> tuple[Solution, Tree, Array]:
        held_out = (fold_of_row == fold).astype(float)

        def on_the_rest(free: Tree) -> tuple[Array, Array]:
            solution = fit(eqx.combine(free, fixed), data, 1 - held_out)
            return loss(solution), _effective_rows(solution)

        def on_the_fold(free: Tree) -> Solution:
            return fit(eqx.combine(free, fixed), data, held_out)

        tuned, history = _descend(on_the_rest, start, descent, steps)
        solution, kept = _tuned_unless_worse(on_the_fold, start, tuned)
        return solution, kept, history

    fits, kept, history = lax.map(one_fold, jnp.arange(folds))

    def settings_of(fold: int) -> Tree:
        return eqx.combine(jax.tree.map(lambda leaf: leaf[fold], kept), fixed)

    share = jnp.bincount(fold_of_row, length=folds) / rows
    return Tuned(_averaged(fits, share), [settings_of(fold) for fold in range(folds)], history)
