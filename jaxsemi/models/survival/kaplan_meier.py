"""Kaplan-Meier curves from a data frame, and what is read from them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import ColumnOrValues, Frame, Label, Numbers
from jaxsemi.errors import DataError
from jaxsemi.extend import Problem, Table, fit_by_group, padded_grid
from jaxsemi.frames.arguments import as_names, read_grid
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.groups import read_groups
from jaxsemi.frames.kept_frame import KeptFrame
from jaxsemi.frames.table import Missing, SmallSample
from jaxsemi.hazards.follow_up import read_entry, read_event, read_time
from jaxsemi.models.survival.cohort import Cohort
from jaxsemi.models.survival.cohort_curves import CohortCurves
from jaxsemi.models.survival.curve_estimators import KaplanMeier, RestrictedMean
from jaxsemi.models.survival.estimators import SurvivalData
from jaxsemi.models.survival.logrank import LogRank, logrank, read_rho, warn_of_few_events
from jaxsemi.models.survival.quantiles import COLUMNS, quantiles, read_probabilities
from jaxsemi.results.fit import Fit
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class KaplanMeierFit(CohortCurves):
    """A `Fit` whose parameters are survival probabilities, by time, or by time and group."""

    def _estimator(self, times: Float[np.ndarray, " t"]) -> KaplanMeier:
        return KaplanMeier(times)

    @property
    def survival(self) -> pd.Series | pd.DataFrame:
        """P(T > t): a Series, or with `by` a frame of times by groups."""
        return self.wide(self.params) if self.cohort.grouped else self.params.rename("survival")

    @property
    def survival_se(self) -> pd.Series | pd.DataFrame:
        """Greenwood's standard error, or its weighted or clustered form."""
        return self.wide(self.se) if self.cohort.grouped else self.se.rename("survival_se")

    def steps(self, level: float = 0.95) -> dict[Label, pd.DataFrame]:
        """Each group's whole curve over its own follow-up: estimate, lower, upper, and whether a row is censored."""
        return {label: tables[0] for label, tables in self._steps(level, 1).items()}

    def median(self, level: float = 0.95) -> pd.DataFrame:
        """By group, when the curve and its pointwise limits fall to a half. NaN if follow-up ends first."""
        return self.quantile(0.5, level).droplevel("probability", axis=1)

    def quantile(self, probabilities: Numbers = (0.25, 0.5, 0.75), level: float | None = None) -> pd.DataFrame:
        """The times by which these shares have had the event, as a frame of groups by probabilities.

        A quantile is NaN if follow-up ends first. Where the curve rests at exactly 1 − p, it is the middle of that
        stretch.

        Args:
            level: such as 0.95, for limits too. The frame then has three parts: `["estimate"]`, `["lower"]` and
                `["upper"]`. The limits are when the curve's pointwise limits fall to 1 − p.
        """
        asked = pd.Index(read_probabilities(probabilities), name="probability")
        curves = self.steps() if level is None else self.steps(level)
        rows = [quantiles(steps, asked.to_numpy()).ravel() for steps in curves.values()]
        table = pd.DataFrame(rows, self.cohort.labels, pd.MultiIndex.from_product([COLUMNS, asked]))
        return table["estimate"] if level is None else table

    def restricted_mean(self, t: float) -> Fit:
        """By group, the mean time free of the event up to `t`: the area under the curve from 0."""
        until = read_grid(t, "t")
        if len(until) > 1 or until[0] == 0:
            raise DataError(f"t must be one positive time, not {t!r}.")
        self.cohort.warn_past_follow_up(until)
        problem = self._pooled(RestrictedMean(np.asarray(until[0])))
        title = f"Restricted mean survival time, up to {until[0]:g}"
        means = fit_by_group(problem, self.cohort.codes, title, self.cohort.labels, Fit, parameters=1)
        self.cohort.distrust_few_at_risk(means, until)
        return means

    def logrank_test(self, strata: ColumnOrValues | Sequence[str] = None, rho: float = 0) -> HypothesisTest:
        """Test that all groups have one hazard. With sampling weights or clusters it is the robust score test.

        Args:
            strata: a column of the fitted frame, a list of columns, or a value for each row. The groups are then
                compared only within each stratum. An empty cell is treated as the fit's `missing` says.
            rho: weight the event times by S(t−)^rho, where S is the pooled survival curve. 0 is the log-rank test,
                and 1 is Peto and Peto's test, which stresses early differences.
        """
        groups = len(self.cohort.labels)
        power = read_rho(rho)
        problem = self._test_problem(LogRank(groups, power if power else None), strata)
        warn_of_few_events(problem, self.cohort.labels)
        return logrank(problem, groups)


@eager("jaxsemi.KaplanMeier")
@former_names(df="data")
def kaplan_meier(
    data: Frame,
    *,
    time: str,
    event: str,
    event_label: Label = None,
    by: str | Sequence[str] | None = None,
    entry: str | None = None,
    times: Numbers = None,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    small_sample: SmallSample = False,
) -> KaplanMeierFit:
    """Kaplan-Meier survival curves, with standard errors.

    Args:
        by: column or columns whose labels each get a curve. Clusters may span these groups.
        times: where to read the curves. The default is every distinct event time.

    The other arguments are those of `cox`.
    """
    columns = [time, event, entry, *as_names(by)]
    table = Table(data, columns, weights=weights, freq_weights=freq_weights, cluster=cluster, missing=missing)
    exits = read_time(table, time)
    events = read_event(table, event, event_label)
    rows = SurvivalData(exits, events, entry=read_entry(table, entry, exits))
    codes, labels = read_groups(table, by)
    cohort = Cohort(rows, table.sample, codes, labels, grouped=bool(as_names(by)))

    grid = cohort.checked_times(times)
    problem = Problem(KaplanMeier(padded_grid(grid)), rows, table.sample, small_sample, outputs=len(grid))
    index = pd.Index(grid, name=time)
    if cohort.grouped:
        index = pd.MultiIndex.from_product([cohort.labels, index]).swaplevel()
    fit = fit_by_group(
        problem,
        codes,
        "Kaplan-Meier survival",
        index,
        KaplanMeierFit,
        parameters=1,
        joint=False,
        span=cohort.span if times is None else None,
        kept_frame=KeptFrame.of(table),
        **cohort.fit_fields(),
    )
    cohort.distrust_few_at_risk(fit, grid)
    return fit
