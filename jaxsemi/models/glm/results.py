"""The result of a generalised linear model, with its predictions."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Label, Profiles
from jaxsemi.engine.limits import MOST_LEVERAGE_WORK
from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import Table, Terms, left_out_when_saved
from jaxsemi.frames import cells
from jaxsemi.frames.estimated_weights import EstimatedWeights
from jaxsemi.frames.profiles import profile_table
from jaxsemi.frames.scenarios import Scenarios
from jaxsemi.models.glm.families import FamilyName, outside_range
from jaxsemi.models.glm.links import LINKS, LinkName, with_slope
from jaxsemi.models.glm.propensity import read_treatment
from jaxsemi.models.glm.standardised import StandardisedData, StandardisedMeans
from jaxsemi.models.glm.weights import inverse_probability
from jaxsemi.results import scales
from jaxsemi.results.fit import Fit, mapped
from jaxsemi.running.tiers import run_small

_COLUMNS = ["estimate", "se", "lower", "upper"]


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GLMFit(Fit):
    """A `Fit` from `glm`, with predictions and standardised means.

    Attributes:
        family, link: their names.
        outcome: the name of the outcome's column.
        outcome_levels: the labels that 0 and 1 stand for, if that column holds labels.
    """

    family: FamilyName
    link: LinkName
    outcome: str
    outcome_levels: list[Label] | None
    design: Terms = left_out_when_saved()

    def predict(self, covariates: Profiles | None = None, level: float = 0.95) -> pd.DataFrame:
        """The mean outcome of each row, with its standard error, and limits that are formed on the link's scale.

        Args:
            covariates: a frame, or a dict such as `{"age": 70, "arm": [0, 1]}`, with the columns of any offset too.
                A row with an empty cell gets NaN. The default is the rows that the fit used.
        """
        if covariates is None:
            rows = self.problem.data
            sample = self.problem.sample
            return self._predicted(rows.x, rows.offset, level).set_axis(sample.index[sample.used])
        table = profile_table(covariates, self.design.frame.columns)
        complete = self._complete_rows(table)
        predictions = np.full((len(table), len(_COLUMNS)), np.nan)
        if complete.any():
            predictions[complete] = self._predicted(*self._terms_of(table.where(complete)), level)
        impossible = outside_range(self.family, predictions[:, 0])
        if impossible.any():
            warn(
                f"The predicted mean of the rows {listing(table.index[impossible], 3)} is outside the range of the "
                f"{self.family} family. The {self.link} link does not hold that far."
            )
        return pd.DataFrame(predictions, table.index, _COLUMNS)

    def inverse_probability(self, stabilised: bool = False) -> EstimatedWeights:
        """Estimated weights: 1 over the fitted chance of each row's own outcome, in a binomial model.

        A row that this fit did not use has no weight. If this fit had weights, multiply by those too.

        Args:
            stabilised: multiply by the outcome's share of all the rows, so that the weights have a mean near 1.
        """
        if self.family != "binomial":
            raise DataError(
                f'inverse_probability needs family="binomial", and this fit is {self.family}. For other weights, such '
                "as a ratio of densities, use jaxsemi.estimated."
            )
        return inverse_probability(self, stabilised)

    def standardise(self, column: str, values: Iterable[Label], propensity: "GLMFit | None" = None) -> Fit:
        """The mean outcome over the fitted rows, with `column` set to each of `values` in all of them.

        It is indexed by those values, so `transform(lambda p: p[1] - p[0])` gives an effect. The standard errors
        include the sampling of the other covariates.

        Args:
            propensity: a binomial `glm` of `column`, fitted to the same rows with the same weights. The means are then
                doubly robust: right if either model is.
        """
        scenarios = Scenarios(self.design.frame, column, values)
        data = StandardisedData(self.problem.data, *scenarios.terms(self._terms_of))
        estimator = StandardisedMeans(self.problem.estimator)
        title = "Standardised means"
        notes = [f"Outcome: {self.outcome}, with {column} set to each value"]
        if propensity is not None:
            _check_propensity(propensity, column)
            treatment = read_treatment(propensity.problem, propensity.outcome_levels, self.problem.sample, scenarios)
            data = data._replace(treatment=treatment.data)
            estimator = StandardisedMeans(self.problem.estimator, propensity.problem.estimator, treatment.of_scenarios)
            title = "Doubly robust standardised means"
            chances = propensity.predict()["estimate"]
            notes.append(f"Propensities: {chances.min():.3g} to {chances.max():.3g}")

        problem = dataclasses.replace(self.problem, estimator=estimator, data=data)
        fit: Fit = problem.fit(title, scenarios.labels, problem.solve(), Fit, len(self.params), notes=notes)
        if self.family == "binomial":
            fit.scales = dict.fromkeys(scenarios.labels, scales.logit)
        return fit

    def _complete_rows(self, table: Table) -> Bool[np.ndarray, " m"]:
        complete = np.ones(len(table), bool)
        for name in self.design.frame:
            complete &= ~cells.empty(table.column(name))
        return complete

    def _terms_of(self, table: Table) -> tuple[Float[np.ndarray, "m p"], Float[np.ndarray, " m"]]:
        """The design matrix and the offset of new rows."""
        if self.design.frame.columns.empty:  # the intercept alone
            return np.ones((len(table), 1)), np.zeros(len(table))
        x, offset = self.design.with_offset_at({name: table.column(name) for name in self.design.frame})
        for name, column in zip([*self.design.names, "offset"], [*x.T, offset], strict=True):
            table.check(name, ~np.isfinite(column), "of the design matrix is not finite")
        return x, offset

    def _predicted(
        self, x: Float[np.ndarray, "m p"], offset: Float[np.ndarray, " m"] | None, level: float
    ) -> pd.DataFrame:
        def index_at(beta: Float[np.ndarray, " p"]) -> Float[np.ndarray, " m"]:
            return x @ beta if offset is None else x @ beta + offset

        estimate = pd.Series(index_at(self.params.to_numpy()))
        index = mapped(self, estimate, x, index_at, Fit, self._quick_errors(x), method="Index")
        on_link_scale = np.vstack([index.params, index.conf_int(level).T])
        (mean, *limits), (slope, *_) = run_small(_means_and_slopes, "small fit", self.link, on_link_scale)
        if self.link == "inverse":
            limits = _of_reciprocal(mean, *limits)
        return pd.DataFrame(dict(zip(_COLUMNS, [mean, np.abs(slope) * index.se, *limits], strict=True)))

    def _quick_errors(self, x: Float[np.ndarray, "m p"]) -> Float[np.ndarray, " m"] | None:
        """The indices' standard errors, if the leverage rule would take too long to give each its degrees of freedom.

        That takes a pass over the units for each row. They then share the fewest that any coefficient has.
        """
        if not isinstance(self.df, pd.Series) or len(x) * self.problem.sample.independent_units <= MOST_LEVERAGE_WORK:
            return None
        variance = np.sum((x @ self.cov.fillna(0).to_numpy()) * x, axis=1)
        uses_withheld = x[:, self.se.isna()].any(axis=1)
        return np.where(uses_withheld, np.nan, np.sqrt(np.maximum(variance, 0)))


def _check_propensity(propensity: object, column: str) -> None:
    wanted = f'Pass glm(data, formula, y={column!r}, family="binomial").'
    if not isinstance(propensity, GLMFit):
        raise TypeError(f"propensity must be a GLMFit, not a {type(propensity).__name__}. {wanted}")
    if propensity.family != "binomial":
        raise DataError(f"The propensity model is of the {propensity.family} family, so it gives no chances. {wanted}")
    if propensity.outcome != column:
        raise DataError(f"The propensity model is of column {propensity.outcome!r}, not of {column!r}. {wanted}")


def _means_and_slopes(link: LinkName, index: Float[Array, "3 m"]) -> tuple[Float[Array, "3 m"], Float[Array, "3 m"]]:
    return with_slope(LINKS[link].mean, index)


def _of_reciprocal(
    mean: Float[np.ndarray, " m"], at_lower: Float[np.ndarray, " m"], at_upper: Float[np.ndarray, " m"]
) -> list[Float[np.ndarray, " m"]]:
    """The mean falls as the index rises, and has no bound on the side where the index's limits pass 0."""
    return [np.where(at_upper > mean, -np.inf, at_upper), np.where(at_lower < mean, np.inf, at_lower)]
