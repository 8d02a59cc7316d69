"""Estimators and generators in plain Python, which run beside a study's compiled program."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.errors import listing
from jaxsemi.results.report import Reported
from jaxsemi.study.performance import LIMITS_LEVEL, wald_limits
from jaxsemi.study.records import DEFAULTS, RAISED, Block, name_parameters
from jaxsemi_kernels import Status

_FIELDS = ("estimate", "se", "df", "lower", "upper", "pvalue")
_LONGEST_MESSAGE = 200


@dataclasses.dataclass(frozen=True)
class External:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def external(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark plain Python, such as a call of statsmodels, for use in a study. It is never traced or compiled.

    As an estimator, `function(frame)` gets what `sample` gives for the replicate. It returns a `Fit`, or a frame by
    parameter with `estimate` and `se`; it may add or give instead `lower` and `upper` (95% limits), `pvalue` and `df`.
    An exception counts as a failed replicate. Parameters that the design's truth does not name are left out.

    As a design's generator, `function(rng, n, **parameters)` returns a frame. `rng` is a NumPy `Generator` that depends
    only on the seed and the replicate.
    """
    if not callable(function):
        raise TypeError(f"external takes a function, not a {type(function).__name__}.")
    return function if isinstance(function, External) else External(function)


def draw_frame(generate: External, seed: int, replicate: int, n: int, parameters: Mapping[str, Any]) -> pd.DataFrame:
    rng = np.random.Generator(np.random.PCG64([seed % 2**32, seed >> 32, replicate]))
    given = {name: value if isinstance(value, str) else _plain(value) for name, value in parameters.items()}
    frame = generate(rng, n, **given)
    if not isinstance(frame, pd.DataFrame | Mapping):
        raise TypeError(f"An external generator must return a pandas frame, not a {type(frame).__name__}.")
    return pd.DataFrame(frame)


def _plain(value: np.ndarray) -> Any:
    return value.copy() if value.ndim else value.item()


def numeric_columns(frame: pd.DataFrame) -> dict[Any, np.ndarray]:
    """What a compiled estimator gets of an external generator's frame."""
    return {
        name: column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)
        for name, column in frame.items()
        if column.dtype.kind in "biuf"
    }


def _as_table(label: str, result: Any) -> pd.DataFrame:
    if isinstance(result, Reported) and hasattr(result, "to_frame"):
        # Its p-values follow from the rest, and those of a ratio test 1.
        table, df = result.to_frame(LIMITS_LEVEL).drop(columns="pvalue", errors="ignore"), getattr(result, "df", None)
        return table if df is None else table.assign(df=df)
    if not isinstance(result, pd.DataFrame):
        raise TypeError(
            f"The estimator {label!r} returned a {type(result).__name__}. Return a Fit, or a frame by parameter, such "
            'as pd.DataFrame({"estimate": fit.params, "se": fit.bse}).'
        )
    columns = set(result.columns)
    if not {"estimate", "lower", "pvalue"} & columns or ("lower" in columns) != ("upper" in columns):
        raise ValueError(
            f"The estimator {label!r} returned the columns {listing(result.columns)}. It needs estimate and se; or "
            "lower and upper; or pvalue."
        )
    return result.set_index("parameter") if "parameter" in columns else result


def _read(label: str, result: Any, truth: Sequence[str]) -> dict[str, np.ndarray]:
    """Each field of one result, in the order of the truth. All are NaN for a parameter that it gives in part."""
    table = _as_table(label, result)
    names = [f"theta[{k}]" for k in range(len(table))] if isinstance(table.index, pd.RangeIndex) else table.index
    names = name_parameters(label, [str(name) for name in names], truth)
    if len(set(names)) < len(names):
        raise ValueError(f"The estimator {label!r} returned a parameter twice, among {listing(names)}.")
    given = {field: table[field].to_numpy(float, na_value=np.nan) for field in _FIELDS if field in table}
    whole = np.all([np.isfinite(given[field]) for field in ("estimate", "se") if field in given], axis=0)
    whole &= ~np.any([np.isnan(given[field]) for field in ("lower", "upper") if field in given], axis=0)
    if {"estimate", "se", "lower"} <= given.keys():  # limits that follow from the rest can be given at any level
        wald = wald_limits(given["estimate"], given["se"], given.get("df", np.inf), LIMITS_LEVEL)
        plain = np.isclose(wald, [given["lower"], given["upper"]], rtol=0, atol=1e-9 * given["se"]).all(axis=0)
        given |= {field: np.where(plain, np.nan, given[field]) for field in ("lower", "upper")}
    rows = [names.index(name) if name in names else -1 for name in truth]
    blank = {field: DEFAULTS.get(field, np.nan) for field in _FIELDS}
    kept = {
        field: np.where(whole, given.get(field, blank[field]), blank[field]) + np.zeros(len(names)) for field in blank
    }
    return {field: np.append(values, blank[field])[rows] for field, values in kept.items()}


def fit_externally(label: str, fit: External, frame: pd.DataFrame, replicate: int, truth: Sequence[str]) -> Block:
    """One replicate of one estimator. A result that cannot be read is an error at once if it is the first."""
    returned = False
    try:
        result, returned = fit(frame.copy()), True
        fields = {field: values[None] for field, values in _read(label, result, truth).items()}
    except Exception as error:
        if isinstance(error, MemoryError) or (returned and replicate == 0):
            raise
        nothing, message = np.full((1, len(truth)), np.nan), f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]
        return Block(replicate, nothing, nothing, np.array([[RAISED]]), {"error": np.array([[message]])})
    answered = any(not np.isnan(values).all() for field, values in fields.items() if field != "df")
    status = np.array([[0 if answered else int(Status.NOT_FINITE)]])
    return Block(replicate, fields.pop("estimate"), fields.pop("se"), status, fields)
