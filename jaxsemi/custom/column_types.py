"""Which columns a user's function reads, and the type in which it gets each."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsemi.aliases import Label
from jaxsemi.frames.source import Column
from jaxsemi.frames.table import Table
from jaxsemi.tracing import advising
from jaxsemi.tracing.columns import (
    LARGEST_EXACT,
    Types,
    attempt,
    counts_met,
    fewest_whole,
    refuse_negation_in_a_loop,
)
from jaxsemi.tracing.digest import nested
from jaxsemi.tracing.steps import flatten_program


class Use(NamedTuple):
    """A function of one row, or of `whole` columns; and of the weights."""

    function: Callable[[Any, Any], Any]
    whole: bool


@jax.tree_util.register_pytree_node_class
class _Recorder(dict):
    """A dict of stand-ins for a frame's columns, which notes those that are read."""

    def __init__(self, names: list[Label], stand_in: Callable[[Any], Any], read: set[Any]) -> None:
        super().__init__(dict.fromkeys(names))
        self.stand_in, self.read = stand_in, read

    def __getitem__(self, name: Label) -> Any:
        self.read.add(name)
        return self.stand_in(name)

    def __getattr__(self, name: str) -> Any:
        advice = f" Read the column with brackets: write [{name!r}]." if name in self else ""
        raise AttributeError(f"The data are a dict, with no attribute {name!r}.{advice}")

    def __iter__(self) -> Any:  # so that dict(row) and {**row} come through __getitem__
        return iter(self.keys())

    def get(self, name: Label, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def tree_flatten(self) -> tuple[list[Any], "_Origin"]:
        return [self.stand_in(name) for name in self], _Origin(self)

    @classmethod
    def tree_unflatten(cls, origin: "_Origin", leaves: list[Any]) -> "_Recorder":
        source = origin.recorder
        given = dict(zip(source, leaves, strict=True))
        return cls(list(given), lambda name: given[name] if name in given else source.stand_in(name), source.read)


class _Origin:
    """Equal within one trace only, so that `jit` does not answer from an earlier one."""

    def __init__(self, recorder: _Recorder) -> None:
        self.recorder = recorder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin) and other.recorder.read is self.recorder.read

    def __hash__(self) -> int:
        return id(self.recorder.read)


def _own_type(column: Column) -> type:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.categories
    kind = pd.api.types.infer_dtype(column) if column.dtype == object and column.ndim == 1 else column.dtype.kind
    return np.bool_ if kind in ("b", "boolean") else np.int64 if kind in ("i", "u", "integer") else np.float64


def has_fraction(values: np.ndarray) -> np.ndarray:
    return np.floor(values) < values


def _too_long(column: Column) -> bool:
    """Whether it holds whole numbers, such as ids, that floats would round."""
    if column.dtype.kind == "f" or _own_type(column) is not np.int64:
        return False
    values = np.asarray(column if column.ndim > 1 else column.dropna())
    return bool(values.size) and max(int(values.max()), -int(values.min())) > LARGEST_EXACT


@dataclasses.dataclass(frozen=True)
class _Trial:
    table: Table
    matrices: dict[str, np.ndarray]
    uses: list[Use]
    operations: set[str] = dataclasses.field(default_factory=set)
    """The names of those that were seen with any whole column, which spares most functions a further trace."""

    @property
    def names(self) -> list[Any]:
        return list(dict.fromkeys([*self.table.source.names, *self.matrices]))

    def column(self, name: Label) -> Column:
        return self.matrices[name] if name in self.matrices else self.table.source.column(name)

    def zeros(self, rows: tuple, types: Types, name: Label) -> Any:
        return jnp.zeros(rows + self.column(name).shape[1:], types.get(name, np.float64))

    def __call__(self, types: Types) -> Types:
        """The columns that are read, if they have these types or else are real."""
        read, weights = set[Any](), jax.ShapeDtypeStruct((len(self.table),), float)
        for function, whole in self.uses:
            stand_in = partial(self.zeros, (len(self.table),) * whole, types)
            program = jax.make_jaxpr(partial(function, _Recorder(self.names, stand_in, read)))(weights)
            if types:
                refuse_negation_in_a_loop(program)
                self.operations.update(each.primitive.name for equation in program.eqns for each in nested(equation))
        return {name: types.get(name, np.float64) for name in self.names if name in read}

    def counts_met(self, types: Types) -> int:
        if self.operations.isdisjoint(("and", "or")):
            return 0
        return sum(self._counts_met_by(use, types) for use in self.uses)

    def _counts_met_by(self, use: Use, types: Types) -> int:
        """Here the whole columns are arguments, so that they can be followed through the trace."""
        rows = (len(self.table),) * use.whole
        whole = [name for name, kind in types.items() if kind is not np.float64]

        def call(columns: list[Any], weights: Any) -> Any:
            given = dict(zip(whole, columns, strict=True))

            def stand_in(name: Label) -> Any:
                return given[name] if name in given else self.zeros(rows, types, name)

            return use.function(_Recorder(self.names, stand_in, set()), weights)

        shapes = [jax.ShapeDtypeStruct(rows + self.column(name).shape[1:], types[name]) for name in whole]
        program = jax.make_jaxpr(call)(shapes, jax.ShapeDtypeStruct((len(self.table),), float))
        booleans = [k for k, name in enumerate(whole) if _own_type(self.column(name)) is np.bool_]
        return counts_met(flatten_program(program)[0], booleans)


def types_read(table: Table, matrices: dict[str, np.ndarray], uses: list[Use]) -> Types:
    """The type of each column that is read. `matrices` are further columns."""
    trial = _Trial(table, matrices, uses)
    if not isinstance(as_reals := attempt(trial, {}), Exception):
        exact: Types = {name: np.int64 for name in as_reals if _too_long(trial.column(name))}
        return trial(exact) if exact else as_reals
    own = {name: _own_type(trial.column(name)) for name in trial.names if table.source.names.count(name) == 1}
    by_column = any(use.whole for use in uses)

    def fewest(own: Types) -> Types | Exception:
        return fewest_whole(trial, own, lambda name: _too_long(trial.column(name)), by_column)

    if not isinstance(types := fewest(own), Exception):
        return types
    # pandas makes floats of integers with a gap, so floats are tried as whole numbers: first those that are, and then
    # all, so that reading the column names the one that is not. But ^ on floats is meant as a power.
    floats = [name for name in own if name not in matrices and trial.column(name).dtype.kind == "f"]
    whole = [name for name in floats if not has_fraction(np.asarray(trial.column(name))).any()]
    for names in () if "xor" in str(types) else (whole, floats):
        if names and not isinstance(recast := fewest(own | dict.fromkeys(names, np.int64)), Exception):
            return recast
    with advising():
        raise types
