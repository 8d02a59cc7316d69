"""The types in which a user's function gets its columns, which is one rule for frames and for the pure level.

A column is real numbers wherever the function accepts that, since those neither overflow nor truncate. It stays whole
only where it must index, or take `~` and `&`. The types are found by trial: tracing the function to see if it fails.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsemi.aliases import Data, Label
from jaxsemi.errors import DataError, warn
from jaxsemi.tracing.evaluate import negates_whole_numbers_in_a_loop
from jaxsemi.tracing.flow import determined_by, downstream
from jaxsemi.tracing.jaxprs import Jaxpr, kind_of, nested
from jaxsemi.tracing.logic import MOVES, find_logic
from jaxsemi.tracing.steps import Flattened, Step, Steps, flatten_program

Types = dict[Label, type]
"""By column. One that is left out is real."""

LARGEST_EXACT = 2**53
"""Past this, floats no longer tell whole numbers apart."""

_COPYING = MOVES | {"concatenate", "select_n"}
_MATCHING = {"eq", "ne", "sort"}
_IN_64_BITS: dict[str, type] = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}


class Trial(Protocol):
    """A user's function, ready to be traced on columns of any types."""

    def __call__(self, types: Types) -> Types:
        """Trace it, and give the types of the columns that it reads."""

    def bitwise_mixtures(self, types: Types) -> int:
        """How often, in that trace, `&` or `|` joins a count to a boolean column that was made whole numbers."""


class NegationInALoop(TypeError):
    """`evaluate` makes `~` logical, but not inside a loop or a branch."""


def refuse_negation_in_a_loop(trace: Jaxpr) -> None:
    if negates_whole_numbers_in_a_loop(trace):
        raise NegationInALoop("Inside a loop or a branch, ~ needs a boolean. Write jnp.logical_not.")


def attempt(trial: Trial, types: Types) -> Types | Exception:
    """The types of the columns that are read, or the error with which the function refuses these."""
    try:
        return trial(types)
    except DataError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        return error


def _accepts(trial: Trial, types: Types) -> bool:
    return not isinstance(attempt(trial, types), Exception)


def fewest_whole(trial: Trial, own: Types, is_long: Callable[[Label], bool], by_column: bool) -> Types | Exception:
    """The types for a function that does not take real numbers alone.

    Args:
        own: each column's own type, in 64 bits.
        is_long: whether floats would round a column.
        by_column: whether the function gets entire columns, from which it might select rows.
    """
    accepted = _accepted_types(trial, own, by_column)
    if isinstance(accepted, Exception):
        return accepted
    mostly_real = _real_where_possible(trial, accepted, is_long)
    return _boolean_beside_counts(trial, mostly_real, own)


def _accepted_types(trial: Trial, own: Types, by_column: bool) -> Types | Exception:
    """The columns' own types, with booleans as whole numbers if possible, since those can be added and subtracted."""
    as_they_are = attempt(trial, own)
    counted = {name: np.int64 if kind is np.bool_ else kind for name, kind in own.items()}
    # A boolean that selects rows is a mistake to report. As whole numbers it would silently pick rows 0 and 1.
    selects_rows = by_column and isinstance(as_they_are, jax.errors.NonConcreteBooleanIndexError)
    if selects_rows or counted == own:
        return as_they_are
    as_counts = attempt(trial, counted)
    if isinstance(as_counts, Exception) and not isinstance(as_they_are, Exception):
        return as_they_are
    return as_counts


def _real_where_possible(trial: Trial, accepted: Types, is_long: Callable[[Label], bool]) -> Types:
    whole = [name for name, kind in accepted.items() if kind is not np.float64]
    if len(whole) == 1:  # real numbers alone have been refused already
        return accepted
    types = dict(accepted)
    for name in whole:
        if not is_long(name) and _accepts(trial, types | {name: np.float64}):
            types[name] = np.float64
    return types


def _boolean_beside_counts(trial: Trial, types: Types, own: Types) -> Types:
    """`evaluate` makes `count & flag` logical, but only if the trace shows that the flag is a boolean."""
    counted = [name for name, kind in types.items() if kind is np.int64 and own[name] is np.bool_]
    for name in counted:
        mixtures = trial.bitwise_mixtures(types)
        if not mixtures:
            return types
        with_boolean = types | {name: np.bool_}
        if _accepts(trial, with_boolean) and trial.bitwise_mixtures(with_boolean) < mixtures:
            types = with_boolean
    if counted and trial.bitwise_mixtures(types):
        warn("Your function has & or | between a count and a boolean, which is bitwise here. Write (count != 0).")
    return types


def bitwise_mixtures(program: Steps, booleans: list[int]) -> int:
    """How many `&` and `|` would be logical only if the trace showed that these inputs are booleans."""
    return len(find_logic(program, booleans).mixed - find_logic(program).mixed)


class Typed(NamedTuple):
    """Arrays in the types that a function is to get.

    Attributes:
        has_whole_numbers: whether it computes with any, so that it must run as a `Traced` to mean what it does in a
            frame.
    """

    data: Data
    has_whole_numbers: bool


def all_real(data: Data) -> bool:
    return all(column.dtype == np.float64 for column in jax.tree.leaves(data))


def typed_as_in_a_frame(function: Callable[[Data], object], data: Data, by_column: bool) -> Typed:
    """The pure level's form of the rule. A function that fails on every choice of types gets `data` as they are."""
    trial = _ArrayTrial(function, jax.tree.map(jnp.asarray, data))
    types = attempt(trial, {})
    if isinstance(types, Exception):
        types = fewest_whole(trial, trial.own, is_long=lambda _: False, by_column=by_column)
    if isinstance(types, NegationInALoop):
        raise types
    if isinstance(types, Exception):
        return Typed(data, has_whole_numbers=False)
    ids = trial.possible_ids(types)
    if ids and _accepts(trial, types | ids):
        types |= ids
    return Typed(trial.converted(types), trial.has_whole_numbers(types))


class _ArrayTrial:
    """Traces `function(data)`, whose columns go by their positions among the leaves.

    Attributes:
        own: the type of each column that a frame could hold. Any other, such as random keys, is left as it is.
    """

    def __init__(self, function: Callable[[Data], object], data: Data) -> None:
        self._function = function
        self._columns: list[Array] = jax.tree.leaves(data)
        self._structure = jax.tree.structure(data)
        self._traces: dict[tuple, Flattened] = {}
        kinds = [getattr(column.dtype, "kind", "") for column in self._columns]
        self.own: Types = {k: _IN_64_BITS[kind] for k, kind in enumerate(kinds) if kind in _IN_64_BITS}

    def __call__(self, types: Types) -> Types:
        program = self._trace(types).program
        read = set(program.outputs).union(*(step.inputs for step in program.steps))
        return {k: types.get(k, np.float64) for k in self.own if k in read}

    def bitwise_mixtures(self, types: Types) -> int:
        booleans = [k for k, kind in types.items() if kind is np.int64 and self.own[k] is np.bool_]
        return bitwise_mixtures(self._trace(types).program, booleans)

    def possible_ids(self, types: Types) -> Types:
        """A traced column's values are unknown, so any that may hold ids too long for a float stays whole."""
        long = [k for k in self.own if self._columns[k].dtype in (np.int64, np.uint64)]
        return {k: np.int64 for k in long if _is_used_as_ids(self._trace(types), k)}

    def has_whole_numbers(self, types: Types) -> bool:
        """Whether a step reads whole numbers that come from the columns."""
        steps = self._trace(types).program.steps
        from_columns = downstream(steps, self.own)
        reads = (read for step in steps for read in zip(step.inputs, step.equation.invars, strict=True))
        return any(number in from_columns and kind_of(atom) == "i" for number, atom in reads)

    def converted(self, types: Types) -> Data:
        columns = [column.astype(dtype) for column, dtype in zip(self._columns, self._dtypes(types), strict=True)]
        return jax.tree.unflatten(self._structure, columns)

    def _dtypes(self, types: Types) -> tuple:
        as_given = dict(enumerate(column.dtype for column in self._columns))
        chosen = {k: types.get(k, np.float64) for k in self.own}
        return tuple((as_given | chosen).values())

    def _trace(self, types: Types) -> Flattened:
        def of_columns(*columns: Array) -> object:
            return self._function(jax.tree.unflatten(self._structure, columns))

        dtypes = self._dtypes(types)
        if dtypes not in self._traces:
            shapes = map(jax.ShapeDtypeStruct, map(jnp.shape, self._columns), dtypes)
            try:
                trace = jax.make_jaxpr(of_columns)(*shapes)
            except Exception as error:  # a function may refuse a type in any way, as by an assertion
                raise TypeError from error
            if types:
                refuse_negation_in_a_loop(trace)
            self._traces[dtypes] = flatten_program(trace)
        return self._traces[dtypes]


def _is_used_as_ids(flat: Flattened, column: int) -> bool:
    """Whether a column is sorted or tested for equality as it stands, other than against a number that floats hold."""
    program = flat.program
    written = dict(zip(program.numbers, flat.numbers, strict=True)) | program.fixed
    exact = [number for number, value in written.items() if np.ndim(value) == 0 and abs(value) < LARGEST_EXACT]
    copying = [step for step in program.steps if step.name in _COPYING]
    copies = downstream(copying, [column])
    short = determined_by(copying, exact)

    def matches_ids(step: Step) -> bool:
        if step.name in _COPYING or copies.isdisjoint(step.inputs) or not short.isdisjoint(step.inputs):
            return False
        return any(equation.primitive.name in _MATCHING for equation in nested(step.equation))

    return any(map(matches_ids, program.steps))
