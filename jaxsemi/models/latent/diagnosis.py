"""Say why a latent model has no answer, or why its answer is doubtful."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.table import Table
from jaxsemi.models.latent.estimator import TracedLatent
from jaxsemi.models.latent.information import MOST_MOVEMENT
from jaxsemi.models.latent.score import STIFFER
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

_MOST_MASS_ERROR, _SETTLED = 0.02, 0.02
_TRIAL_X = np.sinh(np.linspace(-35, 35, 141)) * 1e-3
ADVICE = {
    Status.NO_ROOT: (
        "The efficient score may have none if it is weak: with few rows, a large error, or an error SD that is fitted "
        "without replicates. Otherwise try other starting values, such as those of a fit that ignores the error."
    ),
    Status.NOT_FINITE: (
        "Look for a law that is undefined at some value of x or of a parameter, such as a negative scale, or whose "
        "possible values depend on x. Write a positive parameter as the exponential of a free one."
    ),
}


def _named(names: Sequence[Label], flags: Any) -> str:
    return listing(name for name, flag in zip(names, flags, strict=True) if flag)


def refuse_impossible_rows(estimator: TracedLatent, data: Data, table: Table, solution: Solution) -> None:
    """Name the column, if some rows have no likelihood at any x."""
    impossible, model = ~solution.diagnostics["possible"][: len(table)], estimator.model
    if not impossible.any():
        return
    with own_arithmetic():
        rows, init = model.rows(jax.tree.map(lambda column: column[impossible], data)), flatten(estimator.init)

        def best(o: tuple, eta: tuple) -> Any:
            values = jax.vmap(lambda x: jnp.stack(model.log_densities(init, (x,) * model.latents, o, eta)))(_TRIAL_X)
            return jnp.isfinite(values).any(axis=0), jnp.isneginf(values).any(axis=0)

        finite, excluded = map(np.asarray, jax.jit(jax.vmap(best))(rows.o, model.eta(init, rows)))
    for (name, _), bad, outside in zip(model.cells, ~finite.T, excluded.T, strict=True):
        flags = np.zeros(len(table), bool)
        flags[impossible] = bad & outside
        advice = "Bernoulli takes 0 and 1, a count is whole and no more than its trials, and LogNormal is positive."
        table.check(name, flags, "has a value that its law cannot give", advice)
        if bad.any():
            raise DataError(
                f"At init, the law of {name!r} is undefined at every x tried, for rows "
                f"{listing(table.index[impossible][bad], 5)}. A scale or a rate must be positive, a chance must lie "
                "between 0 and 1, and an index must lie within its array. A row that shows x exactly is not supported."
            )


def refuse_no_information(solution: Solution, names: Sequence[Label]) -> None:
    found = solution.diagnostics
    where = ", ".join(f"{name} = {value:.3g}" for name, value in zip(names[:8], found["last"], strict=False))
    if solution.status == Status.NO_ROOT and found["ridge_movement"] > MOST_MOVEMENT:
        raise FitError(
            f"No root was found. The search stalled at {where}, where the score for "
            f"{_named(names, found['ridge_borne'])} owes its existence to the ridge. The model may have no exact score "
            "there, or only a very weak one, as when the error is large."
        )
    if solution.status == Status.SINGULAR and found["uninformed"].any():
        raise FitError(
            f"No information is left on {_named(names, found['uninformed'])} once the law of x is free (at {where}). "
            "Another law for x may undo a change in it, as with an intercept beside an effect for each subject; or "
            "terms are collinear or unused; or, if a value is extreme, the data do not bound it. Fix it or leave it "
            "out, or add a column that measures x."
        )


def _settles(problem: Problem) -> bool:
    """Whether a softer ridge leaves the score as it is, though a stiffer one does not. It runs the same program."""
    estimator: Any = problem.estimator
    softer = dataclasses.replace(estimator, ridge=np.asarray(estimator.ridge / STIFFER))
    solution = dataclasses.replace(problem, estimator=softer, small_sample=False).solve()
    return bool(solution.converged and solution.diagnostics["ridge_movement"] < _SETTLED)


def warn_of_doubts(problem: Problem, solution: Solution, names: Sequence[Label]) -> None:
    found = solution.diagnostics
    if found["ridge_movement"] > MOST_MOVEMENT and not _settles(problem):
        warn(
            f"The score for {_named(names, found['ridge_borne'])} owes its existence to the ridge: it moves by "
            f"{found['ridge_movement']:.0%} under a stiffer one. The model may have no exact score, or only a "
            "very weak one, so the estimate can be biased if the working law is wrong. Compare other working laws."
        )
    if found["mass_error"] > _MOST_MASS_ERROR:
        warn(
            f"By the laws' rules, the chances of a row's values miss a total of 1 by up to {found['mass_error']:.0%}, "
            "so the estimate may be biased. In a law of your own, check that log_prob has its normalising constant and "
            "that rule or support describes the same law."
        )
