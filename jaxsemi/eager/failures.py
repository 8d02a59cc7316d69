"""A status code as an error with a cause and a next step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsemi.engine.solution import Solution
from jaxsemi.errors import FitError, listing
from jaxsemi_kernels import Status

_CAUSES = {
    Status.NO_ROOT: "No root was found: the search stopped with the equations still away from 0.",
    Status.SINGULAR: "The Jacobian is singular, so the data do not determine every parameter.",
    Status.RUNAWAY: "The estimate of {runaway} runs away to {limit}, so there is no finite root.",
    Status.NOT_FINITE: "The equations or their derivatives are not finite (NaN or infinite).",
    Status.NOT_MINIMUM: "The search found no minimum, only a maximum or a saddle of the loss.",
}
_NEXT_STEPS = {
    Status.NO_ROOT: "Try other starting values, and check that the equations can be 0 for these data.",
    Status.SINGULAR: "Look for collinear terms, a parameter that no equation uses, or a start where one has no effect.",
    Status.RUNAWAY: "This is usually separation, where a term predicts the outcome perfectly. Remove or merge it.",
    Status.NOT_FINITE: "Look for a division by 0, a log or root of a negative number, or an overflow.",
    Status.NOT_MINIMUM: "Check its sign, since a log-likelihood must be negated, or try other starting values.",
}


def raise_on_failure(solution: Solution, names: Sequence[Any], advice: Mapping[Status, str]) -> None:
    """Raise a `FitError` unless the solution converged."""
    status = Status(int(solution.status))
    if status is Status.CONVERGED:
        return
    flags = np.asarray(solution.diagnostics.get("runaway", []))
    runaway = listing(name for name, flag in zip(names, flags, strict=False) if flag) or "a parameter"
    signs = np.asarray(solution.diagnostics["direction"])[flags] if "direction" in solution.diagnostics else []
    limit = "infinity" if len(signs) != 1 else "plus infinity" if signs[0] > 0 else "minus infinity"
    raise FitError(f"{_CAUSES[status].format(runaway=runaway, limit=limit)} {advice.get(status, _NEXT_STEPS[status])}")
