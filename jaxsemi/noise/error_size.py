"""Read what is known of the error: an SD, one for each row, or the covariance of several errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table
from jaxsemi.frames.arguments import read_non_negative, read_numbers
from jaxsemi.frames.labelled import in_order, per_covariate
from jaxsemi.noise.measurements import Groups

_MOST_CORRELATION = 0.999
"""Nearer to 1, the second error has too little left of its own for a grid to resolve."""
_ASYMMETRY = 1e-8
"""The two correlations in the matrix may differ by so much, which allows for rounding."""


class ErrorSize(NamedTuple):
    """At most one of these is given."""

    sd: Float[np.ndarray, " d"] | None = None
    by_row: Float[np.ndarray, " n"] | None = None
    cov: Float[np.ndarray, "d d"] | None = None


def sd_column(error_sd: Numbers) -> str | None:
    """The column with an SD for each row, if `error_sd` names one."""
    if isinstance(error_sd, list | tuple) and any(isinstance(each, str) for each in error_sd):
        if len(error_sd) > 1:
            raise DataError("An error SD for each row is one column, and cannot serve two mismeasured covariates.")
        return sd_column(error_sd[0])
    return error_sd if isinstance(error_sd, str) else None


def read_sd(value: Numbers, argument: str, groups: Groups) -> Float[np.ndarray, " d"] | None:
    if len(groups) == 1 and isinstance(value, list | tuple) and len(value) == len(groups[0]) > 1:
        raise DataError(
            f"{argument} has {len(value)} numbers, but a flat list in w holds the replicates of one covariate. For "
            'several covariates, write w=[["a"], ["b"]].'
        )
    return read_non_negative(per_covariate(value, groups, argument), argument, len(groups))


def read_error_size(table: Table, groups: Groups, error_sd: Numbers, error_cov: Numbers) -> ErrorSize:
    if error_cov is not None:
        if error_sd is not None:
            raise ValueError("error_cov cannot be combined with error_sd: its diagonal holds the variances.")
        return ErrorSize(cov=_read_cov(table, groups, error_cov))
    name = sd_column(error_sd)
    if name is not None:
        table.check(name, table.one_number(name) < 0, "has a negative error SD")
        return ErrorSize(by_row=table.one_number(name))
    if np.ndim(error_sd) == 1 and len(error_sd) == len(table.source.index) > len(groups):
        raise DataError("For an error SD in each row, put them in a column, and pass its name as error_sd.")
    return ErrorSize(sd=read_sd(error_sd, "error_sd", groups))


def _read_cov(table: Table, groups: Groups, given: Numbers) -> Float[np.ndarray, "d d"]:
    size = len(groups)
    if size == 1:
        raise DataError('error_cov is for two or more mismeasured covariates, as in w=[["a"], ["b"]]. Give error_sd.')
    if isinstance(given, pd.DataFrame | dict):
        given = [in_order(column, groups, "error_cov") for column in in_order(given, groups, "error_cov")]
    cov = read_numbers(given, "error_cov")
    if cov.shape != (size, size) or not np.isfinite(cov).all() or not (np.diag(cov) > 0).all():
        raise DataError(f"error_cov must be a {size} by {size} matrix with positive variances, not {cov.tolist()}.")
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise DataError(f"error_cov must be symmetric, not {cov.tolist()}.")
    strongest = max(correlation[np.triu_indices(size, 1)], key=abs)
    if abs(strongest) > _MOST_CORRELATION:
        raise DataError(
            f"error_cov gives the errors a correlation of {strongest:.4g}, which must be within "
            f"±{_MOST_CORRELATION}. It holds variances and a covariance, not SDs or a correlation."
        )
    if np.linalg.eigvalsh(correlation)[0] <= 0:
        raise DataError(f"error_cov is not positive definite, so no errors have it: {cov.tolist()}.")
    _refuse_unpaired(table, groups)
    return cov


def _refuse_unpaired(table: Table, groups: Groups) -> None:
    advice = "With error_cov, the replicates of the covariates come in pairs, in the order of w."
    for other in groups[1:]:
        if len(groups[0]) != len(other):
            raise DataError(f"{advice} {listing(groups[0])} cannot be paired with {listing(other)}.")
        for first, second in zip(groups[0], other, strict=True):
            unpaired = np.isnan(table.one_number(first)) != np.isnan(table.one_number(second))
            table.check(first, unpaired, f"is empty where {second!r} is not, or the reverse,", advice)
