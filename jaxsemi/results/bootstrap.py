"""Bootstrap draws of a fit, and percentile intervals."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import FitError, check_level, warn
from jaxsemi.frames.sample import Sample
from jaxsemi.results.delta import OfVector
from jaxsemi.results.refittable import Refittable
from jaxsemi.results.report import Report, Reported
from jaxsemi.results.saved.saveable import Saveable
from jaxsemi.running.progress import progress_bar
from jaxsemi.tracing.settings import own_arithmetic

# Resamples are refitted side by side, in batches small enough to stay in the processor's cache.
_ROWS_PER_BATCH = 16_000
_MOST_PER_BATCH = 32
_MANY_FAILED = 0.05  # as a share of the resamples; those that fail are the extreme ones, so more would bias the limits


def draw_estimates(problem: Refittable, resamples: int, seed: int) -> Float[np.ndarray, "b p"]:
    """Refit `problem` on resamples of its rows, or of its clusters."""
    sample = problem.sample.whole
    rng = np.random.default_rng(seed)
    size = _batch_size(len(sample.used))
    batches = []
    with progress_bar(resamples, "Bootstrap", " resamples") as bar:
        for done in range(0, resamples, size):
            batches.append(problem.refit(_multipliers(sample, size, rng), rng))
            bar.update(min(size, resamples - done))
    draws = np.concatenate(batches)[:resamples]
    if sample.clusters is not None and _too_few_left(draws):
        raise FitError(
            f"{np.sum(~np.isfinite(draws).all(axis=1))} of {resamples} bootstrap refits failed. Each resample leaves "
            "some clusters out, so a parameter that belongs to one cluster, such as its fixed effect, has no estimate "
            "there. Use the fit's own standard errors, or subtract each cluster's means in place of its effect. If "
            "there is no such parameter, the data are too sparse to resample."
        )
    return draws


def _batch_size(rows: int) -> int:
    """A power of 2, so that samples of similar sizes share a compiled program."""
    power_of_two = 2 ** np.floor(np.log2(_ROWS_PER_BATCH / rows))
    return int(np.clip(power_of_two, 1, _MOST_PER_BATCH))


def _multipliers(sample: Sample, resamples: int, rng: np.random.Generator) -> Float[np.ndarray, "b n"]:
    """How many times each row is drawn in each resample, as a factor on its case weight."""
    units = sample.independent_units
    copies = sample.unit_copies
    if sample.strata is None:
        by_unit = rng.multinomial(units, copies / units, resamples) / copies
    else:
        by_unit = sample.strata.resampled(sample.strata.of_units(sample.clusters), copies, resamples, rng)
    return by_unit if sample.clusters is None else by_unit[:, sample.clusters]


def _too_few_left(draws: Float[np.ndarray, "b p"]) -> bool:
    """Whether no parameter has the two draws that a standard deviation needs."""
    return bool(np.isfinite(draws).sum(axis=0).max() < 2)


def transformed(draws: Float[np.ndarray, "b p"], transforms: Sequence[OfVector]) -> Float[np.ndarray, "b k"]:
    """Apply the functions, in turn, to each draw."""
    with own_arithmetic():
        for transform in transforms:
            draws = jax.vmap(transform)(draws)
        return np.asarray(draws)


@dataclasses.dataclass(eq=False, repr=False)
class Bootstrap(Reported, Saveable):
    """A fit's estimates over resamples.

    Attributes:
        params: the original estimates.
        estimates: a row per resample, NaN where the fit failed.
        failed: how many resamples failed. The summaries leave them out.
    """

    params: pd.Series
    estimates: pd.DataFrame
    failed: int
    _method: str

    _essential: ClassVar[frozenset[str]] = frozenset({"params", "estimates"})

    @classmethod
    def of(cls, method: str, params: pd.Series, draws: Float[np.ndarray, "b p"]) -> "Bootstrap":
        draws = np.where(np.isfinite(draws), draws, np.nan)
        failed = int(np.isnan(draws[:, params.notna()]).any(axis=1).sum())
        if _too_few_left(draws):
            raise FitError(f"{failed} of {len(draws)} bootstrap refits failed. The data are too sparse to resample.")
        if failed > _MANY_FAILED * len(draws):
            warn(f"{failed} of {len(draws)} bootstrap refits failed, so intervals from the rest may be too short.")
        return cls(params, pd.DataFrame(draws, columns=params.index), failed, method)

    @property
    def se(self) -> pd.Series:
        """The standard deviation over resamples."""
        return self.estimates.std().rename("se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals."""
        check_level(level)
        quantiles = self.estimates.quantile([(1 - level) / 2, (1 + level) / 2])
        return quantiles.T.set_axis(["lower", "upper"], axis=1)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, bootstrap standard errors and percentile intervals."""
        return pd.concat([self.params, self.se, self.conf_int(level)], axis=1)

    def _report(self) -> Report:
        line = f"Bootstrap: {len(self.estimates)} resamples, {self.failed} failed; 95% percentile intervals"
        return Report.of(self._method, [line], self.to_frame())
