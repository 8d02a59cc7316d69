"""Read the columns that show X on some rows, and check the errors that they reveal."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxsemi.aliases import Label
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
_MANY_EQUAL = 0.2
"""A share of differences that are exactly 0. Beside others that are nearly all distinct, rounding cannot explain it."""
_NEARLY_ALL_DISTINCT = 0.8
_FEWEST_EQUAL = 20
"""Among few rows, coarse rounding could give any share."""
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
        refuse_flag(table, name)
    return validated


def refuse_flag(table: Table, name: Label) -> None:
    if table.column(name).dtype == bool:
        raise DataError(
            f"Column {name!r} is True or False in every row. It must hold the true value where that is known, and be "
            "empty elsewhere."
        )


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
    for covariate, group in enumerate(groups):
        error = errors[:, covariate]
        if looks_copied(error):
            warn(
                f"{listing(group)} equals the true value in {np.sum(error == 0)} validated rows, as if it were copied "
                "from there. The error then seems smaller than it is. Keep the noisy measurement in those rows."
            )
            continue
        others = {"the true value": validated[:, covariate], "the outcome": y}
        for earlier in range(covariate if independent else 0):
            others[f"the error of {listing(groups[earlier])}"] = np.nan_to_num(errors[:, earlier])
        faults = plain_faults(error, others, sample)
        if faults:
            warn(
                f"In the validated rows, the error of {listing(group)} {' and '.join(faults)}. The fit takes it to be "
                "independent noise with mean 0, so it may be biased. Check the units, and whether rows were chosen "
                "for validation by their measurement or their outcome."
            )


def looks_copied(differences: Float[np.ndarray, " n"]) -> bool:
    """Whether more of them are exactly 0 than independent errors could be. NaN marks one that is not known."""
    known = differences[~np.isnan(differences)]
    others = known[known != 0]
    equal = len(known) - len(others)
    is_continuous = len(np.unique(others)) >= _NEARLY_ALL_DISTINCT * len(others)
    return is_continuous and equal >= max(_FEWEST_EQUAL, _MANY_EQUAL * len(known))


def _known_rows(
    values: Float[np.ndarray, " n"], sample: Sample
) -> tuple[Bool[np.ndarray, " n"], Float[np.ndarray, " m"], Int[np.ndarray, " m"]] | None:
    """The rows that are not NaN, with their shares of the weight and their units; None if they are too few to test."""
    seen = ~np.isnan(values)
    units = (np.arange(len(values)) if sample.clusters is None else sample.clusters)[seen]
    if len(np.unique(units)) < _FEWEST_TO_TEST:
        return None
    return seen, sample.case_weights[seen] / sample.case_weights[seen].sum(), units


def has_plain_mean(values: Float[np.ndarray, " n"], sample: Sample, material: float) -> bool:
    """Whether their mean is clearly not 0, and is over the share `material` of their root mean square."""
    known = _known_rows(values, sample)
    if known is None:
        return False
    seen, share, units = known
    return _is_plain(values[seen], material * np.sqrt(share @ values[seen] ** 2), share, units)


def plain_faults(
    error: Float[np.ndarray, " n"], others: Mapping[str, Float[np.ndarray, " n"]], sample: Sample
) -> list[str]:
    """In words, the ways in which `error` plainly has a mean, or follows one of the `others`."""
    known = _known_rows(error, sample)
    if known is None:
        return []
    seen, share, units = known
    return list(_faults(error[seen], {name: values[seen] for name, values in others.items()}, share, units))


def _faults(
    error: Float[np.ndarray, " m"],
    others: Mapping[str, Float[np.ndarray, " m"]],
    share: Float[np.ndarray, " m"],
    units: Int[np.ndarray, " m"],
) -> Iterator[str]:
    """Each of the `others` is taken less its regression on those before it, so that one fault is named once."""
    least = _MATERIAL_DEPARTURE * np.sqrt(share @ error**2)
    if _is_plain(error, least, share, units):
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
        if _is_plain(products, least, share, units):
            yield f"{'rises' if share @ products > 0 else 'falls'} with {name}"


def _is_plain(
    values: Float[np.ndarray, " m"], least: float, share: Float[np.ndarray, " m"], units: Int[np.ndarray, " m"]
) -> bool:
    """Whether the mean of `values` is far from 0, both beyond `least` and by a t test over the units."""
    mean = share @ values
    if abs(mean) <= least:
        return False
    _, codes = np.unique(units, return_inverse=True)
    totals = np.bincount(codes, share * (values - mean))
    freedom = len(totals) - 1
    standard_error = np.sqrt(totals @ totals * len(totals) / freedom)
    return bool(abs(mean) > -special.stdtrit(freedom, _PLAIN_PVALUE / 2) * standard_error)
