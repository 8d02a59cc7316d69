"""The results of a Monte Carlo study."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsemi.errors import listing
from jaxsemi.results.report import Report, Reported
from jaxsemi.study.curves import by_curve, curve_points, integrate
from jaxsemi.study.performance import MEASURES, performance
from jaxsemi.study.program import Outcome
from jaxsemi_kernels import Status

_STATUS_LABELS = [status.name.lower() for status in Status]


def name_parameters(estimator: str, names: Sequence[str], truth: Mapping[str, float]) -> list[str]:
    """Pair an estimator's parameters with the truth: by name if both have names, else by position."""

    def unnamed(labels: Sequence[str] | Mapping[str, float]) -> bool:
        return all(label.partition("[")[0] == "theta" for label in labels)

    if not unnamed(names) and set(names) & set(truth):
        return list(names)
    if len(names) == len(truth) and (unnamed(names) or unnamed(truth)):
        return list(truth)
    if set(names) & set(truth) and not unnamed(truth):
        return list(names)
    raise ValueError(
        f"The estimator {estimator!r} has the parameters {listing(names)}, but the design's truth has "
        f"{listing(truth)}. Give them the same names, or the same length."
    )


@dataclasses.dataclass(eq=False, repr=False)
class Study(Reported):
    """Every replicate's estimates, and their summary.

    Attributes:
        replicates: a row per replicate, estimator and parameter, with estimate, se and status.
        truth: the true value of each parameter.
        design: the design's name.
        n: the sample size.
        seed: the seed.
    """

    replicates: pd.DataFrame
    truth: pd.Series
    design: str
    n: int
    seed: int

    @classmethod
    def of(
        cls, design: str, n: int, seed: int, truth: Mapping[str, float], fits: Mapping[str, tuple[list[str], Outcome]]
    ) -> "Study":
        outcomes = [outcome for _, outcome in fits.values()]
        pairs = np.array([(label, name) for label, (names, _) in fits.items() for name in names], object)
        count = len(outcomes[0].status)
        status = np.hstack([np.broadcast_to(each.status[:, None], each.se.shape) for each in outcomes])
        replicates = {
            "replicate": np.repeat(np.arange(count), len(pairs)),
            "estimator": np.tile(pairs[:, 0], count),
            "parameter": np.tile(pairs[:, 1], count),
            "estimate": np.hstack([each.estimate for each in outcomes]).ravel(),
            "se": np.hstack([each.se for each in outcomes]).ravel(),
            "status": pd.Categorical.from_codes(status.ravel(), _STATUS_LABELS),
        }
        return cls(pd.DataFrame(replicates), pd.Series(truth, name="truth"), design, n, seed)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Performance by estimator and parameter, each measure with its Monte Carlo standard error.

        Failed replicates are counted under `failed` and left out of the other columns.
        """
        rows = {
            key: performance(
                group["estimate"].to_numpy(), group["se"].to_numpy(), self.truth.get(key[1], np.nan), level
            )
            for key, group in self.replicates.groupby(["estimator", "parameter"], sort=False)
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
