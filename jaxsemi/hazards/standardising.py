"""From a hazard fit's own rows to the data of its standardised curves, and from their points to the result."""

import operator
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.formulas import Terms
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.scenarios import Scenarios
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.results.curve import CurveFit
from jaxsemi.results.fit import mapped

Curves = TypeVar("Curves", bound=CurveFit)


def fitted_columns(
    models: Sequence[RiskModel], sample: Sample, strata: pd.DataFrame | None, codes: Int[np.ndarray, " n"] | None
) -> pd.DataFrame:
    """The columns that the models and the strata read, for the rows of `sample` and in its order."""
    columns: dict[str, pd.api.extensions.ExtensionArray] = {}
    for model in models:
        for terms in [model.terms, *(effect.covariates for effect in model.effects)]:
            frame = _in_order_of(sample, terms)
            columns |= {name: column.array for name, column in frame.items()}
    if strata is not None:
        columns |= {name: pd.Categorical(labels).take(codes) for name, labels in strata.items() if name not in columns}
    return pd.DataFrame(columns, sample.index[sample.used])


def _in_order_of(sample: Sample, terms: Terms) -> pd.DataFrame:
    """The formula's columns. A large fit has sorted its rows since they were read."""
    return terms.frame.iloc[np.searchsorted(terms.sample.used, sample.used)]


def terms_in_scenarios(
    model: RiskModel, scenarios: Scenarios
) -> tuple[Float[np.ndarray, "n k p"], Float[np.ndarray, "n k"]]:
    """Each row's terms and offset in each scenario, within which the rows' hazards must be proportional."""
    x, offset = scenarios.terms(model.at)
    changing = x[..., len(model.terms.names) :]
    differs_by_row = (changing != changing[0]).any(axis=(0, 1))
    terms = [effect.term for effect in model.effects for _ in effect.names]
    for term, differs in zip(terms, differs_by_row, strict=True):
        if differs:
            raise DataError(
                f"The effect of {term!r} changes with time, so the rows' hazards are not proportional, as "
                f"standardising needs. Only {scenarios.column!r} may be in varying. Put the others in strata."
            )
    return x, offset


def strata_in_scenarios(
    strata: pd.DataFrame | None, codes: Int[np.ndarray, " n"] | None, scenarios: Scenarios
) -> Int[np.ndarray, "n k"] | None:
    """Each row's stratum in each scenario, if the column that is set is among those of the `strata`."""
    if strata is None or scenarios.column not in strata:
        return None
    known = {labels: code for code, labels in enumerate(strata.itertuples(index=False, name=None))}
    moved = []
    for value in scenarios.values:
        wanted = list(strata.assign(**{scenarios.column: value}).itertuples(index=False, name=None))
        absent = [labels for labels in dict.fromkeys(wanted) if labels not in known]
        if absent:
            raise DataError(
                f"Setting {scenarios.column!r} to {value!r} moves rows to the stratum {listing(absent, 3)} of "
                f"{listing(strata.columns)}, which has no rows and so no baseline hazard. Merge some strata."
            )
        moved.append([known[labels] for labels in wanted])
    return np.transpose(moved)[codes]


def in_order_of_time(fit: Curves, scenarios: Scenarios) -> Curves:
    """Curves whose points run scenario by scenario, rearranged to run time by time as those of other fits do."""
    order = np.arange(len(fit.params)).reshape(len(scenarios), -1).T.ravel()
    permutation = sparse.eye_array(len(order), format="csr")[order]
    shown = {"method": fit.method, "notes": fit.notes, "diagnostics": fit.diagnostics}
    return mapped(fit, fit.params.iloc[order], permutation, operator.itemgetter(order), type(fit), None, **shown)
