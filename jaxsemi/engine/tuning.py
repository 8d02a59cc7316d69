"""Choose an estimator's free settings by gradient descent on its own sandwich variance."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsemi.aliases import Data, Options, Tree
from jaxsemi.engine.estimator import first_failure
from jaxsemi.engine.sampling import count_rows
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import whole_number
from jaxsemi.running.precision import require_float64
from jaxsemi_kernels.promotion import with_standard_promotion
from jaxsemi_kernels.sorting import dense_codes

_ENOUGH_ROWS = 20  # tuned settings must keep half of the start's effective rows, counted up to this


class Tuned(NamedTuple):
    """The cross-fitted `Solution`, the settings that each fold was fitted with, and the loss at each step."""

    solution: Solution
    settings: list[Any]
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


def _extras(objective: Callable[[Any], tuple[Array, Array]], needed: Array, value: Array, gradient: Tree) -> Options:
    """What some optimisers take besides the gradient, such as a line search, under optax's names."""

    def value_fn(free: Tree, obj_fn: Any = None, grad_fn: Any = None) -> Array:
        """A line search refuses any further extras that are not named here."""
        loss, support = objective(free)
        return jnp.where(support >= needed, loss, jnp.nan)

    def grad_fn(free: Tree, _: Any = None) -> Tree:
        return jax.grad(value_fn)(free)

    return {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": value_fn, "grad_fn": grad_fn}


def _taken_by(update: Callable[..., Any], extras: Options) -> Options:
    parameters = inspect.signature(update).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: extra for name, extra in extras.items() if takes_all or name in parameters}


@with_standard_promotion
def tune(
    fit: Callable[[Any, Any, Float[Array, " n"]], Solution],
    settings: Tree,
    data: Data,
    *,
    steps: int = 50,
    optimiser: Any = None,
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
    optimiser = optax.adam(0.1) if optimiser is None else optimiser
    steps, folds = whole_number("steps", steps, 1, 100_000), whole_number("folds", folds, 2, min(20, rows))
    start, fixed = eqx.partition(settings, lambda leaf: eqx.is_inexact_array(leaf) or isinstance(leaf, float))
    if not jax.tree.leaves(start):
        raise ValueError("settings holds no float, so there is nothing to tune.")
    start, data = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start), jax.tree.map(jnp.asarray, data)
    fold_of_row = (jnp.arange(rows) if cluster is None else dense_codes(jnp.asarray(cluster))) % folds

    def one_fold(fold: Array) -> tuple[Solution, Any, Array]:
        held_out = (fold_of_row == fold).astype(float)

        def on_the_rest(free: Any) -> tuple[Array, Array]:
            solution = fit(eqx.combine(free, fixed), data, 1 - held_out)
            return loss(solution), _effective_rows(solution)

        def advance(state: tuple, step: Array) -> tuple[tuple, Array]:
            free, memory, best, least, needed = state
            (value, support), gradient = jax.value_and_grad(on_the_rest, has_aux=True)(free)
            needed = jnp.where(step == 0, support / 2, needed)
            value = jnp.where(support >= needed, value, jnp.nan)
            best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), free, best)
            extras = _taken_by(optimiser.update, _extras(on_the_rest, needed, value, gradient))
            updates, moved = optimiser.update(gradient, memory, free, **extras)
            # After a failed fit, go half way back to the best settings and forget the momentum.
            retreat = jax.tree.map(lambda a, b: (a + b) / 2, free, best), optimiser.init(start)
            usable = jnp.isfinite(value + sum(leaf.sum() for leaf in jax.tree.leaves(gradient)))
            following = optax.apply_updates(free, updates), moved
            free, memory = jax.tree.map(lambda a, b: jnp.where(usable, a, b), following, retreat)
            return (free, memory, best, jnp.fmin(value, least), needed), value

        initial = start, optimiser.init(start), start, jnp.inf, 0.0
        (_, _, best, _, _), history = lax.scan(advance, initial, jnp.arange(steps))
        both = jax.tree.map(lambda *each: jnp.stack(each), start, best)
        fits = lax.map(lambda free: fit(eqx.combine(free, fixed), data, held_out), both)
        untuned, tuned = jax.vmap(_effective_rows)(fits)
        chosen = (tuned >= untuned / 2).astype(int)
        solution, kept = jax.tree.map(lambda each: each[chosen], (fits, both))
        return solution, kept, history

    fits, best, history = lax.map(one_fold, jnp.arange(folds))
    share = jnp.bincount(fold_of_row, length=folds) / rows
    se, cov = jnp.sqrt(share**2 @ fits.standard_error**2), jnp.tensordot(share**2, fits.cov, 1)
    influence, status = jnp.tensordot(share, fits.influence, 1), first_failure(*fits.status)
    by_fold = [eqx.combine(jax.tree.map(lambda leaf, k=k: leaf[k], best), fixed) for k in range(folds)]
    return Tuned(Solution(share @ fits.estimate, se, cov, influence, status, fits.layout), by_fold, history)
