"""A status code as an error that says what is known of the cause, and a next step."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from jaxsemi.aliases import Label
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing
from jaxsemi.frames.collinearity import uncentred_terms
from jaxsemi.frames.formulas import Terms
from jaxsemi_kernels import Status

_MOST_SHOWN = 8
"""Parameters whose last values a message lists. More would bury the advice that follows."""

_CAUSES = {
    Status.NO_ROOT: "No root was found: the search stalled{where}.",
    Status.SINGULAR: "The Jacobian is singular{where}, so the equations do not determine every parameter.",
    Status.RUNAWAY: "The estimate of {runaway} runs away to {limit}.",
    Status.NOT_FINITE: "The equations or their derivatives are not finite (NaN or infinite).",
    Status.NOT_MINIMUM: "No minimum was found, only a maximum or a saddle of the loss{where}.",
    Status.UNRESOLVED: "The estimator's grid is too coarse for these data.",
}
_NEXT_STEPS = {
    Status.NO_ROOT: (
        "A root may still exist. Try other starting values, such as a simpler model's estimates, and put the columns "
        "on similar scales. If a value there is extreme, the data may not bound that parameter."
    ),
    Status.SINGULAR: "Look for collinear terms, a parameter that no equation uses, or a start where one has no effect.",
    Status.RUNAWAY: (
        "The equations only fade as it grows, so there is no finite root. This is usually separation, where a term "
        "predicts the outcome perfectly. Remove or merge it. A variance or a chance whose estimate is 0 does the same."
    ),
    Status.NOT_FINITE: "Look for a division by 0, a log or root of a negative number, or an overflow.",
    Status.NOT_MINIMUM: "Check its sign, since a log-likelihood must be negated, or try other starting values.",
    Status.UNRESOLVED: "Give it more nodes or levels.",
}
NEWTON_ALONE = {
    Status.RUNAWAY: "Either the data do not bound it, or the start is too far from a root. Try other starting values."
}
"""The advice when no wider search confirmed a runaway. Newton's method also runs away from roots that exist."""


def advice_to_centre(terms: Mapping[str, Terms]) -> str:
    """Empty unless some terms, such as a calendar year and its square, lose digits to a large mean."""
    names = [name for formula in terms.values() for name in uncentred_terms(formula.matrix, formula.names)]
    if not names:
        return ""
    return (
        f"Terms that vary little about a large value are nearly collinear, as here: {listing(dict.fromkeys(names))}. "
        "Centre the column, as in I(year - 2015), or use poly(year, 2). "
    )


def with_preface(advice: Mapping[Status, str], preface: str, statuses: Iterable[Status]) -> dict[Status, str]:
    """`advice`, with `preface` put before the next step for each of the `statuses`."""
    next_steps = {**_NEXT_STEPS, **advice}
    return {**advice, **{status: preface + next_steps[status] for status in statuses}}


def with_advice_to_centre(advice: Mapping[Status, str], terms: Mapping[str, Terms]) -> dict[Status, str]:
    """`advice`, led by that to centre some terms for the failures that lost digits can cause."""
    return with_preface(advice, advice_to_centre(terms), [Status.SINGULAR, Status.NO_ROOT])


def _where(solution: Solution, names: Sequence[Label]) -> str:
    """A phrase with the largest parameters at the solver's last step, or "" if those are not known."""
    last = np.ravel(solution.diagnostics.get("last", []))
    if not last.size or len(last) != len(names):
        return ""
    shown = np.sort(np.argsort(-np.abs(last))[:_MOST_SHOWN])
    values = ", ".join(f"{names[i]} = {last[i]:.4g}" for i in shown)
    if len(shown) == len(last):
        return f" at {values}"
    return f" at {values} (the largest {len(shown)} of {len(last)})"


def _limit(solution: Solution, ran_away: Bool[np.ndarray, " p"]) -> str:
    """Which infinity, if exactly one parameter ran away and its sign is known."""
    if "direction" not in solution.diagnostics:
        return "infinity"
    signs = np.asarray(solution.diagnostics["direction"])[ran_away]
    if len(signs) != 1:
        return "infinity"
    return "plus infinity" if signs[0] > 0 else "minus infinity"


def raise_on_failure(solution: Solution, names: Sequence[Label], advice: Mapping[Status, str]) -> None:
    """Raise a `FitError` unless the solution converged. `advice` replaces the usual next steps."""
    status = Status(int(solution.status))
    if status is Status.CONVERGED:
        return
    ran_away = np.asarray(solution.diagnostics.get("runaway", []), bool)
    runaway = listing(name for name, flag in zip(names, ran_away, strict=False) if flag) or "a parameter"
    cause = _CAUSES[status].format(runaway=runaway, limit=_limit(solution, ran_away), where=_where(solution, names))
    usual = _NEXT_STEPS if ran_away.any() else _NEXT_STEPS | NEWTON_ALONE
    raise FitError(f"{cause} {advice.get(status, usual[status])}")
