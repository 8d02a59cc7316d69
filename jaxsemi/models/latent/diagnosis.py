"""Say why a latent model has no answer, or why its answer is doubtful."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, FitError, listing, warn
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.table import Table
from jaxsemi.integral.grids import Coordinates
from jaxsemi.models.latent.estimator import TracedLatent
from jaxsemi.models.latent.information import MOST_MOVEMENT
from jaxsemi.models.latent.planning import estimator_of
from jaxsemi.models.latent.score import STIFFER
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi_kernels import Status

_MOST_MASS_ERROR = 0.02
"""It leaves room for the error of a small quadrature rule, but not for a missing normalising constant."""
_SETTLED_MOVEMENT = 0.02
"""A score that moves less than this, a fifth of `MOST_MOVEMENT`, has reached its limit as the ridge vanishes."""
_TRIAL_X = np.sinh(np.linspace(-35, 35, 141)) * 1e-3
"""Values of either sign and every magnitude up to about 1e12."""
_MOST_SHOWN = 8
"""Of the parameters, in a message that says where the search stopped."""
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


def _named(names: Sequence[Label], flags: ArrayLike) -> str:
    return listing(name for name, flag in zip(names, np.asarray(flags), strict=True) if flag)


def _try_every_x(
    estimator: TracedLatent, data: Data
) -> tuple[Bool[np.ndarray, "n cells"], Bool[np.ndarray, "n cells"]]:
    """For each cell of each row at `init`: whether its log density is finite at some x, and whether −∞ at some x."""
    model = estimator.model
    with own_arithmetic():
        rows = model.rows(data)
        init = flatten(estimator.init)

        def of_row(observed: Coordinates, eta: Coordinates) -> tuple[Array, Array]:
            def log_densities(x: Array) -> Array:
                return jnp.stack(model.log_densities(init, (x,) * model.latents, observed, eta))

            values = jax.vmap(log_densities)(jnp.asarray(_TRIAL_X))
            return jnp.isfinite(values).any(axis=0), jnp.isneginf(values).any(axis=0)

        finite, excluded = jax.jit(jax.vmap(of_row))(rows.observed, model.eta(init, rows))
    return np.asarray(finite), np.asarray(excluded)


def refuse_impossible_rows(estimator: TracedLatent, data: Data, table: Table, solution: Solution) -> None:
    """Name the column, if some rows have no likelihood at any x."""
    impossible = ~solution.diagnostics["possible"][: len(table)]
    if not impossible.any():
        return
    finite, excluded = _try_every_x(estimator, jax.tree.map(lambda column: column[impossible], data))
    advice = "Bernoulli takes 0 and 1, a count is whole and no more than its trials, and LogNormal is positive."
    for (name, _), never_finite, outside_support in zip(estimator.model.cells, ~finite.T, excluded.T, strict=True):
        flags = np.zeros(len(table), bool)
        flags[impossible] = never_finite & outside_support
        table.check(name, flags, "has a value that its law cannot give", advice)
        if never_finite.any():
            raise DataError(
                f"At init, the law of {name!r} is undefined at every x tried, for rows "
                f"{listing(table.index[impossible][never_finite], 5)}. A scale or a rate must be positive, a chance "
                "must lie between 0 and 1, and an index must lie within its array. A row that shows x exactly is not "
                "supported."
            )


def refuse_no_information(solution: Solution, names: Sequence[Label]) -> None:
    diagnostics = solution.diagnostics
    last = zip(names[:_MOST_SHOWN], diagnostics["last"], strict=False)
    where = ", ".join(f"{name} = {value:.3g}" for name, value in last)
    if solution.status == Status.NO_ROOT and diagnostics["ridge_movement"] > MOST_MOVEMENT:
        raise FitError(
            f"No root was found. The search stalled at {where}, where the score for "
            f"{_named(names, diagnostics['ridge_borne'])} owes its existence to the ridge. The model may have no "
            "exact score there, or only a very weak one, as when the error is large."
        )
    if solution.status == Status.SINGULAR and diagnostics["uninformed"].any():
        raise FitError(
            f"No information is left on {_named(names, diagnostics['uninformed'])} once the law of x is free "
            f"(at {where}). Another law for x may undo a change in it, as with an intercept beside an effect for each "
            "subject; or terms are collinear or unused; or, if a value is extreme, the data do not bound it. Fix it or "
            "leave it out, or add a column that measures x."
        )


def _settles(problem: Problem) -> bool:
    """Whether a softer ridge leaves the score as it is, though a stiffer one does not. It runs the same program."""
    estimator = estimator_of(problem)
    softer = dataclasses.replace(estimator, ridge=np.asarray(estimator.ridge / STIFFER))
    solution = dataclasses.replace(problem, estimator=softer, small_sample=False).solve()
    return bool(solution.converged and solution.diagnostics["ridge_movement"] < _SETTLED_MOVEMENT)


def warn_of_doubts(problem: Problem, solution: Solution, names: Sequence[Label]) -> None:
    diagnostics = solution.diagnostics
    if diagnostics["ridge_movement"] > MOST_MOVEMENT and not _settles(problem):
        warn(
            f"The score for {_named(names, diagnostics['ridge_borne'])} owes its existence to the ridge: it moves by "
            f"{diagnostics['ridge_movement']:.0%} under a stiffer one. The model may have no exact score, or only a "
            "very weak one, so the estimate can be biased if the working law is wrong. Compare other working laws."
        )
    if diagnostics["mass_error"] > _MOST_MASS_ERROR:
        warn(
            f"By the laws' rules, the chances of a row's values miss a total of 1 by up to "
            f"{diagnostics['mass_error']:.0%}, so the estimate may be biased. In a law of your own, check that "
            "log_prob has its normalising constant and that rule or support describes the same law."
        )
