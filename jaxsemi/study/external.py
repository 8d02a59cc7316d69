"""Estimators and generators in plain Python, which run beside a study's compiled program."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi.aliases import Function, Label
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.conversion import has_long_integers
from jaxsemi.results.report import Reported
from jaxsemi.study.performance import LIMITS_LEVEL, wald_limits
from jaxsemi.study.records import RAISED, Block, is_unnamed, name_parameters
from jaxsemi_kernels import Status

_FIELDS = ("estimate", "se", "df", "lower", "upper", "pvalue")
_LONGEST_MESSAGE = 200


@dataclasses.dataclass(frozen=True)
class External:
    function: Function

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def external(function: Function) -> Function:
    """Mark plain Python, such as a call of statsmodels, for use in a study. It is never traced or compiled.

    As an estimator, `function(frame)` gets what `sample` gives for the replicate. It returns a `Fit`, or a frame by
    parameter with `estimate` and `se`; it may add or give instead `lower` and `upper` (95% limits), `pvalue` and `df`.
    If it has an argument `rng`, that gets a NumPy `Generator` of its own for each replicate.
    An exception counts as a failed replicate. Parameters that the design's truth does not name are left out.

    As a design's generator, `function(rng, n, **parameters)` returns a frame. `rng` is a NumPy `Generator` that depends
    only on the seed and the replicate.
    """
    if not callable(function):
        raise TypeError(f"external takes a function, not a {type(function).__name__}.")
    return function if isinstance(function, External) else External(function)


def _stream(seed: int, replicate: int, purpose: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64([seed % 2**32, seed >> 32, replicate, purpose]))


def draw_frame(generate: External, seed: int, replicate: int, n: int, parameters: Mapping[str, Any]) -> pd.DataFrame:
    given = {name: value if isinstance(value, str) else _plain(value) for name, value in parameters.items()}
    try:
        frame = generate(_stream(seed, replicate, 0), n, **given)
    except Exception as error:
        error.add_note(f"This arose in the generator, at replicate {replicate}.")
        raise
    if not isinstance(frame, pd.DataFrame | Mapping):
        raise TypeError(f"An external generator must return a pandas frame, not a {type(frame).__name__}.")
    if (frame := pd.DataFrame(frame)).empty:
        raise DataError(f"The generator returned an empty frame for replicate {replicate}.")
    return frame


def _plain(value: np.ndarray) -> Any:
    return value.copy() if value.ndim else value.item()


def numeric_columns(frame: pd.DataFrame) -> dict[Label, np.ndarray]:
    """What a compiled estimator gets of an external generator's frame."""
    return {name: _as_array(column) for name, column in frame.items() if column.dtype.kind in "biuf"}


def _as_array(column: pd.Series) -> np.ndarray:
    """A nullable column becomes floats, unless it holds ids that those would merge."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if column.dtype.kind in "iu" and not column.hasnans and has_long_integers([column.min(), column.max()]):
        return column.to_numpy(f"{column.dtype.kind}8")
    return column.to_numpy(float, na_value=np.nan)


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


def _read(label: str, table: pd.DataFrame, truth: Sequence[str]) -> dict[str, np.ndarray]:
    """Each field of one result, in the order of the truth."""
    names = [f"theta[{k}]" for k in range(len(table))] if isinstance(table.index, pd.RangeIndex) else table.index
    names = name_parameters(label, [str(name) for name in names], truth)
    if len(set(names)) < len(names):
        raise ValueError(f"The estimator {label!r} returned a parameter twice, among {listing(names)}.")
    rows, given = [names.index(name) if name in names else -1 for name in truth], {}
    for field in _FIELDS:
        values = table[field].to_numpy(float, na_value=np.nan) if field in table else np.full(len(names), np.nan)
        given[field] = np.append(values, np.nan)[rows]
    estimate, se, df, lower, upper, pvalue = given.values()
    if np.any([se < 0, df <= 0, lower > upper, pvalue < 0, pvalue > 1]):
        raise ValueError(
            f"The estimator {label!r} returned a negative se, a df of 0 or less, a lower limit above its upper one, or "
            "a pvalue outside 0 to 1."
        )
    estimate[np.isinf(estimate)], se[np.isinf(se)], df[np.isnan(df)] = np.nan, np.nan, np.inf
    # Limits that follow from the rest are not kept, so that they can be given at any level.
    plain = np.abs(wald_limits(estimate, se, df, LIMITS_LEVEL) - [lower, upper]).max(axis=0) <= 1e-9 * se
    lower[plain | np.isnan(upper)], upper[plain | np.isnan(lower)] = np.nan, np.nan
    return given


class _Unpaired(ValueError):
    pass


class Rival:
    """An external estimator in one study."""

    def __init__(self, label: str, fit: External, truth: Sequence[str], seed: int) -> None:
        self._label, self._fit, self._truth, self._seed = label, fit, truth, seed
        self._rows: list[Any] | None = None
        try:
            self._draws = "rng" in inspect.signature(fit.function).parameters
        except ValueError:  # it is built in
            self._draws = False

    def _table(self, result: Any) -> pd.DataFrame:
        """An unnamed truth is met by position, so the rows keep the order that they first had."""
        table = _as_table(self._label, result)
        if not is_unnamed(self._truth):
            return table
        self._rows = self._rows or list(table.index)
        if list(table.index) != self._rows:
            raise _Unpaired(f"The rows of the estimator {self._label!r} change their order or names. Name the truth.")
        return table

    def __call__(self, frame: pd.DataFrame, replicate: int) -> Block:
        """One replicate. A result that cannot be read is an error at once if it is the first."""
        returned, options = False, {"rng": _stream(self._seed, replicate, 1)} if self._draws else {}
        try:
            result, returned = self._fit(frame.copy(), **options), True
            fields = {
                field: values[None] for field, values in _read(self._label, self._table(result), self._truth).items()
            }
        except Exception as error:
            if isinstance(error, MemoryError | _Unpaired) or (returned and replicate == 0):
                raise
            nothing, message = (
                np.full((1, len(self._truth)), np.nan),
                f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE],
            )
            return Block(replicate, nothing, nothing, np.array([[RAISED]]), {"error": np.array([[message]])})
        answered = any(not np.isnan(values).all() for field, values in fields.items() if field != "df")
        status = np.array([[0 if answered else int(Status.NOT_FINITE)]])
        return Block(replicate, fields.pop("estimate"), fields.pop("se"), status, fields)
