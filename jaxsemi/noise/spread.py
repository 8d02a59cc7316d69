"""An error that leaves its covariate no variation of its own is a mistake."""

import numpy as np

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.table import Table
from jaxsemi.noise.error_size import ErrorSize
from jaxsemi.noise.measurements import Groups, Measurements, row_means, sd_from_replicates
from jaxsemi.noise.validation import Validated, with_true_values


def refuse_error_above_spread(
    table: Table, groups: Groups, measurements: Measurements, size: ErrorSize, validated: Validated | None = None
) -> None:
    """Each covariate must vary by more than its normal error."""
    weights = table.sample.case_weights
    share = weights / weights.sum()
    if size.by_row is not None:
        of_one = size.by_row[:, None] ** 2
    elif size.cov is not None:
        of_one = np.diag(size.cov)
    elif size.sd is not None:
        of_one = size.sd**2
    else:
        of_one = sd_from_replicates(measurements, share, groups, validated) ** 2
    has_error = True if validated is None else np.isnan(validated)
    counts = np.maximum(np.isfinite(measurements).sum(axis=2), 1)
    error_variance = share @ (has_error * of_one / counts)
    values = row_means(with_true_values(measurements, validated), "normal")
    variance = share @ (values - share @ values) ** 2
    advice = "error_sd is an SD" if size.cov is None else "error_cov holds variances"
    for group, of_error, of_values in zip(groups, error_variance, variance, strict=True):
        refuse_no_variation(listing(group), of_error, of_values, f"{advice}, in the column's units")


def refuse_no_variation(name: str, error_variance: float, observed_variance: float, to_check: str) -> None:
    if error_variance >= observed_variance:
        raise DataError(
            f"The error variance of {name} ({error_variance:.4g}) is at or above its observed variance "
            f"({observed_variance:.4g}), which leaves no variation in X. Check that {to_check}."
        )
