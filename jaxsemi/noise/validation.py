"""Read the columns that show X on some rows, and check the errors that they reveal."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxsemi.errors import DataError, listing, warn
from jaxsemi.extend import Sample, Table
from jaxsemi.frames.labelled import Groups, in_order

Validation = str | Sequence[str | None] | Mapping[str, str | None] | None
"""A column, or one for each mismeasured covariate, with None for a covariate that has none."""
Validated = Float[np.ndarray, "n d"]
"""X where it is known, and NaN elsewhere."""

_PLAIN_PVALUE = 1e-4
"""Each covariate gets about three tests, so a classical error is warned of in fewer than one fit in 1,000."""
_MATERIAL_DEPARTURE = 0.1
"""In error SDs. A large sample can prove a smaller departure, which would hardly move the fit."""
_FEWEST_TO_TEST = 5
"""Units. Fewer leave next to nothing once a line is fitted to them."""
_ROUNDING = 1e-9
"""Of a column's size. What is left of it after a regression is rounding error below this."""


def validation_columns(validation: Validation, groups: Groups) -> list[str | None]:
    """An entry for each covariate."""
    if validation is None:
        return [None] * len(groups)
    given = [validation] if isinstance(validation, str) else in_order(validation, groups, "validation")
    are_names = isinstance(given, list | tuple) and all(isinstance(name, str | None) for name in given)
    if not are_names or len(given) != len(groups):
        raise DataError(
            f"validation must name a column for each of the {len(groups)} mismeasured covariate(s), in the order of "
            "w, with None for one that has no validated rows."
        )
    for name in given:
        if any(name in group for group in groups):
            raise DataError(f"{name!r} is in both w and validation. It either has an error or shows the true value.")
    return list(given)


def read_validated(table: Table, columns: Sequence[str | None]) -> Validated | None:
    """None if there are no such columns."""
    if all(name is None for name in columns):
        return None
    validated = np.full((len(table), len(columns)), np.nan)
    for covariate, name in enumerate(columns):
        if name is None:
            continue
        validated[:, covariate] = table.one_number(name)
        if np.isnan(validated[:, covariate]).all():
            raise DataError(f"Column {name!r} is empty in every row used, so no row is validated.")
    return validated


def with_true_values(
    measurements: Float[np.ndarray, "n d replicates"], validated: Validated | None
) -> Float[np.ndarray, "n d replicates"]:
    """X in place of every replicate, where it is known."""
    if validated is None:
        return measurements
    return np.where(np.isnan(validated)[..., None], measurements, validated[..., None])


def warn_unless_classical(
    errors: Float[np.ndarray, "n d"],
    validated: Validated,
    y: Float[np.ndarray, " n"],
    sample: Sample,
    groups: Groups,
    independent: bool,
) -> None:
    """Warn if the `errors` W − X plainly have a mean, or follow X or Y; or each other, if they are to be `independent`.

    NaN marks an error that is not known.
    """
    units = np.arange(len(y)) if sample.clusters is None else sample.clusters
    for covariate, group in enumerate(groups):
        seen = ~np.isnan(errors[:, covariate])
        if len(np.unique(units[seen])) < _FEWEST_TO_TEST:
            continue
        share = sample.case_weights[seen] / sample.case_weights[seen].sum()
        others = {"the true value": validated[seen, covariate], "the outcome": y[seen]}
        for earlier in range(covariate if independent else 0):
            others[f"the error of {listing(groups[earlier])}"] = np.nan_to_num(errors[seen, earlier])
        faults = list(_faults(errors[seen, covariate], others, share, units[seen]))
        if faults:
            warn(
                f"In the validated rows, the error of {listing(group)} {' and '.join(faults)}. The fit takes it to be "
                "independent noise with mean 0, so it may be biased. Check the units, and whether rows were chosen "
                "for validation by their measurement or their outcome."
            )


def _faults(
    error: Float[np.ndarray, " m"],
    others: Mapping[str, Float[np.ndarray, " m"]],
    share: Float[np.ndarray, " m"],
    units: Int[np.ndarray, " m"],
) -> Iterator[str]:
    """Each of the `others` is taken less its regression on those before it, so that one fault is named once."""
    size = np.sqrt(share @ error**2)
    if _is_plain(error, size, share, units):
        yield f"has a mean of {share @ error:.3g}"
    basis = [np.ones(len(error))]
    centred = error - share @ error
    for name, values in others.items():
        left = values - sum(column * (share @ (column * values)) for column in basis)
        spread = np.sqrt(share @ left**2)
        if spread <= _ROUNDING * np.abs(values).max():
            continue
        basis.append(left / spread)
        products = centred * basis[-1]
        if _is_plain(products, size, share, units):
            yield f"{'rises' if share @ products > 0 else 'falls'} with {name}"


def _is_plain(
    values: Float[np.ndarray, " m"], size: float, share: Float[np.ndarray, " m"], units: Int[np.ndarray, " m"]
) -> bool:
    """Whether the mean of `values` is far from 0, both beside `size` and by a t test over the units."""
    mean = share @ values
    if abs(mean) <= _MATERIAL_DEPARTURE * size:
        return False
    _, codes = np.unique(units, return_inverse=True)
    totals = np.bincount(codes, share * (values - mean))
    freedom = len(totals) - 1
    standard_error = np.sqrt(totals @ totals * len(totals) / freedom)
    return bool(abs(mean) > -special.stdtrit(freedom, _PLAIN_PVALUE / 2) * standard_error)
