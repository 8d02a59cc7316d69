"""Say why a latent model has no answer, or why its answer is doubtful."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsemi.aliases import Label
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing, warn
from jaxsemi.fitting.problem import Problem
from jaxsemi.frames.sample import Sample
from jaxsemi.models.latent.cost import Announced
from jaxsemi.models.latent.estimator import MOST_RULE_ERROR, estimator_of
from jaxsemi.models.latent.identification import LEAST_DEPARTURE, departure_from_normal
from jaxsemi.models.latent.information import MOST_MOVEMENT
from jaxsemi.models.latent.score import STIFFER
from jaxsemi_kernels import Status

_MOST_MASS_ERROR = 0.02
"""It leaves room for the error of a small quadrature rule, but not for a missing normalising constant."""
_SETTLED_MOVEMENT = 0.02
"""A score that moves less than this, a fifth of `MOST_MOVEMENT`, has reached its limit as the ridge vanishes."""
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


def _shares(sample: Sample) -> tuple[Float[np.ndarray, " n"], float]:
    """Each row's share of the weight, and the effective number of observations."""
    ones = np.ones(len(sample.used))
    weights = ones if sample.weights is None else sample.weights / sample.weights.max()
    copies = ones if sample.frequencies is None else sample.frequencies
    total = copies @ weights
    return copies * weights / total, total**2 / (copies @ weights**2)


def rule_errors_of(problem: Problem, solution: Solution) -> Float[np.ndarray, " cells"]:
    """The bias that each cell's rule leaves, in standard errors. The estimator took each row for one observation."""
    share, size = _shares(problem.sample)
    return solution.diagnostics["rule_error"] * np.linalg.norm(share) * np.sqrt(size)


def lacks_shape(problem: Problem, solution: Solution) -> bool:
    """Whether some parameter is identified only if x is not normal, and the data do not show that it is not."""
    diagnostics = solution.diagnostics
    if not np.any(diagnostics.get("needs_shape")) or diagnostics["uninformed"].any():
        return False
    share, size = _shares(problem.sample)
    rows = len(share)
    columns = [problem.data[name].reshape(rows, -1) for name in estimator_of(problem).model.covariates]
    covariates = np.nan_to_num(np.hstack([np.empty((rows, 0)), *columns]))
    located = diagnostics["located"][:rows]
    if not np.isfinite(located).all():
        return False
    return min(departure_from_normal(values, covariates, share, size) for values in located.T) < LEAST_DEPARTURE


def _not_identified(solution: Solution, names: Sequence[Label]) -> str:
    return (
        f"The data may not identify {_named(names, solution.diagnostics['needs_shape'])}. The model has information "
        "on them only as far as x is not normal, and these data do not show clearly that it is not. An estimate would "
        "rest on the working law's grid and on chance, however small its standard error. Fix an error SD or the ratio "
        "of two, or add a second reading or rows that show x exactly."
    )


def refuse_no_information(problem: Problem, solution: Solution, names: Sequence[Label]) -> None:
    diagnostics = solution.diagnostics
    last = zip(names[:_MOST_SHOWN], diagnostics["last"], strict=False)
    where = ", ".join(f"{name} = {value:.3g}" for name, value in last)
    if not solution.converged and lacks_shape(problem, solution):
        raise FitError(f"{_not_identified(solution, names)} The search stopped at {where}.")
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
    solution = Announced(dataclasses.replace(problem, estimator=softer, small_sample=False)).solve()
    return bool(solution.converged and solution.diagnostics["ridge_movement"] < _SETTLED_MOVEMENT)


def _warn_of_coarse_rules(problem: Problem, solution: Solution) -> None:
    errors = rule_errors_of(problem, solution)
    if errors.sum() <= MOST_RULE_ERROR:
        return
    model = estimator_of(problem).model
    worst = int(errors.argmax())
    warn(
        f"The quadrature rule for {model.cells[worst].column!r} is too coarse, at size {model.rule_sizes[worst]}, and "
        f"could not be refined further. A finer one would move the estimate by about {errors.sum():.2g} standard "
        "errors, and the bias may be twice that. In a law of your own, write at_normal_score(z) in place of rule. "
        "Otherwise leave rule_size out, or use fewer columns, so that each can have a larger rule."
    )


def warn_of_doubts(problem: Problem, solution: Solution, names: Sequence[Label]) -> None:
    diagnostics = solution.diagnostics
    if lacks_shape(problem, solution):
        warn(_not_identified(solution, names))
        return
    _warn_of_coarse_rules(problem, solution)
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
