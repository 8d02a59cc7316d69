"""Read a frame's response, its measurements and what is known of their error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import listing, warn
from jaxsemi.extend import Table
from jaxsemi.models.measurement_error.error_law import Error
from jaxsemi.models.measurement_error.estimators import MeasurementErrorData
from jaxsemi.noise.error_size import ErrorSize, read_error_size, read_sd
from jaxsemi.noise.measurements import Groups, Measurements, read_measurements, row_means
from jaxsemi.noise.replicate_checks import check_replicates
from jaxsemi.noise.validation import Validated, read_validated, warn_unless_classical, with_true_values

_FEWEST_FOR_SD = 10
"""Validated rows. The SD of fewer errors has a standard error of over a fifth of itself, and a skewed law."""


class Observed(NamedTuple):
    """The rows that a fit uses, whatever its method."""

    table: Table
    y: Float[np.ndarray, " n"]
    groups: Groups
    measurements: Measurements
    validated: Validated | None
    error: Error
    size: ErrorSize
    sd_se: Float[np.ndarray, " d"] | None

    @classmethod
    def of(
        cls,
        all_rows: Table,
        y: str,
        groups: Groups,
        validation: list[str | None],
        error: Error,
        error_sd: Numbers,
        error_sd_se: Numbers,
        error_cov: Numbers,
    ) -> "Observed":
        table, measurements = read_measurements(all_rows, groups, error == "lognormal", validation)
        size = read_error_size(table, groups, error_sd, error_cov)
        sd_se = read_sd(error_sd_se, "error_sd_se", groups)
        validated = read_validated(table, validation)
        return cls(table, table.one_number(y), groups, measurements, validated, error, size, sd_se)

    @property
    def best_values(self) -> Float[np.ndarray, "n d"]:
        """X where it is known, and elsewhere the mean of the replicates."""
        return row_means(with_true_values(self.measurements, self.validated), self.error)

    def arrays(self, z: Float[np.ndarray, "n k"]) -> MeasurementErrorData:
        return MeasurementErrorData(self.y, self.measurements, z, self.size.by_row, self.validated)

    def refuse_beyond(self, limits: Float[np.ndarray, "d 2"], validation: list[str | None]) -> None:
        """The bounds on X must hold where X is seen."""
        for name, (lower, upper) in zip(validation, limits, strict=True):
            if name is not None:
                x = self.table.one_number(name)
                self.table.check(name, (x < lower) | (x > upper), f"is outside the bounds ({lower:g}, {upper:g})")

    def _additive(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.log(values) if self.error == "lognormal" else values

    def check_replicates(self) -> None:
        check_replicates(self._additive(self.measurements), self.groups, self.table.sample)

    def check_validated(self) -> None:
        """Warn if the validated rows contradict the model of the error, or are too few to give its size."""
        if self.validated is None:
            return
        x = self._additive(self.validated)
        taken = np.isfinite(self.measurements).sum(axis=2)
        means = np.nansum(self._additive(self.measurements), axis=2) / np.where(taken > 0, taken, np.nan)
        sample = self.table.sample
        warn_unless_classical(means - x, x, self.y, sample, self.groups, independent=self.size.cov is None)
        if any(given is not None for given in self.size):
            return
        shows_error = (taken > 1) | np.isfinite(means - x)
        for group, rows in zip(self.groups, shows_error.T, strict=True):
            if 0 < sample.count(rows) < _FEWEST_FOR_SD:
                warn(
                    f"The error SD of {listing(group)} rests on only {sample.count(rows)} row(s), so the intervals are "
                    "unreliable. Validate more rows, or give error_sd."
                )
