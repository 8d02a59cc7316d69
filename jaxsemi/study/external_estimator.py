"""Run an estimator in plain Python on one replicate, and read what it returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsemi.aliases import Label
from jaxsemi.errors import listing
from jaxsemi.results.report import Reported
from jaxsemi.study.external import External, Stream, replicate_rng, takes
from jaxsemi.study.performance import OWN_LIMITS_LEVEL, wald_limits
from jaxsemi.study.records import RAISED, Block, is_unnamed, name_parameters
from jaxsemi_kernels import Status

_FIELDS = ("estimate", "se", "df", "lower", "upper", "pvalue")
_LONGEST_MESSAGE = 200
"""In characters. An array of text gives every replicate the room of the longest message."""
_WALD_TOLERANCE = 1e-9
"""In standard errors. Limits this near to Wald's differ from them only by rounding."""

_Fields = dict[str, Float[np.ndarray, " p"]]
"""Each of `_FIELDS`, with a value for each true parameter."""


def _as_table(label: str, result: object) -> pd.DataFrame:
    """An estimator's result, with a row for each parameter."""
    if isinstance(result, Reported) and hasattr(result, "to_frame"):
        # A fit's p-values follow from its other columns. Those of a ratio also test 1, where a study expects 0.
        table = result.to_frame(OWN_LIMITS_LEVEL).drop(columns="pvalue", errors="ignore")
        df = getattr(result, "df", None)
        return table if df is None else table.assign(df=df)
    if not isinstance(result, pd.DataFrame):
        raise TypeError(
            f"The estimator {label!r} returned a {type(result).__name__}. Return a Fit, or a frame by parameter, such "
            'as pd.DataFrame({"estimate": fit.params, "se": fit.bse}).'
        )
    return _checked_columns(label, result)


def _checked_columns(label: str, table: pd.DataFrame) -> pd.DataFrame:
    columns = set(table.columns)
    has_answer = bool(columns & {"estimate", "lower", "pvalue"})
    has_one_limit = ("lower" in columns) != ("upper" in columns)
    if not has_answer or has_one_limit:
        raise ValueError(
            f"The estimator {label!r} returned the columns {listing(table.columns)}. It needs estimate and se; or "
            "lower and upper; or pvalue."
        )
    return table.set_index("parameter") if "parameter" in columns else table


def _row_names(label: str, table: pd.DataFrame, true_names: Sequence[str]) -> list[str]:
    """The name that each row has in the study."""
    if isinstance(table.index, pd.RangeIndex):
        own_names = [f"theta[{k}]" for k in range(len(table))]
    else:
        own_names = [str(name) for name in table.index]
    names = name_parameters(label, own_names, true_names)
    if len(set(names)) < len(names):
        raise ValueError(f"The estimator {label!r} returned a parameter twice, among {listing(names)}.")
    return names


def _in_order_of_truth(table: pd.DataFrame, names: list[str], true_names: Sequence[str]) -> _Fields:
    """NaN stands for a field or a parameter that the table lacks."""
    places = [place for place, name in enumerate(true_names) if name in names]
    rows = [names.index(true_names[place]) for place in places]
    fields = {field: np.full(len(true_names), np.nan) for field in _FIELDS}
    for field, values in fields.items():
        if field in table:
            values[places] = table[field].to_numpy(float, na_value=np.nan)[rows]
    return fields


def _check_ranges(label: str, fields: _Fields) -> None:
    impossible = [
        fields["se"] < 0,
        fields["df"] <= 0,
        fields["lower"] > fields["upper"],
        fields["pvalue"] < 0,
        fields["pvalue"] > 1,
    ]
    if np.any(impossible):
        raise ValueError(
            f"The estimator {label!r} returned a negative se, a df of 0 or less, a lower limit above its upper one, or "
            "a pvalue outside 0 to 1."
        )


def _as_stored(fields: _Fields) -> _Fields:
    """Infinite estimates and standard errors count as missing, as does a limit without its partner.

    Limits that are Wald's are dropped too. They follow from the other fields, and can then be given at any level.
    """
    estimate = np.where(np.isinf(fields["estimate"]), np.nan, fields["estimate"])
    se = np.where(np.isinf(fields["se"]), np.nan, fields["se"])
    df = np.where(np.isnan(fields["df"]), np.inf, fields["df"])
    own_limits = np.array([fields["lower"], fields["upper"]])
    gap_from_wald = np.abs(wald_limits(estimate, se, df, OWN_LIMITS_LEVEL) - own_limits).max(axis=0)
    dropped = (gap_from_wald <= _WALD_TOLERANCE * se) | np.isnan(own_limits).any(axis=0)
    lower, upper = np.where(dropped, np.nan, own_limits)
    return fields | {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper}


def _as_block(replicate: int, fields: _Fields) -> Block:
    answered = any(not np.isnan(values).all() for field, values in fields.items() if field != "df")
    status = 0 if answered else int(Status.NOT_FINITE)
    one_row = {field: values[None] for field, values in fields.items()}
    estimate = one_row.pop("estimate")
    se = one_row.pop("se")
    return Block(replicate, estimate, se, np.array([[status]]), extras=one_row)


class _RowsChanged(ValueError):
    """Not one replicate's failure, but a reason to distrust them all."""


class ExternalEstimator:
    """An estimator in plain Python, within one study."""

    def __init__(self, label: str, fit: External, true_names: Sequence[str], seed: int) -> None:
        self._label = label
        self._fit = fit
        self._true_names = true_names
        self._seed = seed
        self._takes_rng = takes(fit.function, "rng")
        self._first_rows: list[Label] = []

    def __call__(self, frame: pd.DataFrame, replicate: int) -> Block:
        """One replicate. An exception counts as its failure, unless it shows that the study cannot work."""
        options = {"rng": replicate_rng(self._seed, replicate, Stream.ESTIMATOR)} if self._takes_rng else {}
        try:
            result = self._fit(frame.copy(), **options)
        except MemoryError:
            raise
        except Exception as error:
            return self._failure(replicate, error)
        try:
            return _as_block(replicate, self._read(result))
        except (MemoryError, _RowsChanged):
            raise
        except Exception as error:
            if replicate == 0:  # most likely no result can be read, so say so at once
                raise
            return self._failure(replicate, error)

    def _read(self, result: object) -> _Fields:
        table = _as_table(self._label, result)
        if is_unnamed(self._true_names):
            self._require_same_rows(table)
        names = _row_names(self._label, table, self._true_names)
        fields = _in_order_of_truth(table, names, self._true_names)
        _check_ranges(self._label, fields)
        return _as_stored(fields)

    def _require_same_rows(self, table: pd.DataFrame) -> None:
        """A truth without names is paired by position, so the rows must keep the order that they first had."""
        rows = list(table.index)
        if not self._first_rows:
            self._first_rows = rows
        if rows != self._first_rows:
            raise _RowsChanged(
                f"The rows of the estimator {self._label!r} change their order or names. Name the truth."
            )

    def _failure(self, replicate: int, error: Exception) -> Block:
        missing = np.full((1, len(self._true_names)), np.nan)
        message = f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]
        return Block(replicate, missing, missing, np.array([[RAISED]]), {"error": np.array([[message]])})
