"""Codecs of pandas' indexes, Series and frames, which do not depend on the version of pandas."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from jaxsemi.results.saved.encoding import Codec, record

_DEFAULT_TEXT = "str"  # the dtype that pandas gives text from version 3, and that earlier versions lack


def _values(labelled: pd.Index | pd.Series) -> Any:
    """A NumPy array if that holds the values exactly; otherwise pandas' own array."""
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)  # np.array would take tuples apart


def _extension_array(items: list[Any], dtype: str) -> Any:
    objects = _objects(items, (len(items),))
    if dtype == _DEFAULT_TEXT:
        return pd.Index(objects).array
    try:
        return pd.array(objects, dtype=dtype)
    except (ImportError, KeyError, TypeError):  # a dtype of a library, or a time zone, that is not installed here
        return objects


def _index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)


def _series(values: Any, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name)


def _frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    return {"values": [_values(column) for _, column in frame.items()], "index": frame.index, "columns": frame.columns}


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    by_position = {position: _series(column, rows, None) for position, column in enumerate(values)}
    return pd.DataFrame(by_position, rows).set_axis(index).set_axis(columns, axis=1)


def _sparse_parts(matrix: sparse.csr_array) -> dict[str, Any]:
    return {"values": matrix.data, "columns": matrix.indices, "starts": matrix.indptr, "shape": matrix.shape}


def _sparse(values: np.ndarray, columns: np.ndarray, starts: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((values, columns, starts), shape)
    matrix.check_format()  # SciPy's products trust the indices
    return matrix


TABLES = [
    record("range index", pd.RangeIndex, "start stop step name", shared=True),
    Codec(
        "multi-index",
        pd.MultiIndex,
        lambda index: {
            "levels": list(index.levels),
            "codes": [np.asarray(codes) for codes in index.codes],
            "names": list(index.names),
        },
        pd.MultiIndex,
        shared=True,
    ),
    Codec("index", pd.Index, lambda index: {"values": _values(index), "name": index.name}, _index, shared=True),
    Codec(
        "series",
        pd.Series,
        lambda series: {"values": _values(series), "index": series.index, "name": series.name},
        _series,
    ),
    Codec("frame", pd.DataFrame, _frame_parts, _frame),
    Codec(
        "categorical",
        pd.Categorical,
        lambda values: {"codes": values.codes, "categories": values.categories, "ordered": values.ordered},
        pd.Categorical.from_codes,
    ),
    Codec(
        "extension array",
        pd.api.extensions.ExtensionArray,
        lambda values: {"items": values.tolist(), "dtype": str(values.dtype)},
        _extension_array,
    ),
    Codec("objects", np.ndarray, lambda array: {"items": array.ravel().tolist(), "shape": array.shape}, _objects),
    Codec("sparse matrix", sparse.csr_array, _sparse_parts, _sparse, shared=True),
    Codec("jax array", jax.Array, lambda array: {"array": np.asarray(array)}, lambda array: array),
]
"""The first codec that matches is used, so the special indexes come before the general one."""
