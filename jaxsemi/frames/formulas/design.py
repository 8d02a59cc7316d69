"""From a formula's evaluated variables to its columns."""

import math
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C
from formulaic.utils.cast import as_columns
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.sample import Sample

MOST_LEVELS = 1000
_MANY_LEVELS, _FEWEST_ROWS_EACH = 100, 5

Value = Labels | dict[Any, np.ndarray] | np.ndarray
"""A variable on some rows: a factor, whose values are a `Categorical`; named columns; or one column."""


class Columns(NamedTuple):
    """A design matrix, with the name of each column and the term that it belongs to."""

    matrix: Float[np.ndarray, "n p"]
    names: list[str]
    terms: list[tuple[str, ...]]


def as_value(label: str, result: Any, index: pd.Index, fitted: Value | None = None, full_rank: bool = True) -> Value:
    """What an expression gave, with a factor's levels taken from the `fitted` value if there is one.

    Without `full_rank`, a factor that has one level in every row keeps all the levels that it declares.
    """
    values = result.values if isinstance(result, Labels) else result
    if isinstance(values, np.ndarray) and values.ndim > 2:
        raise DataError(f"The term {label} has more than two axes.")
    values = as_columns(values if hasattr(values, "__formulaic_metadata__") else _plain(values))
    if isinstance(values, pd.Series) and not values.index.equals(index) and len(values) >= len(index):
        values = _in_order(label, values, index)
    parts = dict(values) if isinstance(values, dict) else {None: values}
    if not parts or any(np.shape(part) != (len(index),) for part in parts.values()):
        raise DataError(f"The term {label} must have one value for each row.")
    if None not in parts:
        return {
            key: cells.numbers(label, pd.Series(np.asarray(part)), index, finite=False) for key, part in parts.items()
        }
    column = pd.Series(getattr(values, "__wrapped__", values))
    declared = getattr(getattr(result, "__formulaic_metadata__", None), "kind", None) is Factor.Kind.CATEGORICAL
    if isinstance(result, Labels) or declared or column.dtype == "category" or cells.is_text(column).any():
        coding = result if isinstance(result, Labels) else Labels(None)
        return _as_factor(label, coding, column, index, fitted, full_rank)
    return cells.numbers(label, column, index, finite=False)


def _in_order(label: str, values: pd.Series, index: pd.Index) -> pd.Series:
    """A Series made afresh from an array has row numbers for labels, and is in order already."""
    if len(values) == len(index) and isinstance(values.index, pd.RangeIndex) and values.index.start == 0:
        if not index.isin(values.index).all():
            return values
    elif values.index.is_unique and index.isin(values.index).all():
        return values.loc[index]
    raise DataError(f"The term {label} gives a Series whose index is not that of the data. Return an array instead.")


def _plain(values: Any) -> Any:
    return values if isinstance(values, dict | pd.Series | pd.DataFrame | pd.Categorical) else np.atleast_1d(values)


def _as_factor(
    label: str, declared: Labels, column: pd.Series, index: pd.Index, fitted: Any, full_rank: bool
) -> Labels:
    if (gaps := column.isna().to_numpy()).any():
        cells.refuse(label, "has no level", index[gaps], "Give every row one.")
    present = pd.Categorical(column.array).remove_unused_categories()
    set_for_all = not full_rank and len(present.categories) == 1
    own = (pd.Categorical(column.array) if set_for_all else present).categories
    levels = own if declared.levels is None else declared.levels
    levels = list(levels if fitted is None else fitted.values.categories)
    known = set(levels)
    if others := [level for level in present.categories if level not in known]:
        if fitted is not None:
            raise DataError(f"{label} has levels that the fit did not see: {listing(others)}.")
        raise DataError(f"{label} leaves out the levels {listing(others)}. List them too, or drop their rows.")
    if len(known) < len(levels):
        raise DataError(f"{label} lists a level twice.")
    if fitted is None:
        levels = [level for level in levels if set_for_all or level in present.categories]
        if len(levels) == 1:
            advice = (
                "Remove it, or list all its levels, as in factor(a, levels=c(0, 1))" if set_for_all else "Remove it"
            )
            raise DataError(f"Column {label!r} has the one level {listing(levels)} in the rows used. {advice}.")
    positions = pd.Index(levels, dtype=object).get_indexer(pd.Index(list(present.categories), dtype=object))
    return declared._replace(values=pd.Categorical.from_codes(positions[present.codes], levels), levels=None)


def refuse_identifiers(terms: list[tuple[str, ...]], values: dict[str, Value], sample: Sample) -> None:
    """A column of ids would make a matrix as wide as it is long. Clusters of a few rows may each have a level."""
    observations = sample.observations
    clusters = sample.independent_units if 2 * sample.independent_units <= observations else 0
    for term in terms:
        factors = [value for label in term if isinstance(value := values[label], Labels)]
        levels = math.prod(len(factor.values.categories) for factor in factors)
        if levels > MOST_LEVELS or levels > max(_MANY_LEVELS, observations / _FEWEST_ROWS_EACH, clusters):
            raise DataError(
                f"The term {':'.join(term)!r} has {levels:,} levels in {observations:,} rows. A term may have "
                f"{MOST_LEVELS:,}, and past {_MANY_LEVELS} it needs {_FEWEST_ROWS_EACH} rows for each. If it "
                "identifies subjects or groups, pass it as cluster or strata."
            )


def encode(terms: list[tuple[str, ...]], values: dict[str, Value], rows: int) -> Columns:
    """Dummies and products, each term with only the columns that the terms before it do not span."""
    context = {
        label: C(pd.Series(value.values), value.contrasts, spans_intercept=value.spans_intercept)
        if isinstance(value, Labels)
        else value
        for label, value in values.items()
    }
    factors = [[Factor(label, eval_method="lookup") for label in term] for term in terms]
    formula = formulaic.SimpleFormula(
        [Term(each or [Factor("1", eval_method="literal")]) for each in factors], _ordering="none"
    )
    try:
        with np.errstate(all="ignore"):
            built = formula.get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(rows)), output="numpy", na_action="ignore", context=context
            )
    except (FormulaicError, AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        coded = [label for label, value in values.items() if isinstance(value, Labels) and value.contrasts is not None]
        raise DataError(f"Cannot code the contrasts of {listing(coded or values)}: {error}") from None
    owners = [term for term, part in zip(terms, built.model_spec.structure, strict=True) for _ in part.columns]
    return Columns(np.asarray(built, float), list(built.model_spec.column_names), owners)
