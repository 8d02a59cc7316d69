"""Starting values."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import Params
from jaxsemi.engine.layout import Layout, ordered
from jaxsemi.errors import DataError
from jaxsemi.frames.formulas import Terms


def as_start(init: Params) -> Any:
    """Starting values, refused unless they are finite numbers."""
    init = init.to_dict() if isinstance(init, pd.Series) else init
    leaves = jax.tree.leaves(init)
    if not leaves or not all(np.asarray(leaf).dtype.kind in "biuf" and np.isfinite(leaf).all() for leaf in leaves):
        raise DataError(f"init must hold finite numbers, one for each parameter, not {init!r}.")
    return init


def keys_of(init: Params) -> list[Any]:
    return list(init) if isinstance(init, Mapping) else []


def widened(init: Params, terms: Mapping[str, Terms]) -> Any:
    """`init` as NumPy floats, with one number under a formula's key repeated for each of its columns."""
    if isinstance(init, Mapping):
        wide = {key: len(each.names) for key, each in terms.items() if key in init}
        init = {key: np.full(wide[key], x) if key in wide and np.ndim(x) == 0 else x for key, x in init.items()}
    return Layout.of(init).unflatten(np.concatenate([np.ravel(x) for x in jax.tree.leaves(ordered(init))], dtype=float))
