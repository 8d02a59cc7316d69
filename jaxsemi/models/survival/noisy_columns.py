"""The arguments of `cox` that describe noisy covariates, read from a frame."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, Terms, variables
from jaxsemi.models.measurement_error.formula import _name_of_true_value
from jaxsemi.noise.error_size import ErrorSize, read_error_size, read_sd
from jaxsemi.noise.measurements import Groups, Measurements, read_measurements, row_means, sd_from_replicates

_ROUNDING = 1e-9
"""As a share of a term's size. A term that is a straight line in w misses its prediction by less."""


class NoisyColumns(NamedTuple):
    """Checked measurements, and what is known of their error.

    Attributes:
        names: for each covariate, the column that stands for its true value in the formula.
    """

    groups: Groups
    names: list[str]
    measurements: Measurements
    size: ErrorSize
    sd_se: Float[np.ndarray, " d"] | None


def read_noisy_columns(
    table: Table, formula: str, groups: Groups, error_sd: Numbers, error_sd_se: Numbers, error_cov: Numbers
) -> tuple[Table, NoisyColumns]:
    """The rows that have a measurement, with the mean of the replicates in the column that the formula reads."""
    table, measurements = read_measurements(table, groups, positive=False)
    size = read_error_size(table, groups, error_sd, error_cov)
    in_formula = variables(formula, table)
    names = [_name_of_true_value(formula, in_formula, group) for group in groups]
    means = row_means(measurements, "normal")
    for name, values in zip(names, means.T, strict=True):
        table = table.with_numbers(name, values)
    _refuse_too_much_error(table, groups, measurements, size)
    return table, NoisyColumns(groups, names, measurements, size, read_sd(error_sd_se, "error_sd_se", groups))


def refuse_noisy_roles(groups: Groups, roles: list[str | None]) -> None:
    """`roles` are the columns of times, events and strata."""
    noisy = [name for group in groups for name in group if name in roles]
    if noisy:
        raise DataError(f"w names {listing(noisy)}, but only a term of the formula can be corrected for error.")


def _refuse_too_much_error(table: Table, groups: Groups, measurements: Measurements, size: ErrorSize) -> None:
    share = table.sample.case_weights / table.sample.case_weights.sum()
    if size.by_row is not None:
        sd = size.by_row[:, None]
    elif size.cov is not None:
        sd = np.sqrt(np.diag(size.cov))
    else:
        sd = sd_from_replicates(measurements, share, groups) if size.sd is None else size.sd
    means = row_means(measurements, "normal")
    of_error = share @ (sd**2 / np.isfinite(measurements).sum(axis=2))
    observed = share @ (means - share @ means) ** 2
    for group, error, whole in zip(groups, of_error, observed, strict=True):
        if error >= whole > 0:
            raise DataError(
                f"The error variance of {listing(group)} ({error:.4g}) is at or above its observed variance "
                f"({whole:.4g}), which leaves no variation in X. Check that error_sd is an SD, in the column's units."
            )


def straight_lines(terms: Terms, names: list[str]) -> tuple[Float[np.ndarray, "n p"], Float[np.ndarray, "n p d"]]:
    """Each row's terms where the columns `names` are 0, and their slopes in those. Any other shape is refused."""
    w = terms.frame[names].to_numpy(float)

    def at(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n p+1"]:
        """The terms, and after them the offset."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.column_stack(terms.with_offset_at({**terms.frame, **dict(zip(names, values.T, strict=True))}))
        except DataError:  # a spline or a factor, past the values that it knows
            return np.full((len(w), len(terms.names) + 1), np.nan)

    spread = np.ptp(w, axis=0)
    measured = at(w)
    slopes = np.stack([(at(w + step) - measured) / step.sum() for step in np.diag(spread)], axis=2)
    move = spread * np.random.default_rng(0).uniform(-1, 1, w.shape)
    moved = at(w + move)
    miss = np.abs(moved - measured - np.einsum("npd,nd->np", slopes, move)).max(axis=0)
    is_straight = miss <= _ROUNDING * np.maximum(np.abs(moved), np.abs(measured)).max(axis=0)
    is_straight[-1] &= not slopes[:, -1].any()
    if not is_straight.all():
        others = [name for name, straight in zip([*terms.names, "offset"], is_straight, strict=True) if not straight]
        which = "Some term" if np.isnan(measured + moved).all() else f"The term {listing(others[:1])}"
        raise DataError(
            f"{which} is no straight line in {listing(names)} with a coefficient of its own, as the correction for "
            "error needs. It may be multiplied by error-free columns. If the error is additive on a log scale, make "
            "a column of the logs."
        )
    slopes = slopes[:, :-1]
    return terms.matrix - np.einsum("npd,nd->np", slopes, w), slopes
