"""The arguments of `cox` that describe noisy covariates, read from a frame."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, Terms, variables
from jaxsemi.noise.error_size import ErrorSize, read_error_size, read_sd
from jaxsemi.noise.linear_terms import LinearTerms, NotLinear
from jaxsemi.noise.measurements import Groups, Measurements, name_of_true_value, read_measurements, row_means
from jaxsemi.noise.replicate_checks import check_replicates
from jaxsemi.noise.spread import refuse_error_above_spread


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
    names = [name_of_true_value(formula, in_formula, group) for group in groups]
    means = row_means(measurements, "normal")
    for name, values in zip(names, means.T, strict=True):
        table = table.with_numbers(name, values)
    check_replicates(measurements, groups, table.sample)
    refuse_error_above_spread(table, groups, measurements, size)
    return table, NoisyColumns(groups, names, measurements, size, read_sd(error_sd_se, "error_sd_se", groups))


def refuse_noisy_roles(groups: Groups, roles: list[str | None]) -> None:
    """`roles` are the columns of times, events and strata."""
    noisy = [name for group in groups for name in group if name in roles]
    if noisy:
        raise DataError(f"w names {listing(noisy)}, but only a term of the formula can be corrected for error.")


def straight_lines(terms: Terms, names: list[str]) -> tuple[Float[np.ndarray, "n p"], Float[np.ndarray, "n p d"]]:
    """Each row's terms where the columns `names` are 0, and their slopes in those. Any other shape is refused."""
    try:
        return LinearTerms.of(terms, names).as_lines(len(names))
    except NotLinear as term:
        raise DataError(
            f"The term {term} is no straight line in {listing(names)}, as the correction for error needs. It may be "
            "multiplied by error-free columns. If the error is additive on a log scale, make a column of the logs."
        ) from None
