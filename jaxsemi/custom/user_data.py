"""The data of a user's own equation: only the columns that it reads are checked and passed."""

from collections import OrderedDict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxsemi.aliases import Data, Frame, Label, Options
from jaxsemi.custom.column_types import Use, has_fraction, types_read
from jaxsemi.errors import DataError, check_choice
from jaxsemi.frames import cells
from jaxsemi.frames.collinearity import refuse_collinear
from jaxsemi.frames.formulas import Terms, as_formula, read_terms, refuse_offsets, variables
from jaxsemi.frames.source import as_column, is_frame
from jaxsemi.frames.table import Table

OwnMissing = Literal["raise", "drop", "keep"]
Uses = Callable[[dict[str, Terms]], list[Use]]
"""How the functions are called on the data, given the formulas, whose widths they may depend on."""
Beside = Callable[[Table], np.ndarray]
"""Makes an array that is no column of the frame, for the rows of a table."""

_INT64_LIMIT = 2.0**63


class UserData(NamedTuple):
    """The checked rows, the arrays in the structure that the function expects, and each formula's matrix."""

    table: Table
    arrays: Data
    terms: dict[str, Terms]


def read_user_data(
    uses: Uses,
    data: Frame,
    sampling: Options,
    formulas: Mapping[str, str] | None = None,
    also: Sequence[str] = (),
    baseline: str | Sequence[str] | None = None,
    estimated: Container[str] = (),
    beside: Mapping[str, Beside] | None = None,
) -> UserData:
    """Check and read the columns that some functions use.

    The rows must also be complete in the columns `also`, and in those of the formula `baseline`. The formulas
    under the keys `estimated` have a coefficient for each column, and so must be of full rank. The functions may
    also read the keys of `beside`.
    """
    check_choice("missing", sampling["missing"], ["raise", "drop", "keep"])
    keep_gaps = sampling["missing"] == "keep"
    # Even then, the weights and clusters may have no empty cell.
    table_options = {**sampling, "missing": "raise"} if keep_gaps else sampling
    if not (formulas is None or isinstance(formulas, Mapping)):
        raise TypeError(f'terms is a dict of formulas, such as {{"x": "age + site"}}, not {formulas!r}.')
    if not is_flat(data):
        if also or formulas:
            raise DataError("augment and terms need a data frame, or a dict of columns.")
        return _read_tree(uses, data, table_options, keep_gaps)

    table = Table(data, also, **table_options)
    by_key = {key: as_formula(formula, table) for key, formula in (formulas or {}).items()}
    for key, text in by_key.items():
        refuse_offsets(text, f"terms[{key!r}]", "Read that column in your function, and add it to the index there.")
    must_be_complete = [as_formula(baseline, table) or None]
    if not keep_gaps:
        must_be_complete += by_key.values()
    for formula in must_be_complete:
        table = table.complete_in(variables(formula, table))
    return _read_frame(uses, table, by_key, estimated, beside or {}, keep_gaps)


def _read_tree(uses: Uses, data: Data, table_options: Options, keep_gaps: bool) -> UserData:
    """Every leaf of a pytree is passed on, whether it is read or not."""
    columns, rebuild = leaves_as_columns(data)
    table = Table(columns, () if keep_gaps else columns, **table_options)
    types = types_read(table, {}, [_on_tree(use, rebuild) for use in uses({})])
    return UserData(table, rebuild([read_column(table, name, kind) for name, kind in types.items()]), {})


def _read_frame(
    uses: Uses,
    table: Table,
    formulas: Mapping[str, str],
    estimated: Container[str],
    beside: Mapping[str, Beside],
    keep_gaps: bool,
) -> UserData:
    def read_formulas(table: Table) -> dict[str, Terms]:
        return {
            key: read_terms(table, formula, full_rank=key in estimated, gaps=keep_gaps)
            for key, formula in formulas.items()
        }

    def beside_the_frame(table: Table, terms: dict[str, Terms]) -> dict[str, np.ndarray]:
        return {key: each.matrix for key, each in terms.items()} | {key: of(table) for key, of in beside.items()}

    terms = read_formulas(table)
    further = beside_the_frame(table, terms)
    types = types_read(table, further, uses(terms))
    if not types:
        raise DataError("The function reads no column of the data.")
    complete = table if keep_gaps else table.complete_in(name for name in types if name not in further)
    if len(complete) < len(table):
        terms = read_formulas(complete)
        further = beside_the_frame(complete, terms)
    arrays = OrderedDict()
    for name, kind in types.items():
        arrays[name] = further[name] if name in further else read_column(complete, name, kind)
    return UserData(complete, arrays, terms)


def refuse_collinear_terms(terms: Mapping[str, Terms]) -> None:
    """For a fit that failed: name the term at fault, if a formula that was not checked has one.

    In g-computation a formula is given again with the treatment held at one value, and so is collinear by design. A
    collinear formula that is as wide as one of full rank is taken for such a copy.
    """
    refusals = {}
    sound_widths = set()
    for key, formula in terms.items():
        try:
            if np.isfinite(formula.matrix).all():
                refuse_collinear(formula.matrix, formula.names)
            sound_widths.add(len(formula.names))
        except DataError as refusal:
            refusals[key] = refusal
    for key, error in refusals.items():
        if len(terms[key].names) not in sound_widths:
            raise error


def _on_tree(use: Use, rebuild: Callable[[Iterable], Data]) -> Use:
    """The same use, of the columns that `rebuild` makes into the pytree that the function expects."""
    return Use(lambda columns, weights: use.function(rebuild(columns.values()), weights), use.all_rows)


def read_column(table: Table, name: Label, kind: type) -> np.ndarray:
    """A column in the type that the function needs, refused unless every cell has such a value."""
    column = table.column(name)
    if column.ndim == 1 and cells.is_text(column).any() and not cells.reads_as_numbers(*table.labels(name)):
        cells.refuse_text(name, column, table.index, 'For labels, pass terms={"x": "a formula"} or give them codes.')
    values = cells.numbers(name, column, table.index)
    if kind is np.float64:
        return values
    gaps = cells.any_in_row(np.isnan(values))
    too_large = cells.any_in_row((values >= _INT64_LIMIT) | (values < -_INT64_LIMIT))
    table.check(name, gaps, "is used as an index, an id or a condition, but is empty", "Fill the cells with a code.")
    table.check(name, too_large, "is too large for a 64-bit integer", "Recode it, as with pandas.factorize.")
    fractions = cells.any_in_row(has_fraction(values))
    advice = "Round it, or write a comparison."
    table.check(name, fractions, "is used as an index or a condition, but is not a whole number", advice)
    return np.array(column, kind)


def is_flat(data: Frame) -> bool:
    """Whether `data` is a frame or a dict of columns, as opposed to some other pytree."""
    if is_frame(data):
        return True
    return isinstance(data, Mapping) and not any(isinstance(value, Mapping | tuple) for value in data.values())


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and bool(node) and np.isscalar(node[0])


def leaves_as_columns(data: Frame) -> tuple[Options, Callable[[Iterable], Data]]:
    """Any pytree as named columns, and the function that puts it back together."""
    leaves, structure = jax.tree.flatten_with_path(data, is_leaf=_is_list_of_numbers)
    columns = {f"data{jax.tree_util.keystr(path)}": as_column(leaf) for path, leaf in leaves}
    return columns, partial(jax.tree.unflatten, structure)
