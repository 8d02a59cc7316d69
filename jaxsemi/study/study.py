"""The results of a Monte Carlo study."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.errors import check_choice
from jaxsemi.frames.arguments import as_names
from jaxsemi.results.report import Report, Reported
from jaxsemi.study import paper_table
from jaxsemi.study.curves import by_curve, curve_points, integrate
from jaxsemi.study.fits import Fits, GroupedFits, Key, aligned
from jaxsemi.study.performance import MEASURES, answered, performance, rejection, relative_efficiency
from jaxsemi.study.records import Block, Identity, ParameterNames, Seeding, Traces
from jaxsemi.study.store import Store
from jaxsemi.study.tables import as_blocks, as_table, commonest_errors, names_by_estimator

_REPORTED_LEVEL = 0.95


class _Origin(NamedTuple):
    """What a saved study needs beyond its table."""

    names: ParameterNames
    externals: list[str]
    traces: Traces
    bootstrap_seeds: Seeding = "estimate"  # for a study that an earlier release pickled


@dataclasses.dataclass(eq=False, repr=False)
class Study(Reported):
    """Every replicate's estimates, and their summary.

    Attributes:
        replicates: a row per replicate, estimator and parameter, with estimate, se and status; and df, lower,
            upper, pvalue and error, each if some estimator gives it.
        truth: the true value of each parameter.
        design: the design's name.
        n: the sample size.
        seed: the seed.
        parameters: the design's parameters.
    """

    replicates: pd.DataFrame
    truth: pd.Series
    design: str
    n: int
    seed: int
    parameters: Options
    _origin: _Origin = dataclasses.field(default=_Origin([], [], {}), kw_only=True)
    """A plain default, so that a study that was pickled without this field finds it on the class."""

    def save(self, folder: str | os.PathLike) -> None:
        """Write the study in the checkpoint format, to a new folder or to one that holds this same study."""
        names_of = names_by_estimator(self.replicates, self._origin.names)
        names = list(names_of.values())
        blocks = as_blocks(self.replicates, names_of)
        identity = Identity(
            design=self.design,
            n=self.n,
            seed=self.seed,
            parameters=self.parameters,
            truth=self.truth.to_dict(),
            estimators=list(names_of),
            externals=self._origin.externals,
            bootstrap_seeds=self._origin.bootstrap_seeds,
        )
        store = Store(folder, identity, self._origin.traces)
        store.require_agreement(names, blocks)
        store.write_manifest(names, blocks[-1].replicates.stop)
        for block in blocks:
            store.write(block)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Performance by estimator and parameter, each measure with its Monte Carlo standard error.

        Failed replicates are counted under `failed` and left out of the other columns.
        """
        return self._summary(GroupedFits(self.replicates), level)

    def _summary(self, fits: GroupedFits, level: float) -> pd.DataFrame:
        truth = self.truth.to_dict()
        return _by_parameter({key: performance(fits[key], truth.get(key[1], np.nan), level) for key in fits.keys})

    def power(self, null: float | Mapping[str, float] = 0, alpha: float = 0.05) -> pd.DataFrame:
        """How often a two-sided test at level `alpha` rejects, by estimator and parameter: its size, if the null holds.

        `null` is one value, or a value for each of some parameters; for a ratio it is 1. Failed replicates are counted
        and left out.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        fits = GroupedFits(self.replicates)
        known = fits.parameters
        nulls = dict(null) if isinstance(null, Mapping | pd.Series) else dict.fromkeys(known, null)
        for name in nulls:
            check_choice("Each parameter in null", name, known)
        table = _by_parameter({key: rejection(fits[key], float(nulls.get(key[1], np.nan)), alpha) for key in fits.keys})
        return table[table.index.get_level_values("parameter").isin(nulls)]

    def compare(self, reference: str) -> pd.DataFrame:
        """Each estimator's `relative_efficiency`: the variance of `reference` over its own, so that above 1 is better.

        It uses the `pairs` of replicates that both fitted. Variance ignores bias, so read it beside `summary`.
        """
        fits = GroupedFits(self.replicates)
        check_choice("reference", reference, fits.estimators)
        return _by_parameter({key: _efficiency(fits, key, reference) for key in fits.keys})

    def table(
        self,
        measures: str | Sequence[str] = paper_table.USUAL_MEASURES,
        parameter: str | Sequence[str] | None = None,
        *,
        digits: int = 3,
        level: float = 0.95,
        null: float | Mapping[str, float] = 0,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """The table for a paper: estimators by measures, as text, with Monte Carlo errors in brackets.

        `export` writes it as LaTeX or Markdown. The failed replicates are counted in it if there are any.

        Args:
            measures: any of "bias", "emp_sd", "est_se", "rmse", "coverage", "rejection" and "relative_efficiency".
                The default is the bias, the SD, the mean standard error and the coverage.
            parameter: one name or several. The default is all of them.
            digits: the decimals of every figure.
            level: that of the intervals. The test behind "rejection" has the level 1 − `level`.
            null: as for `power`.
            reference: as for `compare`.
        """
        found = performance_for(self, measures, level, null, reference)
        return paper_table.of_study(paper_table.figures(found, measures, parameter, digits), parameter)

    def _for_export(self, digits: int) -> pd.DataFrame:
        return self.table(digits=digits)

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The summary of parameters named like `F1(2.5)`, indexed by estimator, curve and time."""
        return by_curve(self.summary(level)).drop(columns="parameter")

    def integrated_bias(self, level: float = 0.95, *, stop: float = np.inf) -> pd.DataFrame:
        """Each curve's integrated absolute bias, integrated variance and mean coverage, over times up to `stop`.

        Monte Carlo noise inflates `abs_bias`: `noise_floor` is its expected value for an unbiased estimator.
        `failed` counts replicates that lack any point; their other points are used.
        """
        return self._integrated_bias(GroupedFits(self.replicates), level, stop)

    def _integrated_bias(self, fits: GroupedFits, level: float, stop: float) -> pd.DataFrame:
        curves = by_curve(self._summary(fits, level))
        replicates = fits.all_replicates()
        rows = {}
        for (estimator, curve), points in curves.groupby(["estimator", "curve"], sort=False):
            start = points.index.get_level_values("time")[0]
            if not stop >= start:
                raise ValueError(f"stop is {stop!r}, but the curve {curve!r} starts at {start:g}.")
            curve_estimates = fits.estimates([(estimator, name) for name in points["parameter"]], replicates)
            rows[estimator, curve] = integrate(points, curve_estimates, stop)
        return _table_of(rows, ["estimator", "curve"])

    def _report(self) -> Report:
        fits = GroupedFits(self.replicates)
        size = f"n = {self.n}; {len(fits.all_replicates()):,} replicates; seed {self.seed}"
        has_curves = not curve_points(fits.parameters).empty
        notes, table = self._curve_report(fits) if has_curves else self._parameter_report(fits)
        return Report.of(f"Study of {self.design}", [size, *notes], table)

    def _curve_report(self, fits: GroupedFits) -> tuple[list[str], pd.DataFrame]:
        parameters = fits.parameters
        all_on_curves = len(curve_points(parameters)) == len(parameters)
        others = "" if all_on_curves else "; summary() also has the parameters that are on no curve"
        notes = [
            "Absolute bias and variance are integrated over time; coverage of 95% intervals is averaged.",
            f"curves() has each time{others}.",
        ]
        return notes, self._integrated_bias(fits, _REPORTED_LEVEL, np.inf)

    def _parameter_report(self, fits: GroupedFits) -> tuple[list[str], pd.DataFrame]:
        intervals = "intervals, each estimator's own or Wald's" if "lower" in self.replicates else "Wald intervals"
        notes = [f"Coverage is of 95% {intervals}. Monte Carlo standard errors are in brackets."]
        for label, error in commonest_errors(self.replicates).items():
            notes.append(f"{label} raised most often: {error}")
        return notes, _with_errors_in_brackets(self._summary(fits, _REPORTED_LEVEL))


def performance_for(
    study: Study, measures: str | Sequence[str], level: float, null: float | Mapping[str, float], reference: str | None
) -> pd.DataFrame:
    """The summary, with any further columns that these measures need."""
    table = study.summary(level)
    if "rejection" in as_names(measures):
        table = table.join(study.power(null, 1 - level).drop(columns="failed"))
    if "relative_efficiency" in as_names(measures):
        if reference is None:
            raise ValueError('"relative_efficiency" needs an estimator to compare with. Name it in reference.')
        table = table.join(study.compare(reference))
    return table


def _table_of(rows: Mapping[tuple[str, str], dict[str, float]], index_names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=index_names))


def _by_parameter(rows: Mapping[Key, dict[str, float]]) -> pd.DataFrame:
    return _table_of(rows, ["estimator", "parameter"])


def _answered_estimates(fits: Fits) -> np.ndarray:
    """NaN for the failed replicates."""
    return np.where(answered(fits), fits["estimate"], np.nan)


def _efficiency(fits: GroupedFits, key: Key, reference: str) -> dict[str, float]:
    own = _answered_estimates(fits[key])
    rival = (reference, key[1])
    if rival not in fits:
        return relative_efficiency(own, np.full(len(own), np.nan))
    theirs = own if rival == key else _answered_estimates(fits[rival])
    return relative_efficiency(own, aligned(theirs, fits.replicates(rival), fits.replicates(key)))


def _with_errors_in_brackets(summary: pd.DataFrame) -> pd.DataFrame:
    columns = {"truth": summary["truth"].to_numpy()}
    for measure in MEASURES:
        digits = 3 if measure == "coverage" else 4
        pairs = zip(summary[measure], summary[f"{measure}_mcse"], strict=True)
        columns[measure] = [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in pairs]
    columns["failed"] = summary["failed"].to_numpy()
    return pd.DataFrame(columns, index=summary.index)


def study_of(identity: Identity, names: ParameterNames, traces: Traces, blocks: Sequence[Block], total: int) -> Study:
    """The first `total` replicates. Blocks may overlap, and come in any order."""
    return Study(
        replicates=as_table(identity, names, blocks, total),
        truth=pd.Series(identity.truth, name="truth", dtype=float),
        design=identity.design,
        n=identity.n,
        seed=identity.seed,
        parameters=identity.parameters,
        _origin=_Origin(names, identity.externals, traces, identity.bootstrap_seeds),
    )
