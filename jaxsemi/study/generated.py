"""A replicate's data in its two forms: arrays for compiled estimators, and a frame for people and plain Python."""

from collections import OrderedDict
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxsemi.aliases import Data, Label
from jaxsemi.errors import DataError
from jaxsemi.frames.conversion import has_long_integers
from jaxsemi.study.design import PRESENT


def named_arrays(data: Data) -> OrderedDict[str, Array]:
    """Each array of a pytree under its path, such as `visit.time`. A bare array is named `data`."""
    if hasattr(data, "_asdict"):
        tree = OrderedDict(data._asdict())
    elif isinstance(data, Mapping):
        tree = OrderedDict(data)  # JAX would sort a plain dict
    else:
        tree = data
    named = OrderedDict[str, Array]()
    for path, values in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        named[name or "data"] = values
    return named


def _columns_of(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    matrix = values.reshape(len(values), -1)
    if values.ndim == 1:
        return {name: values}
    return {f"{name}{number}": column for number, column in enumerate(matrix.T, start=1)}


def frame_of(arrays: Mapping[str, Array]) -> pd.DataFrame:
    """A matrix becomes numbered columns, and rows that are not `present` are dropped."""
    columns: dict[str, np.ndarray] = {}
    for name, values in jax.tree.map(np.asarray, arrays).items():
        new_columns = _columns_of(name, values)
        repeated = new_columns.keys() & columns.keys()
        if repeated:
            raise DataError(
                f"The generated data give two columns the name {min(repeated)!r}. Rename one of its arrays."
            )
        columns |= new_columns
    return present_rows(pd.DataFrame(columns))


def present_rows(frame: pd.DataFrame) -> pd.DataFrame:
    if PRESENT not in frame or frame[PRESENT].dtype != bool:
        return frame
    return frame[frame[PRESENT]].drop(columns=PRESENT).reset_index(drop=True)


def numeric_columns(frame: pd.DataFrame) -> dict[Label, np.ndarray]:
    """What a compiled estimator gets of an external generator's frame."""
    return {name: _as_array(column) for name, column in frame.items() if column.dtype.kind in "biuf"}


def _as_array(column: pd.Series) -> np.ndarray:
    """A nullable column becomes floats, unless it holds ids so long that floats would merge them."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if column.dtype.kind in "iu" and not column.hasnans and has_long_integers([column.min(), column.max()]):
        return column.to_numpy(np.int64 if column.dtype.kind == "i" else np.uint64)
    return column.to_numpy(float, na_value=np.nan)
