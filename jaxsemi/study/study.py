"""The results of a Monte Carlo study."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsemi.aliases import Options
from jaxsemi.errors import DataError, check_choice, warn
from jaxsemi.results.report import Report, Reported
from jaxsemi.study.curves import by_curve, curve_points, integrate
from jaxsemi.study.performance import MEASURES, answered, performance, rejection, relative_efficiency
from jaxsemi.study.records import Block, Identity, ParameterNames, Traces, missing_replicates
from jaxsemi.study.store import Store
from jaxsemi.study.tables import as_blocks, as_table, commonest_errors, names_by_estimator, without_unreported


class _Origin(NamedTuple):
    """What a saved study needs beyond its table."""

    names: ParameterNames
    externals: list[str]
    traces: Traces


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
        )
        store = Store(folder, identity, self._origin.traces)
        store.require_agreement(names, blocks)
        store.write_manifest(names, blocks[-1].replicates.stop)
        for block in blocks:
            store.write(block)

    def _by_parameter(self, measure: Callable[[str, pd.DataFrame], dict[str, float]]) -> pd.DataFrame:
        """A row for each estimator and parameter, which `measure` makes from the parameter's name and its fits."""
        rows = {}
        for (estimator, parameter), fits in self.replicates.groupby(["estimator", "parameter"], sort=False):
            rows[estimator, parameter] = measure(parameter, fits)
        return _table_of(rows, ["estimator", "parameter"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Performance by estimator and parameter, each measure with its Monte Carlo standard error.

        Failed replicates are counted under `failed` and left out of the other columns.
        """
        return self._by_parameter(lambda name, fits: performance(fits, self.truth.get(name, np.nan), level))

    def power(self, null: float | Mapping[str, float] = 0, alpha: float = 0.05) -> pd.DataFrame:
        """How often a two-sided test at level `alpha` rejects, by estimator and parameter: its size, if the null holds.

        `null` is one value, or a value for each of some parameters; for a ratio it is 1. Failed replicates are counted
        and left out.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        known = self.replicates["parameter"].unique()
        nulls = dict(null) if isinstance(null, Mapping | pd.Series) else dict.fromkeys(known, null)
        for name in nulls:
            check_choice("Each parameter in null", name, known)
        table = self._by_parameter(lambda name, fits: rejection(fits, float(nulls.get(name, np.nan)), alpha))
        return table[table.index.get_level_values("parameter").isin(nulls)]

    def compare(self, reference: str) -> pd.DataFrame:
        """Each estimator's `relative_efficiency`: the variance of `reference` over its own, so that above 1 is better.

        It uses the `pairs` of replicates that both fitted. Variance ignores bias, so read it beside `summary`.
        """
        check_choice("reference", reference, self.replicates["estimator"].unique())
        reference_fits = self.replicates[self.replicates["estimator"] == reference]

        def measure(name: str, fits: pd.DataFrame) -> dict[str, float]:
            own = _estimates_by_replicate(fits)
            theirs = _estimates_by_replicate(reference_fits[reference_fits["parameter"] == name])
            return relative_efficiency(own.to_numpy(), theirs.reindex(own.index).to_numpy())

        return self._by_parameter(measure)

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """The summary of parameters named like `F1(2.5)`, indexed by estimator, curve and time."""
        return by_curve(self.summary(level)).drop(columns="parameter")

    def integrated_bias(self, level: float = 0.95, *, stop: float = np.inf) -> pd.DataFrame:
        """Each curve's integrated absolute bias, integrated variance and mean coverage, over times up to `stop`.

        Monte Carlo noise inflates `abs_bias`: `noise_floor` is its expected value for an unbiased estimator.
        `failed` counts replicates that lack any point; their other points are used.
        """
        curves = by_curve(self.summary(level))
        long_estimates = self.replicates.set_index(["replicate", "estimator", "parameter"])["estimate"]
        estimates = long_estimates.unstack(["estimator", "parameter"])
        rows = {}
        for (estimator, curve), points in curves.groupby(["estimator", "curve"], sort=False):
            start = points.index.get_level_values("time")[0]
            if not stop >= start:
                raise ValueError(f"stop is {stop!r}, but the curve {curve!r} starts at {start:g}.")
            curve_estimates = estimates[estimator][points["parameter"]].to_numpy()
            rows[estimator, curve] = integrate(points, curve_estimates, stop)
        return _table_of(rows, ["estimator", "curve"])

    def _report(self) -> Report:
        size = f"n = {self.n}; {self.replicates['replicate'].nunique():,} replicates; seed {self.seed}"
        has_curves = not curve_points(self.replicates["parameter"].unique()).empty
        notes, table = self._curve_report() if has_curves else self._parameter_report()
        return Report.of(f"Study of {self.design}", [size, *notes], table)

    def _curve_report(self) -> tuple[list[str], pd.DataFrame]:
        parameters = self.replicates["parameter"].unique()
        all_on_curves = len(curve_points(parameters)) == len(parameters)
        others = "" if all_on_curves else "; summary() also has the parameters that are on no curve"
        notes = [
            "Absolute bias and variance are integrated over time; coverage of 95% intervals is averaged.",
            f"curves() has each time{others}.",
        ]
        return notes, self.integrated_bias()

    def _parameter_report(self) -> tuple[list[str], pd.DataFrame]:
        intervals = "intervals, each estimator's own or Wald's" if "lower" in self.replicates else "Wald intervals"
        notes = [f"Coverage is of 95% {intervals}. Monte Carlo standard errors are in brackets."]
        for label, error in commonest_errors(self.replicates).items():
            notes.append(f"{label} raised most often: {error}")
        return notes, _with_errors_in_brackets(self.summary())


def _table_of(rows: Mapping[tuple[str, str], dict[str, float]], index_names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=index_names))


def _estimates_by_replicate(fits: pd.DataFrame) -> pd.Series:
    """Without the failed replicates."""
    return fits[answered(fits)].set_index("replicate")["estimate"]


def _with_errors_in_brackets(summary: pd.DataFrame) -> pd.DataFrame:
    table = summary[["truth"]].copy()
    for measure in MEASURES:
        digits = 3 if measure == "coverage" else 4
        pairs = zip(summary[measure], summary[f"{measure}_mcse"], strict=True)
        table[measure] = [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in pairs]
    return table.assign(failed=summary["failed"])


def study_of(identity: Identity, names: ParameterNames, traces: Traces, blocks: Sequence[Block], total: int) -> Study:
    """The first `total` replicates. Blocks may overlap, and come in any order."""
    table = as_table(identity.estimators, names, blocks, total)
    return Study(
        replicates=without_unreported(table, identity.externals),
        truth=pd.Series(identity.truth, name="truth", dtype=float),
        design=identity.design,
        n=identity.n,
        seed=identity.seed,
        parameters=identity.parameters,
        _origin=_Origin(names, identity.externals, traces),
    )


def load_study(folder: str | os.PathLike) -> Study:
    """Open a checkpoint or a saved study. It runs no code from the folder, and warns if replicates are missing."""
    store = Store(folder)
    if not store.blocks:
        raise DataError(f"The study in {str(folder)!r} has no readable replicates. Run it again with this checkpoint.")
    total = max(store.replicates, *(block.replicates.stop for block in store.blocks))
    lost = sum(map(len, missing_replicates(store.blocks, total)))
    if lost:
        warn(f"{lost:,} of {total:,} replicates are missing or damaged. Run the study again with this checkpoint.")
    return study_of(store.identity, store.names, store.traces, store.blocks, total)
