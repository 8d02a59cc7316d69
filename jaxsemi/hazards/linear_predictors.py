"""The linear predictors β'x + offset of a hazard model, for new rows or for those that it was fitted to."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Profiles
from jaxsemi.errors import DataError
from jaxsemi.frames import cells
from jaxsemi.frames.profiles import profile_table, read_profiles
from jaxsemi.hazards.risk_model import RiskModel
from jaxsemi.results.fit import Fit


class RowTerms(NamedTuple):
    """The terms and the offset of some rows. A row with an empty cell has the offset NaN."""

    x: Float[np.ndarray, "m p"]
    offset: Float[np.ndarray, " m"]
    labels: pd.Index

    @classmethod
    def of_new_rows(cls, model: RiskModel, covariates: Profiles) -> "RowTerms":
        table = profile_table(covariates, model.columns)
        complete = np.ones(len(table), bool)
        for name in model.columns:
            complete &= ~cells.empty(table.column(name))
        x = np.zeros((len(table), len(model.names)))
        offset = np.full(len(table), np.nan)
        if complete.any():
            x[complete], offset[complete] = model.at(table.where(complete))
        return cls(x, offset, table.index)

    @classmethod
    def of_fitted_rows(cls, fit: Fit) -> "RowTerms":
        """In the order of the frame, although a large fit has sorted them by time."""
        data = fit.problem.data
        sample = fit.problem.sample
        order = np.argsort(sample.used)
        offset = np.zeros(len(order)) if data.offset is None else data.offset[order]
        return cls(data.x[order], offset, sample.index[sample.used[order]])

    def against(self, model: RiskModel, reference: Profiles) -> "RowTerms":
        """The differences from one profile."""
        profile = read_profiles(reference, model.columns)
        if len(profile) > 1:
            raise DataError(f"reference must be one profile, not {len(profile)}.")
        x, offset = model.at(profile)
        return RowTerms(self.x - x, self.offset - offset, self.labels)


def linear_predictor(
    x: Float[np.ndarray, "m p"], beta: Float[np.ndarray, " p"], offset: Float[np.ndarray, " m"] | None
) -> Float[np.ndarray, " m"]:
    """It is summed term by term, so that equal rows tie exactly. A matrix product may round them differently."""
    total = np.zeros(len(x)) if offset is None else np.array(offset)
    for column, coefficient in zip(x.T, beta, strict=True):
        total += coefficient * column
    return total


def predictions(fit: Fit, rows: RowTerms, level: float) -> pd.DataFrame:
    """The linear predictors, with their standard errors and limits."""
    estimate = linear_predictor(rows.x, fit.params.to_numpy(), rows.offset)
    variance = np.sum((rows.x @ fit.cov.fillna(0).to_numpy()) * rows.x, axis=1)
    uses_withheld = rows.x[:, fit.se.isna()].any(axis=1)
    se = np.where(uses_withheld | np.isnan(estimate), np.nan, np.sqrt(np.maximum(variance, 0)))
    # Under the leverage rule each coefficient has its own degrees of freedom, and the fewest serve for every row.
    margin = np.nanmax(np.append(fit.critical_value(level), 0)) * se
    columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(columns, rows.labels)
