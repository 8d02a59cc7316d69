"""A fitted propensity model, checked against an outcome model's rows and put in their order."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsemi.aliases import Label
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Problem, Sample
from jaxsemi.frames.pooling import pool
from jaxsemi.frames.scenarios import Scenarios
from jaxsemi.models.glm.estimators import GLMData

_ROWS_SHOWN = 3  # in a message, as examples
_SAME_WEIGHT = 1e-9  # relative; weights that were computed twice may differ by rounding


class Treatment(NamedTuple):
    """What `StandardisedMeans` needs of a propensity model."""

    data: GLMData
    """In the order of the outcome model's rows."""
    of_scenarios: Float[np.ndarray, " k"]
    """The 0/1 code of each value that is set."""


def read_treatment(propensity: Problem, levels: list[Label] | None, sample: Sample, scenarios: Scenarios) -> Treatment:
    """Match the problem of a binomial fit, whose 0 and 1 stand for `levels`, to the outcome model's `sample`."""
    column = scenarios.column
    order = _matching_rows(sample, propensity.sample)
    data = jax.tree.map(lambda values: values[order], propensity.data)
    if not np.isin(data.y, (0, 1)).all():
        raise DataError(f"A propensity model needs a treatment with two values, but {column!r} holds proportions.")

    by_code = [0, 1] if levels is None else levels
    modelled = np.array(by_code, object)[data.y.astype(int)]
    differs = modelled != scenarios.frame[column].to_numpy(object)
    if differs.any():
        raise DataError(
            f"Column {column!r} differs between the outcome model's data and the propensity model's, in the rows "
            f"{_examples(sample, np.flatnonzero(differs))}. Fit both to the same frame."
        )
    others = [value for value in scenarios.values if value not in by_code]
    if others:
        raise DataError(
            f"The propensity model gives the chance that {column!r} is {by_code[0]!r} or {by_code[1]!r}, but not "
            f"{listing(others)}. Leave out those values, or leave out propensity."
        )
    return Treatment(data, np.array([by_code.index(value) for value in scenarios.values], float))


def _examples(sample: Sample, rows: Int[np.ndarray, " k"]) -> str:
    return listing(sample.index[sample.used[rows]], _ROWS_SHOWN)


def _matching_rows(outcome: Sample, propensity: Sample) -> Int[np.ndarray, " n"]:
    """Where each of the outcome model's rows is among the propensity model's. Both must weight the same rows alike."""
    of_outcome, of_propensity = pool({"outcome": outcome, "propensity": propensity}).rows
    for name, sample, own, others in [
        ("outcome", outcome, of_outcome, of_propensity),
        ("propensity", propensity, of_propensity, of_outcome),
    ]:
        alone = np.flatnonzero(~np.isin(own, others))
        if len(alone):
            raise DataError(
                f"The two models must be fitted to the same rows, but only the {name} model uses "
                f"{_examples(sample, alone)}. Drop incomplete rows from the frame first, and fit both to what is left."
            )
    ascending = np.argsort(of_propensity)
    order = ascending[np.searchsorted(of_propensity, of_outcome, sorter=ascending)]
    differs = ~np.isclose(outcome.case_weights, propensity.case_weights[order], rtol=_SAME_WEIGHT, atol=0)
    if differs.any():
        raise DataError(
            f"The outcome and propensity models give the rows {_examples(outcome, np.flatnonzero(differs))} different "
            "weights. Pass the same weights to both."
        )
    return order
