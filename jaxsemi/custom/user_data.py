"""The data of a user's own equation: only the columns that it reads are checked and passed."""

from collections import OrderedDict
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxsemi.aliases import Frame, Label, Options
from jaxsemi.custom.column_types import Use, has_fraction, types_read
from jaxsemi.errors import DataError, check_choice
from jaxsemi.frames import cells
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.formulas import Terms, as_formula, read_terms, variables
from jaxsemi.frames.source import as_column, is_frame
from jaxsemi.frames.table import Table

OwnMissing = Literal["raise", "drop", "keep"]


class UserData(NamedTuple):
    """The checked rows, the arrays in the structure that the function expects, and each formula's matrix."""

    table: Table
    arrays: Any
    terms: dict[str, Terms]


def read_user_data(
    uses: Callable[[dict[str, Terms]], list[Use]],
    data: Frame,
    sampling: Options,
    formulas: Mapping[str, Any] | None = None,
    also: Sequence[str] = (),
    baseline: Any = None,
    estimated: Container[str] = (),
) -> UserData:
    """Read what some functions use. They may depend on the formulas' widths, so `uses` is given those.

    The rows must also be complete in the columns `also`, and in those of the formula `baseline`. The formulas
    under the keys `estimated` have a coefficient for each column, and so must be of full rank.
    """
    check_choice("missing", sampling["missing"], ["raise", "drop", "keep"])
    keep = sampling["missing"] == "keep"
    sampling = sampling | ({"missing": "raise"} if keep else {})
    if not (formulas is None or isinstance(formulas, Mapping)):
        raise TypeError(f'terms is a dict of formulas, such as {{"x": "age + site"}}, not {formulas!r}.')
    if not is_flat(data):
        if also or formulas:
            raise DataError("augment and terms need a data frame, or a dict of columns.")
        columns, rebuild = leaves_as_columns(data)
        table = Table(columns, () if keep else columns, **sampling)
        types = types_read(table, {}, [_on_tree(use, rebuild) for use in uses({})])
        return UserData(table, rebuild([_read(table, name, kind) for name, kind in types.items()]), {})

    table = Table(data, also, **sampling)
    formulas = {key: as_formula(formula, table) for key, formula in (formulas or {}).items()}
    for formula in (as_formula(baseline, table) or None, *(() if keep else formulas.values())):
        table = table.complete_in(variables(formula, table))

    def read_formulas(table: Table) -> dict[str, Terms]:
        return {
            key: read_terms(table, formula, full_rank=key in estimated, gaps=keep) for key, formula in formulas.items()
        }

    terms = read_formulas(table)
    types = types_read(table, {key: each.matrix for key, each in terms.items()}, uses(terms))
    if not types:
        raise DataError("The function reads no column of the data.")
    complete = table if keep else table.complete_in(name for name in types if name not in terms)
    if len(complete) < len(table):
        terms = read_formulas(complete)
    arrays = [(name, terms[name].matrix if name in terms else _read(complete, name, types[name])) for name in types]
    return UserData(complete, OrderedDict(arrays), terms)


def refuse_collinear_terms(terms: Mapping[str, Terms]) -> None:
    """For a fit that failed: name the term at fault, if a formula that was not checked has one.

    One that is as wide as a formula of full rank is taken for that formula under another treatment, and so as harmless.
    """
    refusals = {}
    widths = set()
    for key, formula in terms.items():
        try:
            if np.isfinite(formula.matrix).all():
                refuse_collinear(formula.matrix, formula.names)
            widths.add(len(formula.names))
        except DataError as refusal:
            refusals[key] = refusal
    for key, error in refusals.items():
        if len(terms[key].names) not in widths:
            raise error


def _on_tree(use: Use, rebuild: Callable[[list], Any]) -> Use:
    return Use(lambda columns, weights: use.function(rebuild(columns.values()), weights), use.whole)


def _read(table: Table, name: Label, kind: type) -> np.ndarray:
    column = table.column(name)
    if column.ndim == 1 and cells.is_text(column).any() and not cells.reads_as_numbers(*table.labels(name)):
        cells.refuse_text(name, column, table.index, 'For labels, pass terms={"x": "a formula"} or give them codes.')
    values = cells.numbers(name, column, table.index)
    if kind is np.float64:
        return values
    gaps, too_large = (
        cells.any_in_row(flags) for flags in (np.isnan(values), (values >= 2.0**63) | (values < -(2.0**63)))
    )
    table.check(name, gaps, "is used as an index, an id or a condition, but is empty", "Fill the cells with a code.")
    table.check(name, too_large, "is too large for a 64-bit integer", "Recode it, as with pandas.factorize.")
    fractions = cells.any_in_row(has_fraction(values))
    advice = "Round it, or write a comparison."
    table.check(name, fractions, "is used as an index or a condition, but is not a whole number", advice)
    return np.array(column, kind)


def is_flat(data: Frame) -> bool:
    """Whether `data` is a frame or a dict of columns, as opposed to some other pytree."""
    return is_frame(data) or (
        isinstance(data, Mapping) and not any(isinstance(value, Mapping | tuple) for value in data.values())
    )


def leaves_as_columns(data: Frame) -> tuple[Options, Callable[[list], Any]]:
    """Any pytree as named columns, and the function that puts it back together."""
    leaves, structure = jax.tree.flatten_with_path(
        data, is_leaf=lambda node: isinstance(node, list) and bool(node) and np.isscalar(node[0])
    )
    return {f"data{jax.tree_util.keystr(path)}": as_column(leaf) for path, leaf in leaves}, partial(
        jax.tree.unflatten, structure
    )
