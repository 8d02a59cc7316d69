"""Which columns a user's function reads, and the type in which it gets each.

The function is traced on stand-ins that record what it reads. Floats are tried first. If that fails, as when a column
is used as an index, as few columns as possible keep their own type. `tracing/columns.py` has that rule.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxsemi.aliases import Data, Label
from jaxsemi.frames.source import Column
from jaxsemi.frames.table import Table
from jaxsemi.tracing import advising
from jaxsemi.tracing.columns import (
    LARGEST_EXACT,
    Types,
    attempt,
    bitwise_mixtures,
    fewest_whole,
    refuse_negation_in_a_loop,
)
from jaxsemi.tracing.jaxprs import primitives_in
from jaxsemi.tracing.steps import flatten_program


class Use(NamedTuple):
    """A call `function(data, weights)`. Its data are entire columns if `all_rows`, and otherwise one row."""

    function: Callable[[Data, Array], object]
    all_rows: bool


@jax.tree_util.register_pytree_node_class
class _Recorder(dict):
    """A dict of stand-ins for a frame's columns, which notes those that are read."""

    def __init__(self, names: list[Label], stand_in: Callable[[Label], Array], read: set[Label]) -> None:
        super().__init__(dict.fromkeys(names))
        self.stand_in = stand_in
        self.read = read

    def __getitem__(self, name: Label) -> Array:
        self.read.add(name)
        return self.stand_in(name)

    def __getattr__(self, name: str) -> NoReturn:
        advice = f" Read the column with brackets: write [{name!r}]." if name in self else ""
        raise AttributeError(f"The data are a dict, with no attribute {name!r}.{advice}")

    def __iter__(self) -> Iterator[Label]:  # so that dict(row) and {**row} come through __getitem__
        return iter(self.keys())

    def get(self, name: Label, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def tree_flatten(self) -> tuple[list[Array], "_Origin"]:
        return [self.stand_in(name) for name in self], _Origin(self)

    @classmethod
    def tree_unflatten(cls, origin: "_Origin", leaves: list[Array]) -> "_Recorder":
        source = origin.recorder
        given = dict(zip(source, leaves, strict=True))
        return cls(list(given), lambda name: given[name] if name in given else source.stand_in(name), source.read)


class _Origin:
    """The static part of a flattened `_Recorder`.

    It is equal within one trace only, so that `jit` does not answer from an earlier one.
    """

    def __init__(self, recorder: _Recorder) -> None:
        self.recorder = recorder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin) and other.recorder.read is self.recorder.read

    def __hash__(self) -> int:
        return id(self.recorder.read)


def _own_type(column: Column) -> type:
    """The column's type as bool, int64 or float64. A categorical column has the type of its levels."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    holds_objects = values.dtype == object and values.ndim == 1
    kind = pd.api.types.infer_dtype(values) if holds_objects else values.dtype.kind
    if kind in ("b", "boolean"):
        return np.bool_
    return np.int64 if kind in ("i", "u", "integer") else np.float64


def has_fraction(values: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return np.floor(values) < values


@dataclasses.dataclass(frozen=True)
class _Trial:
    """Traces the `uses` on stand-ins for a table's columns, and for further `matrices`."""

    table: Table
    matrices: dict[str, np.ndarray]
    uses: list[Use]
    primitives: set[str] = dataclasses.field(default_factory=set)
    """The primitives seen in any trace for which `types` were given. `bitwise_mixtures` looks here for `&` and `|`."""

    @property
    def names(self) -> list[Label]:
        return list(dict.fromkeys([*self.table.source.names, *self.matrices]))

    def column(self, name: Label) -> Column:
        return self.matrices[name] if name in self.matrices else self.table.source.column(name)

    def is_long(self, name: Label) -> bool:
        """Whether a column holds whole numbers, such as ids, that floats would round."""
        column = self.column(name)
        if column.dtype.kind == "f" or _own_type(column) is not np.int64:
            return False
        values = np.asarray(column if column.ndim > 1 else column.dropna())
        return bool(values.size) and max(int(values.max()), -int(values.min())) > LARGEST_EXACT

    def __call__(self, types: Types) -> Types:
        """The columns that are read, if they have these types or else are real."""
        read: set[Label] = set()
        for use in self.uses:
            data = _Recorder(self.names, partial(self._zeros, use, types), read)
            trace = jax.make_jaxpr(partial(use.function, data))(self._weights)
            if types:
                refuse_negation_in_a_loop(trace)
                self.primitives.update(primitives_in(trace))
        return {name: types.get(name, np.float64) for name in self.names if name in read}

    def bitwise_mixtures(self, types: Types) -> int:
        if self.primitives.isdisjoint(("and", "or")):  # which spares most functions a further trace
            return 0
        return sum(self._bitwise_mixtures_in(use, types) for use in self.uses)

    @property
    def _weights(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.table),), float)

    def _shape(self, use: Use, name: Label) -> tuple[int, ...]:
        rows = (len(self.table),) if use.all_rows else ()
        return rows + self.column(name).shape[1:]

    def _zeros(self, use: Use, types: Types, name: Label) -> Array:
        return jnp.zeros(self._shape(use, name), types.get(name, np.float64))

    def _bitwise_mixtures_in(self, use: Use, types: Types) -> int:
        """Here the columns that are not real are arguments, so that they can be followed through the trace."""
        followed = [name for name, kind in types.items() if kind is not np.float64]

        def call(columns: list[Array], weights: Array) -> object:
            given = dict(zip(followed, columns, strict=True))

            def stand_in(name: Label) -> Array:
                return given[name] if name in given else self._zeros(use, types, name)

            return use.function(_Recorder(self.names, stand_in, set()), weights)

        shapes = [jax.ShapeDtypeStruct(self._shape(use, name), types[name]) for name in followed]
        trace = jax.make_jaxpr(call)(shapes, self._weights)
        booleans = [k for k, name in enumerate(followed) if _own_type(self.column(name)) is np.bool_]
        return bitwise_mixtures(flatten_program(trace).program, booleans)


def types_read(table: Table, matrices: dict[str, np.ndarray], uses: list[Use]) -> Types:
    """The type of each column that is read. `matrices` are further columns."""
    trial = _Trial(table, matrices, uses)
    as_reals = attempt(trial, {})
    if not isinstance(as_reals, Exception):
        ids: Types = {name: np.int64 for name in as_reals if trial.is_long(name)}
        return trial(ids) if ids else as_reals

    own = {name: _own_type(trial.column(name)) for name in trial.names if table.source.names.count(name) == 1}
    with_own_types = _fewest_whole(trial, own)
    if not isinstance(with_own_types, Exception):
        return with_own_types

    meant_a_power = "xor" in str(with_own_types)  # ^ on floats, which whole numbers would only hide
    with_floats_as_whole = None if meant_a_power else _with_floats_as_whole(trial, own)
    if with_floats_as_whole is not None:
        return with_floats_as_whole
    with advising():
        raise with_own_types


def _fewest_whole(trial: _Trial, own: Types) -> Types | Exception:
    return fewest_whole(trial, own, trial.is_long, by_column=any(use.all_rows for use in trial.uses))


def _with_floats_as_whole(trial: _Trial, own: Types) -> Types | None:
    """pandas stores integers as floats if a cell is empty, so float columns are tried as whole numbers too.

    Those without fractions are tried first. Then all are, so that the error on reading names the column at fault.
    """
    floats = [name for name in own if name not in trial.matrices and trial.column(name).dtype.kind == "f"]
    without_fractions = [name for name in floats if not has_fraction(np.asarray(trial.column(name))).any()]
    for names in filter(None, [without_fractions, floats]):
        types = _fewest_whole(trial, own | dict.fromkeys(names, np.int64))
        if not isinstance(types, Exception):
            return types
    return None
