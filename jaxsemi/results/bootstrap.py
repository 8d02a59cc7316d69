"""Bootstrap draws of a fit, and percentile intervals."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.errors import FitError, check_level, warn
from jaxsemi.results.report import Report, Reported
from jaxsemi.tracing.settings import own_arithmetic

_ROWS_PER_BATCH, _MOST_PER_BATCH = 16_000, 32
_MANY_FAILED = 0.05


def draw_estimates(problem: Any, resamples: int, seed: int) -> Float[np.ndarray, "b p"]:
    """Refit `problem` under multinomial counts of its rows or clusters, a vmapped batch at a time."""
    sample, rng = problem.sample, np.random.default_rng(seed)
    rows, units = len(sample.used), sample.independent_units
    size = int(np.clip(2 ** np.floor(np.log2(_ROWS_PER_BATCH / rows)), 1, _MOST_PER_BATCH))

    def multipliers() -> np.ndarray:
        if sample.clusters is not None:
            return rng.multinomial(units, np.full(units, 1 / units), size)[:, sample.clusters] * 1.0
        copies = np.ones(rows) if sample.frequencies is None else sample.frequencies
        return rng.multinomial(units, copies / units, size) / copies

    draws = np.concatenate([problem.refit(multipliers(), rng) for _ in range(0, resamples, size)])[:resamples]
    if sample.clusters is not None and _too_few_left(draws):
        raise FitError(
            f"{np.sum(~np.isfinite(draws).all(axis=1))} of {resamples} bootstrap refits failed. Each resample leaves "
            "some clusters out, so a parameter that belongs to one cluster, such as its fixed effect, has no estimate "
            "there. Use the fit's own standard errors, or subtract each cluster's means in place of its effect. If "
            "there is no such parameter, the data are too sparse to resample."
        )
    return draws


def _too_few_left(draws: Float[np.ndarray, "b p"]) -> bool:
    return bool(np.isfinite(draws).sum(axis=0).max() < 2)


def transformed(
    draws: Float[np.ndarray, "b p"], transforms: Sequence[Callable[[Any], Any]]
) -> Float[np.ndarray, "b k"]:
    """Each draw after the functions in turn."""
    with own_arithmetic():
        for transform in transforms:
            draws = jax.vmap(transform)(draws)
        return np.asarray(draws)


@dataclasses.dataclass(eq=False, repr=False)
class Bootstrap(Reported):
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
        return self.estimates.quantile([(1 - level) / 2, (1 + level) / 2]).T.set_axis(["lower", "upper"], axis=1)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, bootstrap standard errors and percentile intervals."""
        return pd.concat([self.params, self.se, self.conf_int(level)], axis=1)

    def _report(self) -> Report:
        line = f"Bootstrap: {len(self.estimates)} resamples, {self.failed} failed; 95% percentile intervals"
        return Report.of(self._method, [line], self.to_frame())
