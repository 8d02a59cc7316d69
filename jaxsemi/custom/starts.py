"""Starting values."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import Label, Params
from jaxsemi.engine.layout import Layout, ordered
from jaxsemi.errors import DataError
from jaxsemi.frames.formulas import Terms


def as_start(init: Params) -> Params:
    """Starting values, refused unless they are finite numbers."""
    init = init.to_dict() if isinstance(init, pd.Series) else init
    leaves = jax.tree.leaves(init)
    if not leaves or not all(map(_is_finite_number, leaves)):
        raise DataError(f"init must hold finite numbers, one for each parameter, not {init!r}.")
    return init


def _is_finite_number(leaf: object) -> bool:
    values = np.asarray(leaf)
    return values.dtype.kind in "biuf" and bool(np.isfinite(values).all())


def keys_of(init: Params) -> list[Label]:
    return list(init) if isinstance(init, Mapping) else []


def widened(init: Params, terms: Mapping[str, Terms]) -> Params:
    """`init` as NumPy floats, with one number under a formula's key repeated for each of its columns."""
    start = init
    if isinstance(init, Mapping):
        start = dict(init)
        for key, formula in terms.items():
            if key in init and np.ndim(init[key]) == 0:
                start[key] = np.full(len(formula.names), init[key])
    vector = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(ordered(start))], dtype=float)
    return Layout.of(start).unflatten(vector)
