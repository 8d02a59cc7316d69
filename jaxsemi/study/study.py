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
from jaxsemi.study.records import Block, Identity, Traces, missing_replicates
from jaxsemi.study.store import Store
from jaxsemi.study.tables import as_blocks, as_table, commonest_errors, without_unreported


class _Origin(NamedTuple):
    """What a saved study needs beyond its table."""

    names: list[list[str]]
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
    _origin: _Origin = dataclasses.field(default_factory=lambda: _Origin([], [], {}), kw_only=True)

    def save(self, folder: str | os.PathLike) -> None:
        """Write the study in the checkpoint format, to a new folder or to one that holds this same study."""
        names, blocks = as_blocks(self.replicates, self._origin.names)
        settings = self.design, self.n, self.seed, self.parameters, self.truth.to_dict()
        identity = Identity(*settings, list(names), self._origin.externals)
        store = Store(folder, identity, self._origin.traces)
        store.require_agreement(list(names.values()), blocks)
        store.begin(list(names.values()), blocks[-1].replicates.stop)
        for block in blocks:
            store.write(block)

    def _by_parameter(self, measure: Callable[[str, pd.DataFrame], dict[str, float]]) -> pd.DataFrame:
        groups = self.replicates.groupby(["estimator", "parameter"], sort=False)
        rows = {key: measure(key[1], group) for key, group in groups}
        return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"]))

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
        rows = self.replicates[self.replicates["estimator"] == reference]

        def measure(name: str, fits: pd.DataFrame) -> dict[str, float]:
            both = fits, rows[rows["parameter"] == name]
            own, theirs = (each[answered(each)].set_index("replicate")["estimate"] for each in both)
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
        curves, rows = by_curve(self.summary(level)), {}
        estimates = self.replicates.set_index(["replicate", "estimator", "parameter"])["estimate"].unstack([1, 2])
        for (estimator, curve), points in curves.groupby(["estimator", "curve"], sort=False):
            if not stop >= points.index[0][2]:
                raise ValueError(f"stop is {stop!r}, but the curve {curve!r} starts at {points.index[0][2]:g}.")
            rows[estimator, curve] = integrate(points, estimates[estimator][points["parameter"]].to_numpy(), stop)
        return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=["estimator", "curve"]))

    def _report(self) -> Report:
        title = f"Study of {self.design}"
        size = f"n = {self.n}; {self.replicates['replicate'].nunique():,} replicates; seed {self.seed}"
        parameters = self.replicates["parameter"].unique()
        on_curves = len(curve_points(parameters))
        if on_curves:
            lines = [
                size,
                "Absolute bias and variance are integrated over time; coverage of 95% intervals is averaged.",
            ]
            others = "; summary() also has the parameters that are on no curve" if on_curves < len(parameters) else ""
            return Report.of(title, [*lines, f"curves() has each time{others}."], self.integrated_bias())
        summary = self.summary()
        table = summary[["truth"]].copy()
        for measure in MEASURES:
            digits = 3 if measure == "coverage" else 4
            pairs = zip(summary[measure], summary[f"{measure}_mcse"], strict=True)
            table[measure] = [f"{value:.{digits}f} ({error:.{digits}f})" for value, error in pairs]
        intervals = "intervals, each estimator's own or Wald's" if "lower" in self.replicates else "Wald intervals"
        lines = [size, f"Coverage is of 95% {intervals}. Monte Carlo standard errors are in brackets."]
        lines += [f"{label} raised most often: {error}" for label, error in commonest_errors(self.replicates).items()]
        return Report.of(title, lines, table.assign(failed=summary["failed"]))


def study_of(identity: Identity, names: list[list[str]], traces: Traces, blocks: Sequence[Block], total: int) -> Study:
    """The first `total` replicates. Blocks may overlap, and come in any order."""
    table = without_unreported(as_table(identity.estimators, names, blocks, total), identity.externals)
    truth, origin = pd.Series(identity.truth, name="truth", dtype=float), _Origin(names, identity.externals, traces)
    return Study(table, truth, identity.design, identity.n, identity.seed, identity.parameters, _origin=origin)


def load_study(folder: str | os.PathLike) -> Study:
    """Open a checkpoint or a saved study. It runs no code from the folder, and warns if replicates are missing."""
    store = Store(folder)
    if not store.blocks:
        raise DataError(f"The study in {str(folder)!r} has no readable replicates. Run it again with this checkpoint.")
    total = max(store.replicates, *(block.replicates.stop for block in store.blocks))
    if lost := sum(map(len, missing_replicates(store.blocks, total))):
        warn(f"{lost:,} of {total:,} replicates are missing or damaged. Run the study again with this checkpoint.")
    return study_of(store.identity, store.names, store.traces, store.blocks, total)
