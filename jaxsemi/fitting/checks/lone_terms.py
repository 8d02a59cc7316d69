"""No standard error for a term that rests on one subject."""

import numpy as np
from jaxtyping import Bool

from jaxsemi.errors import listing, warn
from jaxsemi.frames.formulas import Terms
from jaxsemi.results.fit import Fit, withhold


def withhold_lone_terms(fit: Fit, terms: Terms) -> Bool[np.ndarray, " p"]:
    """Blank the standard error of a term that one row or cluster determines, and return the terms warned of.

    Its residual is 0, so the sandwich leaves out the very noise that the estimate is made of.
    """
    on_one, on_two = terms.resting_on()
    lone = fit.params.index.isin(on_one)
    paired = fit.params.index.isin(on_two)
    if paired.any():
        warn(
            f"The estimate of {listing(fit.params.index[paired])} rests on about two rows, so its standard error may "
            "be far too small. Merge that level with another, or drop it."
        )
    if not lone.any():
        return paired
    withhold(fit, lone)
    unit = "row" if terms.sample.clusters is None else "cluster"
    note = f"No standard error for {listing(fit.params.index[lone])}: the estimate rests on a single {unit}"
    fit.notes.append(note)
    warn(f"{note}, as when a level has one subject. Merge that level with another, or drop it.")
    return lone | paired
