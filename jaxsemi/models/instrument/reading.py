"""The arguments of `instrumental`, as checked arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsemi.aliases import Numbers
from jaxsemi.errors import DataError, listing
from jaxsemi.extend import Table, Terms
from jaxsemi.frames.arguments import read_non_negative
from jaxsemi.frames.labelled import per_covariate
from jaxsemi.models.instrument.working import Link

Coefficients: TypeAlias = Sequence[float] | Mapping[str, float] | np.ndarray
"""One covariate's first-stage coefficients, in order or by term."""
KnownFirstStage: TypeAlias = Coefficients | Sequence[Coefficients] | Mapping[str, Coefficients]
"""Those of one covariate; or those of several, in order or by covariate."""

# A linear formula's terms are rebuilt from their slopes up to rounding, far within this part of their largest value.
_LINEARITY_TOLERANCE = 1e-8
# Slopes are differences of terms, which lose digits. Those that agree to this relative precision are equal.
_SAME_SLOPE = 1e-6


def read_mismeasured(w: str | Sequence[str], **for_one_only: object) -> list[str]:
    """The mismeasured columns. With several of them, the arguments in `for_one_only` must be None."""
    names = list(w) if isinstance(w, Iterable) and not isinstance(w, str) else [w]
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise DataError(f"w must name a column, or a different column for each covariate, not {w!r}.")
    for argument, value in for_one_only.items():
        if value is not None and len(names) > 1:
            raise ValueError(
                f"{argument} needs a single mismeasured covariate. With several, give error_sd or nothing."
            )
    return [str(name) for name in names]


def refuse_misplaced(mismeasured: list[str], y: str, in_formula: list[str], in_stage: list[str]) -> None:
    for name in mismeasured:
        if name not in in_formula:
            raise DataError(f"Column {name!r} is mismeasured, so it must be in the formula.")
    for name in (*mismeasured, y):
        if name in in_stage:
            raise DataError(f"Column {name!r} cannot be in first_stage, which holds instruments and error-free terms.")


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


def split_terms(
    terms: Terms, w: dict[str, Float[np.ndarray, " n"]]
) -> tuple[Float[np.ndarray, "n p"], list[Float[np.ndarray, "n p"]]]:
    """The terms at X = 0, and their change per unit of each covariate. A formula that is not linear in X is refused."""
    for label in terms.recipe.offsets:
        if not w.keys().isdisjoint(terms.recipe.expressions[label].columns):
            raise DataError(f"{label} is an offset of a mismeasured covariate. An offset must be free of error.")
    barred = "powers, logs or levels of it" if len(w) == 1 else "powers, logs or levels of them, nor their products"
    not_linear = f"The formula must be linear in {listing(w)}: interactions are allowed, but no {barred}."
    origin = terms.frame.assign(**dict.fromkeys(w, 0.0))
    # A step as large as the covariate itself keeps the slopes' digits, whatever its units.
    steps = {name: np.abs(values).max() for name, values in w.items()}
    try:
        at_zero = terms.at(origin)
        after_step = {name: terms.at(origin.assign(**{name: step})) for name, step in steps.items()}
    except ValueError:
        raise DataError(not_linear) from None
    with np.errstate(all="ignore"):
        per_x = {name: (after_step[name] - at_zero) / step for name, step in steps.items()}
        rebuilt = sum((w[name][:, None] * per_x[name] for name in w), at_zero)
        tolerance = _LINEARITY_TOLERANCE * np.abs(terms.matrix).max(axis=0)
        if not (np.abs(rebuilt - terms.matrix) <= tolerance).all():
            raise DataError(not_linear)
    return at_zero, list(per_x.values())


def read_known(given: Numbers, terms: list[str], mismeasured: list[str]) -> Float[np.ndarray, "*k a"] | None:
    """The first stage's coefficients, if they are given."""
    if given is None:
        return None
    if len(mismeasured) == 1:
        return _read_coefficients(given, terms)
    rows = [given.get(name) for name in mismeasured] if hasattr(given, "keys") else given
    if not np.iterable(rows) or len(given) != len(mismeasured) or not all(np.iterable(row) for row in rows):
        raise DataError(f"first_stage_coefficients needs a list or a dict for each of {listing(mismeasured)}.")
    return np.array([_read_coefficients(row, terms) for row in rows])


def _read_coefficients(given: Numbers, names: list[str]) -> Float[np.ndarray, " a"]:
    in_order = [given.get(name, np.nan) for name in names] if hasattr(given, "keys") else given
    values = np.array(in_order, float)
    if values.shape != (len(names),) or len(given) != len(names) or not np.isfinite(values).all():
        raise DataError(f"first_stage_coefficients needs a finite number for each of {listing(names)}.")
    return values


def read_variance(table: Table, given: float | str | None) -> Float[np.ndarray, " n"] | None:
    """The working variance of each row, from a column or a number."""
    if isinstance(given, str):
        table.check(given, table.one_number(given) < 0, "has a negative variance")
        return table.one_number(given)
    value = read_non_negative(given, "working_variance", 1)
    return None if value is None else np.full(len(table), value[0])


def read_error(
    error_sd: Numbers, mismeasured: list[str], per_x: list[Float[np.ndarray, "n p"]]
) -> dict[str, np.ndarray]:
    """The estimator's `error_sd`, or its `error_cov` for several covariates. NaN asks it to estimate them."""
    k = len(per_x)
    in_order = per_covariate(error_sd, [[name] for name in mismeasured], "error_sd")
    given = read_non_negative(in_order, "error_sd", k)
    sd = np.full(k, np.nan) if given is None else given
    if k == 1:
        return {"error_sd": np.asarray(sd[0])}
    has_interaction = any(not np.allclose(slopes, slopes[0], rtol=_SAME_SLOPE, atol=0) for slopes in per_x)
    if given is None and has_interaction:
        raise ValueError(
            'With several mismeasured covariates and an interaction, method="working" needs error_sd: the outcome is '
            "used to estimate only one error variance, that of the index. The logit link's default needs none."
        )
    return {"error_cov": np.diag(sd**2)}
