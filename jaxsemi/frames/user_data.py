"""The data of a user's own equation: only the columns that it reads are checked and passed."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsemi.frames import cells
from jaxsemi.frames.source import Source, as_column, is_frame
from jaxsemi.frames.table import Table


class _Recorder(dict):
    """A dict of a frame's columns that notes which are read."""

    def __init__(self, source: Source, whole_columns: bool, read: dict[Any, None]) -> None:
        super().__init__(dict.fromkeys(source.names))
        self.source, self.whole_columns, self.read = source, whole_columns, read

    def __getitem__(self, name: Any) -> Any:
        column = self.source.column(name)
        self.read[name] = None
        shape = column.shape if self.whole_columns else column.shape[1:]
        return jax.numpy.zeros(shape, _dtype(column))

    def get(self, name: Any, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]


def _dtype(column: Any) -> type:
    # Integers stay integers, so that they can index.
    return np.int64 if column.dtype.kind in "iu" else np.float64


def columns_read(data: Any, uses: list[tuple[Callable[[Any], Any], bool]]) -> list[Any]:
    """The columns that some functions read. Each takes one row, or whole columns if its flag is set."""
    source, read = Source(data), dict[Any, None]()
    for function, whole_columns in uses:
        jax.eval_shape(lambda: function(_Recorder(source, whole_columns, read)))  # noqa: B023
    return [name for name in source.names if name in read]


def is_flat(data: Any) -> bool:
    """Whether `data` is a frame or a dict of columns, as opposed to some other pytree."""
    return is_frame(data) or (
        isinstance(data, Mapping) and not any(isinstance(value, Mapping | tuple) for value in data.values())
    )


def leaves_as_columns(data: Any) -> tuple[dict[str, Any], Callable[[list], Any]]:
    """Any pytree as named columns, and the function that puts it back together."""
    leaves, structure = jax.tree.flatten_with_path(
        data, is_leaf=lambda node: isinstance(node, list) and bool(node) and np.isscalar(node[0])
    )
    return {f"data{jax.tree_util.keystr(path)}": as_column(leaf) for path, leaf in leaves}, partial(
        jax.tree.unflatten, structure
    )


def read_columns(table: Table, names: list[Any]) -> list[np.ndarray]:
    """Checked numbers, with integer columns kept as integers."""
    columns = [(name, table.column(name)) for name in names]
    return [cells.numbers(name, column, table.index).astype(_dtype(column), copy=False) for name, column in columns]
