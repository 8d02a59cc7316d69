"""The arguments of `instrumental`, as checked arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, Terms
from jaxsemi.frames.arguments import read_non_negative
from jaxsemi.frames.labelled import per_covariate
from jaxsemi.models.instrument.working import Link


def read_mismeasured(given: Any, **for_one_only: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise DataError(f"mismeasured must name a column, or a different column for each covariate, not {given!r}.")
    for argument, value in for_one_only.items():
        if value is not None and len(names) > 1:
            raise ValueError(
                f"{argument} needs a single mismeasured covariate. With several, give error_sd or nothing."
            )
    return [str(name) for name in names]


def refuse_misplaced(mismeasured: list[str], y: str, in_formula: list[str], in_stage: list[str]) -> None:
    if absent := [name for name in mismeasured if name not in in_formula]:
        raise DataError(f"Column {absent[0]!r} is mismeasured, so it must be in the formula.")
    if barred := [name for name in (*mismeasured, y) if name in in_stage]:
        raise DataError(f"Column {barred[0]!r} cannot be in first_stage, which holds instruments and error-free terms.")


def read_ridge(ridge: float | None) -> np.ndarray | None:
    if ridge is not None and not 0 < ridge < np.inf:
        raise ValueError(f"ridge must be positive, not {ridge!r}: without one, the equation's only solution is 0.")
    return None if ridge is None else np.asarray(float(ridge))


def read_outcome(table: Table, name: str, link: Link) -> Float[np.ndarray, " n"]:
    values = table.binary(name) if link in ("logit", "probit") else table.one_number(name)
    table.check(name, (values < 0) & (link == "log"), "is negative", "The log link needs counts or amounts.")
    if np.ptp(values) == 0:
        raise DataError(f"Column {name!r} is {values[0]:g} in every row used.")
    return values


def split_terms(terms: Terms, w: dict[str, Float[np.ndarray, " n"]]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The terms at X = 0, and their change per unit of each covariate."""
    barred = "powers, logs or levels of it" if len(w) == 1 else "powers, logs or levels of them, nor their products"
    message = f"The formula must be linear in {listing(w)}: interactions are allowed, but no {barred}."
    origin, sizes = terms.frame.assign(**dict.fromkeys(w, 0.0)), {name: np.abs(w[name]).max() for name in w}
    try:
        at_zero, at_size = terms.at(origin), {name: terms.at(origin.assign(**{name: sizes[name]})) for name in w}
    except ValueError:
        raise DataError(message) from None
    with np.errstate(all="ignore"):
        per_x = {name: (at_size[name] - at_zero) / sizes[name] for name in w}
        rebuilt = sum((w[name][:, None] * per_x[name] for name in w), at_zero)
        if not (np.abs(rebuilt - terms.matrix) <= 1e-8 * np.abs(terms.matrix).max(axis=0)).all():
            raise DataError(message)
    return at_zero, list(per_x.values())


def read_known(given: Any, terms: list[str], mismeasured: list[str]) -> Float[np.ndarray, "*k a"] | None:
    """The first stage's coefficients, if they are given."""
    if given is None:
        return None
    if len(mismeasured) == 1:
        return _read_coefficients(given, terms)
    rows = [given.get(name) for name in mismeasured] if hasattr(given, "keys") else given
    if not np.iterable(rows) or len(given) != len(mismeasured) or not all(np.iterable(row) for row in rows):
        raise DataError(f"first_stage_coefficients needs a list or a dict for each of {listing(mismeasured)}.")
    return np.array([_read_coefficients(row, terms) for row in rows])


def _read_coefficients(given: Any, names: list[str]) -> Float[np.ndarray, " a"]:
    by_name = hasattr(given, "keys")
    values = np.array([given.get(name, np.nan) for name in names] if by_name else given, float)
    if values.shape != (len(names),) or len(given) != len(names) or not np.isfinite(values).all():
        raise DataError(f"first_stage_coefficients needs a finite number for each of {listing(names)}.")
    return values


def read_variance(table: Table, given: float | str | None) -> Float[np.ndarray, " n"] | None:
    if isinstance(given, str):
        table.check(given, table.one_number(given) < 0, "has a negative variance")
        return table.one_number(given)
    value = read_non_negative(given, "working_variance", 1)
    return None if value is None else np.full(len(table), value[0])


def read_error(
    error_sd: Numbers, mismeasured: list[str], per_x: list[Float[np.ndarray, "n p"]]
) -> dict[str, np.ndarray]:
    """The estimator's setting for the size of the errors, which is NaN if the outcome must tell."""
    k = len(per_x)
    given = read_non_negative(per_covariate(error_sd, [[name] for name in mismeasured], "error_sd"), "error_sd", k)
    sd = np.full(k, np.nan) if given is None else given
    if k == 1:
        return {"error_sd": np.asarray(sd[0])}
    if given is None and not all(np.allclose(each, each[0], rtol=1e-6, atol=0) for each in per_x):
        raise ValueError(
            'With several mismeasured covariates and an interaction, method="working" needs error_sd: the outcome is '
            "used to estimate only one error variance, that of the index. The logit link's default needs none."
        )
    return {"error_cov": np.diag(sd**2)}
