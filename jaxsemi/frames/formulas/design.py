"""From a formula's evaluated variables to its columns."""

import math
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C
from jaxtyping import Float

from jaxsemi.errors import DataError, listing
from jaxsemi.frames.formulas.functions import Labels
from jaxsemi.frames.formulas.syntax import Term
from jaxsemi.frames.formulas.values import Value
from jaxsemi.frames.sample import Sample

_MOST_LEVELS = 1000  # the matrix is dense, and solving costs the cube of its width
_MANY_LEVELS = 100  # up to this, a factor is cheap to fit however few rows it has
_FEWEST_ROWS_EACH = 5  # with fewer for each of many levels, it is more likely an identifier than a covariate


class Columns(NamedTuple):
    """A design matrix, with the name of each column and the term that it belongs to."""

    matrix: Float[np.ndarray, "n p"]
    names: list[str]
    terms: list[Term]


def refuse_identifiers(terms: list[Term], values: dict[str, Value], sample: Sample) -> None:
    """A column of ids would make a matrix as wide as it is long. Clusters of a few rows may each have a level."""
    observations = sample.observations
    clusters = sample.independent_units if 2 * sample.independent_units <= observations else 0
    allowed = min(_MOST_LEVELS, max(_MANY_LEVELS, observations / _FEWEST_ROWS_EACH, clusters))
    for term in terms:
        crossed = [values[label] for label in term]
        levels = math.prod(len(value.values.categories) for value in crossed if isinstance(value, Labels))
        if levels > allowed:
            raise DataError(
                f"The term {':'.join(term)!r} has {levels:,} levels in {observations:,} rows. A term may have "
                f"{_MOST_LEVELS:,}, and past {_MANY_LEVELS} it needs {_FEWEST_ROWS_EACH} rows for each. If it "
                "identifies subjects or groups, pass it as cluster or strata."
            )


def _formulaic_value(value: Value) -> object:
    if isinstance(value, Labels):
        return C(pd.Series(value.values), value.contrasts, spans_intercept=value.spans_intercept)
    return value


def _formulaic_term(term: Term) -> FormulaicTerm:
    """Its variables are looked up by label, since they are evaluated already."""
    if not term:
        return FormulaicTerm([Factor("1", eval_method="literal")])
    return FormulaicTerm([Factor(label, eval_method="lookup") for label in term])


def encode(terms: list[Term], values: dict[str, Value], rows: int) -> Columns:
    """Dummies and products, each term with only the columns that the terms before it do not span."""
    context = {label: _formulaic_value(value) for label, value in values.items()}
    formula = formulaic.SimpleFormula([_formulaic_term(term) for term in terms], _ordering="none")
    try:
        with np.errstate(all="ignore"):
            built = formula.get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(rows)), output="numpy", na_action="ignore", context=context
            )
    except (FormulaicError, AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        coded = [label for label, value in values.items() if isinstance(value, Labels) and value.contrasts is not None]
        raise DataError(f"Cannot code the contrasts of {listing(coded or values)}: {error}") from None
    owners = []
    for term, structure in zip(terms, built.model_spec.structure, strict=True):
        owners += [term] * len(structure.columns)
    return Columns(np.asarray(built, float), list(built.model_spec.column_names), owners)
