"""The results of a Monte Carlo study."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.errors import DataError, warn
from jaxsemi.results.report import Report, Reported
from jaxsemi.study.curves import by_curve, curve_points, integrate
from jaxsemi.study.performance import MEASURES, performance
from jaxsemi.study.records import Block, Identity, missing_replicates
from jaxsemi.study.store import Store
from jaxsemi_kernels import Status

_STATUS_LABELS = [status.name.lower() for status in Status]


@dataclasses.dataclass(eq=False, repr=False)
class Study(Reported):
    """Every replicate's estimates, and their summary.

    Attributes:
        replicates: a row per replicate, estimator and parameter, with estimate, se and status; and df, if some
            estimator has degrees of freedom.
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
    parameters: dict[str, Any]

    @classmethod
    def _of(cls, identity: Identity, names: list[list[str]], blocks: Sequence[Block], total: int) -> "Study":
        """The first `total` replicates. Blocks may overlap, and come in any order."""
        numbers = np.concatenate([np.asarray(block.replicates) for block in blocks])
        numbers, rows = np.unique(numbers, return_index=True)
        numbers, rows = numbers[numbers < total], rows[numbers < total]
        estimate, se, status, df = (np.concatenate([block[field] for block in blocks])[rows] for field in (1, 2, 3, 4))
        owners = np.repeat(np.arange(len(names)), list(map(len, names)))
        replicates = {
            "replicate": np.repeat(numbers, len(owners)),
            "estimator": np.tile(np.array(identity.estimators, object)[owners], len(numbers)),
            "parameter": np.tile(np.array([name for each in names for name in each], object), len(numbers)),
            "estimate": estimate.ravel(),
            "se": se.ravel(),
            "status": pd.Categorical.from_codes(status[:, owners].ravel(), _STATUS_LABELS),
        }
        replicates |= {} if np.isinf(df).all() else {"df": df.ravel()}
        truth = pd.Series(identity.truth, name="truth", dtype=float)
        return cls(pd.DataFrame(replicates), truth, identity.design, identity.n, identity.seed, identity.parameters)

    @property
    def _with_df(self) -> pd.DataFrame:
        return self.replicates if "df" in self.replicates else self.replicates.assign(df=np.inf)

    def save(self, folder: str | os.PathLike) -> None:
        """Write the study in the checkpoint format, to a new folder or to one that holds this same study."""
        first = self.replicates[self.replicates["replicate"] == self.replicates["replicate"].iloc[0]]
        names = {label: list(rows["parameter"]) for label, rows in first.groupby("estimator", sort=False)}
        identity = Identity(self.design, self.n, self.seed, self.parameters, self.truth.to_dict(), list(names))
        numbers, estimate, se, df = (
            self._with_df[name].to_numpy().reshape(-1, len(first)) for name in ("replicate", "estimate", "se", "df")
        )
        status = (
            self.replicates["status"].cat.codes.to_numpy().reshape(-1, len(first))[:, ~first["estimator"].duplicated()]
        )
        runs = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers[:, 0]) != 1) + 1)
        blocks = [Block(int(numbers[run[0], 0]), estimate[run], se[run], status[run], df[run]) for run in runs]
        store = Store(folder, identity)
        store.require_agreement(list(names.values()), blocks)
        store.begin(list(names.values()), blocks[-1].replicates.stop)
        for block in blocks:
            store.write(block)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Performance by estimator and parameter, each measure with its Monte Carlo standard error.

        Failed replicates are counted under `failed` and left out of the other columns.
        """
        rows = {
            key: performance(
                group["estimate"].to_numpy(), group["se"].to_numpy(), self.truth.get(key[1], np.nan), level, group["df"]
            )
            for key, group in self._with_df.groupby(["estimator", "parameter"], sort=False)
        }
        return pd.DataFrame(rows.values(), index=pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"]))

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
        lines = [
            size,
            "Coverage is of 95% Wald intervals. Monte Carlo standard errors are in brackets.",
        ]
        return Report.of(title, lines, table.assign(failed=summary["failed"]))


def load_study(folder: str | os.PathLike) -> Study:
    """Open a checkpoint or a saved study. It runs no code from the folder, and warns if replicates are missing."""
    store = Store(folder)
    if not store.blocks:
        raise DataError(f"The study in {str(folder)!r} has no readable replicates. Run it again with this checkpoint.")
    total = max(store.replicates, *(block.replicates.stop for block in store.blocks))
    if lost := sum(map(len, missing_replicates(store.blocks, total))):
        warn(f"{lost:,} of {total:,} replicates are missing or damaged. Run the study again with this checkpoint.")
    return Study._of(store.identity, store.names, store.blocks, total)
