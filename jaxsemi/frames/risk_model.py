"""The terms of a proportional hazards model."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsemi.frames.follow_up import ever_at_risk, split_at_every_event
from jaxsemi.frames.formulas import Terms, read_terms, refuse_outcomes, variables
from jaxsemi.frames.table import Table


def read_risk_terms(
    table: Table,
    formula: str,
    *,
    time: str,
    outcome: str,
    entries: Float[np.ndarray, " n"] | None,
    failed: Bool[np.ndarray, " n"],
    strata: Int[np.ndarray, " n"] | None,
) -> Terms:
    """Terms that are known before a row fails, with a baseline hazard in place of the intercept."""
    terms = read_terms(table, formula, baseline=True, strata=strata, offset=True)
    refuse_outcomes(formula, table, [outcome])
    if time in variables(formula, table) and not split_at_every_event(entries, table.numbers(time), failed):
        advice = "For an effect that changes with time, split the rows at chosen times and use their entry times."
        refuse_outcomes(formula, table, [time], advice)
    return dataclasses.replace(terms, informative=ever_at_risk(entries, table.numbers(time), failed, strata))
