"""Say where a user's equation is NaN or infinite at the start: which equations, which rows, and which line."""

import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data, Function, Params, Tree
from jaxsemi.engine.equation import Equation, RowSum, Stack
from jaxsemi.engine.estimator import Estimator
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.roots_within import with_equations
from jaxsemi.engine.sampling import Sampling
from jaxsemi.errors import DataError, listing
from jaxsemi.fitting.solving import run_on_rows
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.table import Table
from jaxsemi.tracing import INDEX_ADVICE, Traced, unguarded
from jaxsemi.tracing.origin import Origin, origin_of_not_finite
from jaxsemi.tracing.settings import own_arithmetic

_MASK_ADVICE = "Mask empty cells first, as in jnp.where(jnp.isnan(y), 0, y): 0 times NaN is still NaN."
_MOST_ROWS_TO_BLAME = 2
"""A row, or a pair. A value that depends about equally on more is a summary, and singles out none."""


def _call(function: Function, *arguments: Tree) -> Tree:
    return function(*arguments)


def _finite_rows(term: Function, theta: Params, data: Data) -> Bool[Array, " n"]:
    return jax.vmap(lambda row: jnp.isfinite(term(theta, row)).all())(data)


def _slopes(function: Function) -> Function:
    return lambda theta, *data: flatten(jax.jacfwd(function)(theta, *data))


def _parts(equation: Equation) -> list[Equation]:
    if isinstance(equation, Stack):
        return [part for each in equation.equations for part in _parts(each)]
    return [equation]


def _origin(function: Traced, rows: int, *arguments: Tree) -> Origin | None:
    """The first operation that is not finite, found by running the function again and keeping every value."""
    values = run_on_rows(Traced.every_value, rows, "small fit", function, *arguments)
    steps = function.program.steps
    if steps is None:
        return None
    return origin_of_not_finite(steps, values, inputs=len(jax.tree.leaves(arguments)))


class _Fault(NamedTuple):
    """Where one part of an equation is not finite.

    Attributes:
        rows: a phrase that lists all the rows at fault, if the part is a plain sum.
        first: a phrase for the row that `origin` is about.
    """

    rows: str
    first: str
    origin: Origin | None

    def sentence(self, subject: str = "") -> str:
        if self.origin is None:
            return ""
        value = "NaN" if np.isnan(self.origin.value) else self.origin.value
        outcome = "reads an empty cell" if self.origin.from_input else f"gives {value}"
        return f" {self.first}, {subject}{self.origin.place} {outcome}."


def _in_a_row(term: Function, theta: Params, data: Data, labels: pd.Index) -> _Fault | None:
    """The fault in a function of one row, if it has one."""
    with own_arithmetic():
        traced = Traced.of(term, theta, jax.tree.map(lambda column: column[0], data), data_from=1)
    bad = ~run_on_rows(_finite_rows, len(labels), "small fit", traced, theta, data)
    if not bad.any():
        return None
    first = int(bad.argmax())
    rows = ", for every row" if bad.all() else f", for rows {listing(labels[bad], 5)}"
    origin = _origin(traced, 1, theta, jax.tree.map(lambda column: column[first], data))
    return _Fault(rows, f"In row {listing(labels[[first]])}", origin)


def _dependence(
    function: Traced, number: int, entry: Array, first: Tree, data: Data, *rest: Tree
) -> Float[Array, " n"]:
    """How strongly one entry of a value within the function depends on each row of the data."""

    def of_data(data: Data) -> Array:
        return jnp.sum(jnp.where(entry, function.every_value(first, data, *rest)[number], 0))

    slopes = jax.tree.leaves(jax.grad(of_data, allow_int=True)(data))
    sizes = [jnp.abs(each).reshape(len(each), -1).sum(axis=1) for each in slopes if each.dtype.kind == "f"]
    return jnp.nan_to_num(jnp.stack(sizes)).sum(axis=0)


def _rows_behind(origin: Origin, function: Traced, rows: int, *arguments: Tree) -> list[int]:
    """The function may have sorted or paired its rows, so they are found by the derivative and not by position."""
    found = set()
    for number, entry in origin.causes.items():
        with contextlib.suppress(ValueError):  # a loop has no reverse derivative, and whole numbers have none
            sizes = run_on_rows(_dependence, rows, "small fit", function, number, entry, *arguments)
            leading = np.flatnonzero(sizes > sizes.max() / 2)
            if len(leading) <= _MOST_ROWS_TO_BLAME:
                found.update(leading.tolist())
    return sorted(found)


def _in_columns(function: Function, labels: pd.Index, *arguments: Tree) -> _Fault | None:
    """The fault in a function of whole columns, if it has one. The second of the `arguments` is the data."""
    with own_arithmetic():
        traced = Traced.of(function, *arguments, data_from=1)
    origin = _origin(traced, len(labels), *arguments)
    if origin is None:
        return None
    rows = labels[_rows_behind(origin, traced, len(labels), *arguments)]
    if not len(rows):
        return _Fault("", "In no row that can be singled out", origin)
    noun = "row" if len(rows) == 1 else "rows"
    return _Fault("", f"In {noun} {listing(rows)}", origin)


def _first_fault(equation: Equation, theta: Params, data: Data, table: Table, in_slopes: bool) -> _Fault:
    for part in _parts(equation):
        function: Function = part.term if isinstance(part, RowSum) else part
        if in_slopes:
            function = _slopes(function)
        if isinstance(part, RowSum):
            fault = _in_a_row(function, theta, data, table.index)
        else:
            fault = _in_columns(function, table.index, theta, data, table.sample.case_weights)
        if fault is not None:
            return fault
    return _Fault("", "", None)


def explain_not_finite(given: Equation, traced: Equation, init: Params, data: Data, table: Table) -> str:
    """The advice for a fit whose status is `NOT_FINITE`. An index past the end raises a `DataError` instead."""

    def is_finite(equation: Equation) -> Bool[np.ndarray, " q"]:
        return np.isfinite(run_on_rows(_call, len(table), "small fit", equation, init, data, table.sample.case_weights))

    positions = np.flatnonzero(~is_finite(traced))
    fault = _first_fault(given, init, data, table, in_slopes=not len(positions))
    if not len(positions):
        advice = "They are finite at init, so look for a derivative that is not, such as a root or norm at 0."
        return advice + fault.sentence("the derivative of ")
    if is_finite(unguarded(traced)).all():
        raise DataError(f"The equation uses an index past the end of an array{fault.rows}. {INDEX_ADVICE}")
    has_gaps = any(np.isnan(column.sum()) for column in jax.tree.leaves(data))
    advice = _MASK_ADVICE if has_gaps else "Mend that row or that line, or try other starting values."
    where = f"At init that holds for equation(s) {listing(positions)}, counting from 0{fault.rows}."
    return f"{where}{fault.sentence()} {advice}"


def locate_in_estimator(estimator: Estimator, data: Data, sampling: Sampling, sample: Sample) -> str:
    """A sentence on where a user's estimate, or the equations of one of its roots, is first not finite; or ""."""

    def estimate(weights: Array, data: Data) -> Array:
        return flatten(estimator.bound(sampling).estimate(data, weights).params)

    fault = _in_columns(with_equations(estimate), sample.index[sample.used], sampling.case_weights, data)
    return "" if fault is None else fault.sentence().strip()
