"""Augment any fit of a randomised trial, from a frame."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsemi.engine.augmentation import Augmented, TrialData
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.fitting.problem import F, Problem
from jaxsemi.frames.formulas import Terms, as_formula, read_terms, variables
from jaxsemi.frames.table import Table
from jaxsemi.results.fit import Fit

_IMPLAUSIBLE = 4  # standard errors between the share in an arm and its stated chance


def baseline_terms(
    table: Table, augment: str | Sequence[str] | None, allocation: float | None, outcomes: Sequence[str]
) -> tuple[Table, Terms | None]:
    """The rows that are complete in the baseline covariates, and their terms; None without `augment`."""
    if allocation is not None and (augment is None or not 0 < allocation < 1):
        raise ValueError(f"allocation is a chance between 0 and 1 that goes with augment, not {allocation!r}.")
    if augment is None:
        return table, None
    formula = as_formula(augment, table)
    if after := [name for name in variables(formula, table) if name in outcomes]:
        raise DataError(f"augment may use only what was known before randomisation, not {listing(after)}.")
    table = table.complete_in(variables(formula, table))
    return table, read_terms(table, formula, baseline=True)


def fit_augmented(
    problem: Problem,
    method: str,
    names: Sequence[str],
    arm: Float[np.ndarray, " n"],
    baseline: Terms,
    allocation: float | None,
    kind: type[F] = Fit,  # type: ignore[assignment]
    plain_kind: Any = None,
) -> F:
    """The augmented fit of `problem` and the efficiency gained, beside the plain fit, whose kind may be its own."""
    sample = problem.sample
    if arm.min() == arm.max():
        raise DataError("All the rows used are in one arm, so there is no randomisation to exploit.")
    sample.require_more_than(len(names) + len(baseline.names) + 1)
    if allocation is not None:
        share = np.average(arm, weights=sample.case_weights)
        if abs(share - allocation) > _IMPLAUSIBLE * np.sqrt(allocation * (1 - allocation) / sample.independent_units):
            warn(f"allocation is {allocation:g}, but that arm has {share:.0%} of the rows. A wrong value causes bias.")
    plain: Any = problem.estimator
    estimator = Augmented(plain, None if allocation is None else np.asarray(float(allocation)))
    augmented = dataclasses.replace(problem, estimator=estimator, data=TrialData(problem.data, arm, baseline.matrix))
    solution = augmented.solve()
    fit = augmented.fit(f"{method}, augmented", names, solution, kind)
    unadjusted = dataclasses.replace(problem, _derived=True).fit(
        method, names, dataclasses.replace(solution.nuisance["unadjusted"], part=None), plain_kind or kind
    )
    fit.nuisance["unadjusted"] = unadjusted
    fit.diagnostics["relative_efficiency"] = gain = ((unadjusted.se / fit.se) ** 2).rename("relative_efficiency")
    fit.notes.append(
        f"Augmented by {', '.join(baseline.names)}; relative efficiency {', '.join(f'{g:.2f}' for g in gain)}"
    )
    return fit
