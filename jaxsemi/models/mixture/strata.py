"""Mixture fits by stratum, and a permutation test between strata."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Data, Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import DataError, FitError, check_choice, warn, whole_number
from jaxsemi.extend import CurveFit, Problem
from jaxsemi.models.mixture.results import MixtureFit, indicator
from jaxsemi.results.report import Report, Summarised
from jaxsemi.results.saved.left_out import left_out_when_saved
from jaxsemi.results.saved.saveable import Saveable
from jaxsemi.running.tiers import run_compiled

_BATCH = 50


class PermutationTest(NamedTuple):
    """The observed statistic, its p-value, and how many permutations gave an estimate in every stratum."""

    statistic: float
    pvalue: float
    permutations: int


def _distances(
    estimator: Estimator, data: Data, weights: Array, labels: Int[Array, "b n"], strata: int, chosen: Float[Array, " p"]
) -> Float[Array, " b"]:
    """sup_t ‖F¹(t) − F²(t)‖ for each labelling; with more strata, the largest over pairs."""

    def curves(weights: Array) -> Array:
        fit = estimator.estimate(data, weights)
        return jnp.where((fit.status != 0) | (False if fit.undefined is None else fit.undefined), jnp.nan, fit.params)

    def distance(labels: Array) -> Array:
        F = jax.vmap(curves)(weights * (labels == jnp.arange(strata)[:, None]))
        gaps = jnp.linalg.norm((F[:, None] - F) * chosen, axis=-1)
        return jnp.nanmax(jnp.where(jnp.isnan(gaps).any(axis=(0, 1)), jnp.nan, gaps))

    return lax.map(distance, labels)


@dataclasses.dataclass(eq=False, repr=False)
class StratifiedMixture(Summarised, Saveable, Mapping[Any, MixtureFit]):
    """A `MixtureFit` for each stratum, by label, all on the same times."""

    _fits: dict[Label, MixtureFit]
    _pooled: Problem = left_out_when_saved()
    _codes: Int[np.ndarray, " n"] = left_out_when_saved()

    def __getitem__(self, stratum: Label) -> MixtureFit:
        return self._fits[stratum]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Every stratum's table."""
        return pd.concat({label: fit.to_frame(level) for label, fit in self.items()}, names=["stratum"])

    def summary(self, level: float = 0.95) -> Report:
        """That table as text, under the method and the rows used."""
        rows = "; ".join(f"{label}: {fit.n}" for label, fit in self.items())
        title = f"{next(iter(self.values())).method}, by stratum"
        return Report.of(title, [f"Rows used: {rows}"], self.to_frame(level))

    def difference(self, first: Label, second: Label) -> CurveFit:
        """One stratum's curves minus another's, by time and population. The strata may share families."""
        check_choice("first", first, self)
        check_choice("second", second, [label for label in self if label != first])
        gap = self[first].difference(self[second])
        gap.method = f"{gap.quantity}: {first} minus {second}"
        return gap

    def life_table(self, level: float = 0.95, *, as_text: bool = False) -> pd.DataFrame:
        """Every stratum's `life_table`."""
        tables = {label: fit.life_table(level, as_text=as_text) for label, fit in self.items()}
        return pd.concat(tables, names=["stratum"])

    def permutation_test(self, population: Label = None, *, permutations: int = 999, seed: int = 0) -> PermutationTest:
        """Test that all strata have the same curves, or the same curve for one population.

        The statistic is the largest Euclidean distance between two strata's curves over the times of the fit.
        Families keep together. The test takes strata to be exchangeable, in their q and censoring too.
        """
        permutations, first = whole_number("permutations", permutations, 19, 100_000), next(iter(self.values()))
        sample, rng = self._pooled.sample, np.random.default_rng(seed)
        if len(self) < 2 or sample.frequencies is not None:
            raise DataError("A permutation test needs two or more strata, and repeated rows, not frequency weights.")
        units = np.arange(len(self._codes)) if sample.clusters is None else sample.clusters
        of_unit = np.zeros(units.max() + 1, int)
        of_unit[units] = self._codes
        if (of_unit[units] != self._codes).any():
            raise DataError(
                f"Some families in column {sample.cluster_name!r} have members in several strata, so families cannot "
                "be permuted whole. Compare the strata with difference()."
            )
        chosen = np.ones(len(first.cdf.columns)) if population is None else indicator(first, population)
        data, sampling = self._pooled.padded()
        units = np.pad(units, (0, len(sampling.weights) - len(units)))
        distances, estimator = [], self._pooled.estimator
        for start in range(0, permutations + 1, _BATCH):
            labels = np.array([rng.permutation(of_unit) if start + k else of_unit for k in range(_BATCH)])[:, units]
            distances.append(
                run_compiled(_distances, "large fit", estimator, data, sampling.weights, labels, len(self), chosen)
            )
        observed, *others = np.concatenate(distances)[: permutations + 1]
        null = np.array(others)[np.isfinite(others)]
        if not np.isfinite(observed) or not len(null):
            raise FitError("The strata have no estimates at a common time, so they cannot be compared.")
        if len(null) < permutations:
            warn(f"{permutations - len(null)} permutations left a stratum without an estimate, and were left out.")
        return PermutationTest(
            float(observed), float(1 + np.sum(null >= observed - 1e-12)) / (1 + len(null)), len(null)
        )
