"""Say where a user's equation is NaN or infinite at the start: which equations, which rows, and which line."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from jaxsemi.aliases import Data, Function, Params
from jaxsemi.eager.running import run_on_rows
from jaxsemi.engine.equation import Equation, RowSum, Stack
from jaxsemi.engine.layout import flatten
from jaxsemi.engine.tracing import INDEX_ADVICE, Traced, unguarded
from jaxsemi.engine.tracing.origin import Origin, origin_of_not_finite
from jaxsemi.errors import DataError, listing
from jaxsemi.frames.table import Table

_MASK_ADVICE = "Mask empty cells first, as in jnp.where(jnp.isnan(y), 0, y): 0 times NaN is still NaN."


def _call(function: Function, *arguments: Any) -> Any:
    return function(*arguments)


def _finite_rows(term: Function, theta: Params, data: Data) -> Bool[Array, " n"]:
    return jax.vmap(lambda row: jnp.isfinite(term(theta, row)).all())(data)


def _slopes(function: Function) -> Function:
    return lambda theta, *data: flatten(jax.jacfwd(function)(theta, *data))


def _parts(equation: Equation) -> list[Equation]:
    if isinstance(equation, Stack):
        return [part for each in equation.equations for part in _parts(each)]
    return [equation]


def _origin(function: Traced, rows: int, *arguments: Any) -> Origin | None:
    """Run it again, keeping every value."""
    values = run_on_rows(Traced.every_value, rows, "small fit", function, *arguments)
    steps: Any = function.program.steps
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
    with jax.enable_x64(True):
        traced = Traced.of(term, theta, jax.tree.map(lambda column: column[0], data), data_from=1)
    bad = ~run_on_rows(_finite_rows, len(labels), "small fit", traced, theta, data)
    if not bad.any():
        return None
    first = int(bad.argmax())
    rows = ", for every row" if bad.all() else f", for rows {listing(labels[bad], 5)}"
    origin = _origin(traced, 1, theta, jax.tree.map(lambda column: column[first], data))
    return _Fault(rows, f"In row {listing(labels[[first]])}", origin)


def _in_columns(function: Function, theta: Params, data: Data, table: Table) -> _Fault | None:
    """An axis as long as the data is taken to count the rows."""
    weights = table.sample.case_weights
    with jax.enable_x64(True):
        traced = Traced.of(function, theta, data, weights, data_from=1)
    origin = _origin(traced, len(table), theta, data, weights)
    if origin is None:
        return None
    for entries in origin.trail:
        if len(table) in entries.shape:
            first = np.nonzero(entries)[entries.shape.index(len(table))].min()
            return _Fault("", f"At the position of row {listing(table.index[[first]])}", origin)
    return _Fault("", "In no particular row", origin)


def _first_fault(equation: Equation, theta: Params, data: Data, table: Table, in_slopes: bool) -> _Fault:
    for part in _parts(equation):
        function: Function = part.term if isinstance(part, RowSum) else part
        function = _slopes(function) if in_slopes else function
        if isinstance(part, RowSum):
            fault = _in_a_row(function, theta, data, table.index)
        else:
            fault = _in_columns(function, theta, data, table)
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
    advice = _MASK_ADVICE if has_gaps else "Try other starting values."
    where = f"At init that holds for equation(s) {listing(positions)}, counting from 0{fault.rows}."
    return f"{where}{fault.sentence()} {advice}"
