"""Augment any fit of a randomised trial, from a frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from jaxsemi.engine.augmentation import Augmented, RootEstimator, TrialData
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.fitting.problem import F, Problem
from jaxsemi.frames.formulas import Terms, as_formula, read_terms, variables
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import Table
from jaxsemi.results.fit import Fit

_IMPLAUSIBLE = 4
"""Standard errors between an arm's share and its stated chance. A true chance is that far off once in 16,000 trials."""


def baseline_terms(
    table: Table, augment: str | Sequence[str] | None, allocation: float | None, outcomes: Sequence[str]
) -> tuple[Table, Terms | None]:
    """The rows that are complete in the baseline covariates, and their terms; None without `augment`."""
    if allocation is not None and (augment is None or not 0 < allocation < 1):
        raise ValueError(f"allocation is a chance between 0 and 1 that goes with augment, not {allocation!r}.")
    if augment is None:
        return table, None
    formula = as_formula(augment, table)
    columns = variables(formula, table)
    after_randomisation = [name for name in columns if name in outcomes]
    if after_randomisation:
        raise DataError(
            f"augment may use only what was known before randomisation, not {listing(after_randomisation)}."
        )
    complete = table.complete_in(columns)
    return complete, read_terms(complete, formula, baseline=True)


def fit_augmented(
    problem: Problem,
    method: str,
    names: Sequence[str],
    arm: Float[np.ndarray, " n"],
    baseline: Terms,
    allocation: float | None,
    kind: type[F] = Fit,  # type: ignore[assignment]
    plain_kind: Callable[..., Fit] | None = None,
) -> F:
    """The augmented fit of `problem`, whose estimator must be a `RootEstimator`.

    The plain fit is its `nuisance["unadjusted"]`, made by `plain_kind` or else by `kind`.
    """
    if arm.min() == arm.max():
        raise DataError("All the rows used are in one arm, so there is no randomisation to exploit.")
    problem.sample.require_more_than(len(names) + len(baseline.names) + 1)
    if allocation is not None:
        _warn_if_implausible(allocation, arm, problem.sample)

    chance = None if allocation is None else np.asarray(float(allocation))
    estimator = Augmented(cast(RootEstimator, problem.estimator), chance)
    augmented = dataclasses.replace(problem, estimator=estimator, data=TrialData(problem.data, arm, baseline.matrix))
    solution = augmented.solve()
    fit = augmented.fit(f"{method}, augmented", names, solution, kind)

    plain_solution = dataclasses.replace(solution.nuisance["unadjusted"], part=None)
    plain_problem = dataclasses.replace(problem, _derived=True)
    unadjusted = plain_problem.fit(method, names, plain_solution, cast(type[Fit], plain_kind or kind))
    fit.nuisance["unadjusted"] = unadjusted
    efficiency = ((unadjusted.se / fit.se) ** 2).rename("relative_efficiency")
    fit.diagnostics["relative_efficiency"] = efficiency
    figures = ", ".join(f"{each:.2f}" for each in efficiency)
    fit.notes.append(f"Augmented by {', '.join(baseline.names)}; relative efficiency {figures}")
    return fit


def _warn_if_implausible(allocation: float, arm: Float[np.ndarray, " n"], sample: Sample) -> None:
    share = np.average(arm, weights=sample.case_weights)
    standard_error = np.sqrt(allocation * (1 - allocation) / sample.independent_units)
    if abs(share - allocation) > _IMPLAUSIBLE * standard_error:
        warn(f"allocation is {allocation:g}, but that arm has {share:.0%} of the rows. A wrong value causes bias.")
