"""The `Fit` of a user's own estimator, with its nuisance blocks."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxsemi.aliases import Label
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import listing, warn
from jaxsemi.fitting.names import block_names
from jaxsemi.fitting.problem import F, Problem
from jaxsemi.frames.formulas import Terms
from jaxsemi.results.fit import Fit

_ROUNDING = 1e-14
"""A standard error below this share of its estimate is within the last digits of a 64-bit float."""


def by_term(
    fit: Fit, labels: Mapping[str, Label], terms: Mapping[str, Terms], prefixed: bool
) -> dict[str, list[Label]]:
    """The parameters of each term, for the formulas whose coefficients are all in `fit`."""
    groups: dict[str, list[Label]] = {}
    for key, formula in terms.items():
        named = {name: labels.get(f"{key}[{position}]") for position, name in enumerate(formula.names)}
        has_spare_coefficients = f"{key}[{len(named)}]" in labels
        if has_spare_coefficients or not set(named.values()) <= set(fit.params.index):
            continue
        for term, names in formula.by_term.items():
            label = f"{key}: {term}" if prefixed and term else term
            groups.setdefault(label, []).extend(named[name] for name in names)
    return groups


def own_fit(
    problem: Problem,
    method: str,
    solution: Solution,
    labels: Mapping[str, Label],
    terms: Mapping[str, Terms],
    kind: type[F] = Fit,  # type: ignore[assignment]
    **fields: Any,
) -> F:
    """`labels` holds what to call the parameters, where that differs from their own names."""
    count = sum(len(part.estimate) for part in (solution, *solution.nuisance.values()))
    fit = problem.fit(method, block_names("", solution, labels), solution, kind, parameters=count, **fields)
    fit.terms = by_term(fit, labels, terms, prefixed=len(terms) > 1)
    for block, part in solution.nuisance.items():
        names = block_names(block, part, labels)
        nuisance: Fit = problem.fit(f"{method}: nuisance block {block}", names, part, parameters=count)
        block_labels = {name: name for name in names} | dict(labels)
        nuisance.terms = by_term(nuisance, block_labels, terms, prefixed=False)
        fit.nuisance[block] = nuisance
    _warn_of_zero_se([fit, *fit.nuisance.values()])
    return fit


def _warn_of_zero_se(fits: Iterable[Fit]) -> None:
    certain = []
    for fit in fits:
        certain += list(fit.se.index[fit.se <= _ROUNDING * np.abs(fit.params)])
    if certain:
        warn(
            f"The standard error of {listing(certain)} is 0, or only rounding error: no row's weight moves the "
            "estimate. Either it is fixed by definition, or the rows that determine it all agree, as a single row "
            "does. If you expected neither, try other starting values."
        )
