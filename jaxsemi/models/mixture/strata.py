"""Mixture fits by stratum, and a permutation test between strata."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsemi.aliases import Label
from jaxsemi.engine.estimator import Estimator
from jaxsemi.errors import DataError, FitError, check_choice, warn, whole_number
from jaxsemi.extend import CurveFit, Problem
from jaxsemi.models.mixture.estimators import MixtureData
from jaxsemi.models.mixture.results import FEWEST_DRAWS, MixtureFit, indicator
from jaxsemi.results.report import Report, Summarised
from jaxsemi.results.saved.left_out import left_out_when_saved
from jaxsemi.results.saved.saveable import Saveable
from jaxsemi.running.tiers import run_compiled

_BATCH = 50  # permutations in each call of the compiled program, whose shape is then the same for any number
_MOST_PERMUTATIONS = 100_000  # bounds the work, since each is a fit of every stratum
_ROUNDING = 1e-12  # a permutation whose statistic is this near the observed one ties with it


class PermutationTest(NamedTuple):
    """The observed statistic, its p-value, and how many permutations gave an estimate in every stratum."""

    statistic: float
    pvalue: float
    permutations: int


def _distances(
    estimator: Estimator,
    data: MixtureData,
    weights: Float[Array, " n"],
    labellings: Int[Array, "b n"],
    strata: int,
    compared: Float[Array, " p"],
) -> Float[Array, " b"]:
    """sup_t ‖F¹(t) − F²(t)‖ for each way to label the rows with strata; with over two strata, the largest over pairs.

    `compared` is 1 for each population that counts. A time counts only if every stratum has an estimate there.
    """

    def curves(weights: Float[Array, " n"]) -> Float[Array, "t p"]:
        fit = estimator.estimate(data, weights)
        undefined = False if fit.undefined is None else fit.undefined
        return jnp.where((fit.status != 0) | undefined, jnp.nan, fit.params)

    def distance(labels: Int[Array, " n"]) -> Float[Array, ""]:
        F = jax.vmap(curves)(weights * (labels == jnp.arange(strata)[:, None]))
        gaps = jnp.linalg.norm((F[:, None] - F) * compared, axis=-1)
        return jnp.nanmax(jnp.where(jnp.isnan(gaps).any(axis=(0, 1)), jnp.nan, gaps))

    return lax.map(distance, labellings)


@dataclasses.dataclass(eq=False, repr=False)
class StratifiedMixture(Summarised, Saveable, Mapping[Label, MixtureFit]):
    """A `MixtureFit` for each stratum, by label, all on the same times."""

    _fits: dict[Label, MixtureFit]
    _pooled: Problem = left_out_when_saved()
    _codes: Int[np.ndarray, " n"] = left_out_when_saved()

    def __getitem__(self, stratum: Label) -> MixtureFit:
        return self._fits[stratum]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _first(self) -> MixtureFit:
        return next(iter(self.values()))

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Every stratum's table."""
        return pd.concat({label: fit.to_frame(level) for label, fit in self.items()}, names=["stratum"])

    def summary(self, level: float = 0.95) -> Report:
        """That table as text, under the method and the rows used."""
        rows = "; ".join(f"{label}: {fit.n}" for label, fit in self.items())
        return Report.of(f"{self._first.method}, by stratum", [f"Rows used: {rows}"], self.to_frame(level))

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
        permutations = whole_number("permutations", permutations, FEWEST_DRAWS, _MOST_PERMUTATIONS)
        rng = np.random.default_rng(seed)
        if len(self) < 2 or self._pooled.sample.frequencies is not None:
            raise DataError("A permutation test needs two or more strata, and repeated rows, not frequency weights.")
        if not self._pooled.sample.is_simple:
            raise DataError(
                "A permutation test takes the families to be exchangeable, which estimated weights and a Survey rule "
                "out. Compare the strata with difference()."
            )
        compared = np.ones(len(self._first.cdf.columns)) if population is None else indicator(self._first, population)

        statistics = self._statistics(compared, permutations, rng)
        observed = statistics[0]
        permuted = statistics[1:]
        null = permuted[np.isfinite(permuted)]
        if not np.isfinite(observed) or not len(null):
            raise FitError("The strata have no estimates at a common time, so they cannot be compared.")
        if len(null) < permutations:
            warn(f"{permutations - len(null)} permutations left a stratum without an estimate, and were left out.")
        pvalue = float(1 + np.sum(null >= observed - _ROUNDING)) / (1 + len(null))
        return PermutationTest(float(observed), pvalue, len(null))

    def _families(self) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " families"]]:
        """Each row's family, and each family's stratum. Without clusters, a row is its own family."""
        sample = self._pooled.sample
        family = np.arange(len(self._codes)) if sample.clusters is None else sample.clusters
        stratum_of_family = np.zeros(family.max() + 1, int)
        stratum_of_family[family] = self._codes
        if (stratum_of_family[family] != self._codes).any():
            raise DataError(
                f"Some families in column {sample.cluster_name!r} have members in several strata, so families cannot "
                "be permuted whole. Compare the strata with difference()."
            )
        return family, stratum_of_family

    def _statistics(
        self, compared: Float[np.ndarray, " p"], permutations: int, rng: np.random.Generator
    ) -> Float[np.ndarray, " permutations+1"]:
        """The observed statistic, and then that of each permutation."""
        family, stratum_of_family = self._families()
        estimator = self._pooled.estimator
        data, sampling = self._pooled.padded()
        padded_family = np.pad(family, (0, len(sampling.weights) - len(family)))
        batches = []
        for start in range(0, permutations + 1, _BATCH):
            numbers = range(start, start + _BATCH)
            by_family = np.array([rng.permutation(stratum_of_family) if k else stratum_of_family for k in numbers])
            labellings = by_family[:, padded_family]
            batches.append(
                run_compiled(
                    _distances, "large fit", estimator, data, sampling.weights, labellings, len(self), compared
                )
            )
        return np.concatenate(batches)[: permutations + 1]
