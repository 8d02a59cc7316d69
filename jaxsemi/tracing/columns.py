"""The types in which a user's function gets its columns, which is one rule for frames and for the pure level.

A column is real numbers wherever the function accepts that, since those neither overflow nor truncate. It stays whole
only where it must index, or take `~` and `&`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsemi.aliases import Data, Jaxpr
from jaxsemi.errors import DataError, warn
from jaxsemi.tracing.digest import nested
from jaxsemi.tracing.evaluate import negates_whole_numbers_in_a_loop
from jaxsemi.tracing.logic import find_logic
from jaxsemi.tracing.steps import Steps, flatten_program

Types = dict[Any, type]
"""By column. One that is left out is real."""

_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "gather", "dynamic_slice", "concatenate"}
_MOVES |= {"select_n", "convert_element_type", "copy", "rev"}
_MATCHES = {"eq", "ne", "sort"}
LARGEST_EXACT = 2**53
"""Past this, floats no longer tell whole numbers apart."""


class Trial(Protocol):
    def __call__(self, types: Types) -> Types:
        """Call a function on columns of some types, and give the types of those that it reads."""

    def counts_met(self, types: Types) -> int:
        """How often, in that call, a count meets by `&` or `|` a boolean column that was made whole numbers."""


class NegationInALoop(TypeError):
    """`evaluate` makes `~` logical, but does not enter loops."""


def refuse_negation_in_a_loop(program: Jaxpr) -> None:
    if negates_whole_numbers_in_a_loop(program):
        raise NegationInALoop("Inside a loop or a branch, ~ needs a boolean. Write jnp.logical_not.")


def attempt(trial: Trial, types: Types) -> Types | Exception:
    try:
        return trial(types)
    except DataError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        return error


def fewest_whole(trial: Trial, own: Types, is_long: Callable[[Any], bool], by_column: bool) -> Types | Exception:
    """The types for a function that does not take real numbers alone.

    Args:
        own: each column's own type, in 64 bits.
        is_long: whether floats would round a column.
        by_column: whether the function gets whole columns, from which it might select rows.
    """
    # As whole numbers, booleans can also be added and subtracted. But they must not select rows by 0 and 1.
    as_they_are = attempt(trial, own)
    selects = by_column and isinstance(as_they_are, jax.errors.NonConcreteBooleanIndexError)
    counted = {name: np.int64 if kind is np.bool_ else kind for name, kind in own.items()}
    types = as_they_are if selects or counted == own else attempt(trial, counted)
    types = as_they_are if isinstance(types, Exception) and not isinstance(as_they_are, Exception) else types
    if isinstance(types, Exception):
        return types
    whole = [name for name, kind in types.items() if kind is not np.float64]
    for name in whole if len(whole) > 1 else ():
        if not (is_long(name) or isinstance(attempt(trial, types | {name: np.float64}), Exception)):
            types[name] = np.float64
    return _with_booleans_for_counts(trial, types, own)


def _with_booleans_for_counts(trial: Trial, types: Types, own: Types) -> Types:
    """`evaluate` makes `count & flag` logical, but only if the trace shows that the flag is a boolean."""
    counted = [name for name, kind in types.items() if kind is np.int64 and own[name] is np.bool_]
    for name in counted:
        if not (met := trial.counts_met(types)):
            return types
        other = types | {name: np.bool_}
        if not isinstance(attempt(trial, other), Exception) and trial.counts_met(other) < met:
            types = other
    if counted and trial.counts_met(types):
        warn("Your function has & or | between a count and a boolean, which is bitwise here. Write (count != 0).")
    return types


def counts_met(program: Steps, booleans: list[int]) -> int:
    """How many `&` and `|` are logical only if it is known that these values are booleans."""
    return len(find_logic(program, booleans).mixed - find_logic(program).mixed)


def _own_type(column: Any) -> type | None:
    """None for an array that has no place in a frame, such as random keys."""
    kind = getattr(column.dtype, "kind", "")
    return {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}.get(kind)


def _is_matched(program: Steps, numbers: dict[int, float], column: int) -> bool:
    """Whether a column is sorted or tested for equality as it stands, as ids are, other than with a short number."""
    copies = {column}
    short = {number for number, value in numbers.items() if abs(value) < LARGEST_EXACT}
    for step in program.steps:
        if step.name in _MOVES and short.issuperset(step.inputs):
            short.update(step.outputs)
        if copies.isdisjoint(step.inputs):
            continue
        if step.name in _MOVES:
            copies.update(step.outputs)
        elif short.isdisjoint(step.inputs) and any(each.primitive.name in _MATCHES for each in nested(step.equation)):
            return True
    return False


class Typed(NamedTuple):
    """Arrays in the types that a function is to get.

    Attributes:
        has_whole_numbers: whether it computes with any, so that it must run as a `Traced` to mean what it does in a
            frame.
    """

    data: Data
    has_whole_numbers: bool


class _ArrayTrial:
    """Traces `function(data)`, whose columns go by their positions among the leaves."""

    def __init__(self, function: Callable[[Data], Any], data: Data) -> None:
        self.function = function
        self.columns = jax.tree.leaves(data)
        self.structure: Any = jax.tree.structure(data)
        self.own = {k: kind for k, column in enumerate(self.columns) if (kind := _own_type(column)) is not None}
        self.traces: dict[tuple, tuple[Steps, dict[int, float]]] = {}

    def dtypes(self, types: Types) -> tuple:
        return tuple(
            types.get(k, np.float64) if k in self.own else column.dtype for k, column in enumerate(self.columns)
        )

    def trace(self, types: Types) -> tuple[Steps, dict[int, float]]:
        """Its steps, and the plain numbers in them."""
        if (dtypes := self.dtypes(types)) not in self.traces:
            shapes = map(jax.ShapeDtypeStruct, map(jnp.shape, self.columns), dtypes)
            try:
                traced = jax.make_jaxpr(lambda *columns: self.function(self.structure.unflatten(columns)))(*shapes)
            except Exception as error:  # a function may refuse a type in any way, as by an assertion
                raise TypeError from error
            if types:
                refuse_negation_in_a_loop(traced)
            program, numbers, _ = flatten_program(traced)
            plain = {number: value for number, value in program.fixed.items() if np.ndim(value) == 0}
            self.traces[dtypes] = program, plain | dict(zip(program.numbers, numbers, strict=True))
        return self.traces[dtypes]

    def __call__(self, types: Types) -> Types:
        program = self.trace(types)[0]
        read = {number for step in program.steps for number in step.inputs}.union(program.outputs)
        return {k: types.get(k, np.float64) for k in self.own if k in read}

    def counts_met(self, types: Types) -> int:
        booleans = [k for k, kind in types.items() if kind is np.int64 and self.own[k] is np.bool_]
        return counts_met(self.trace(types)[0], booleans)

    def ids(self, types: Types) -> Types:
        """A traced column's values are unknown, so any that may hold ids too long for a float stays whole."""
        long = [k for k, kind in self.own.items() if kind is np.int64 and self.columns[k].dtype.itemsize == 8]
        return {k: np.int64 for k in long if _is_matched(*self.trace(types), k)}

    def has_whole_numbers(self, types: Types) -> bool:
        program = self.trace(types)[0]
        reached = set(self.own)
        for step in program.steps:
            if reached.intersection(step.inputs):
                reached.update(step.outputs)
                atoms = zip(step.inputs, step.equation.invars, strict=True)
                if any(number in reached and getattr(atom.aval.dtype, "kind", "") == "i" for number, atom in atoms):  # type: ignore[attr-defined]
                    return True
        return False


def all_real(data: Data) -> bool:
    return all(column.dtype == np.float64 for column in jax.tree.leaves(data))


def typed_as_in_a_frame(function: Callable[[Data], Any], data: Data, by_column: bool) -> Typed:
    """The pure level's form of the rule. A function that fails on every choice of types gets `data` as they are."""
    trial = _ArrayTrial(function, jax.tree.map(jnp.asarray, data))
    types = attempt(trial, {})
    if isinstance(types, Exception):
        types = fewest_whole(trial, trial.own, lambda _: False, by_column)
    if isinstance(types, NegationInALoop):
        raise types
    if isinstance(types, Exception):
        return Typed(data, False)
    if (ids := trial.ids(types)) and not isinstance(attempt(trial, types | ids), Exception):
        types |= ids
    columns = [column.astype(dtype) for column, dtype in zip(trial.columns, trial.dtypes(types), strict=True)]
    return Typed(trial.structure.unflatten(columns), trial.has_whole_numbers(types))
