"""Starting values, and the names of the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsemi.aliases import Label, Options, Params
from jaxsemi.engine.layout import Layout, ordered
from jaxsemi.engine.solution import Solution
from jaxsemi.errors import DataError, listing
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


def parameter_names(layout: Layout, terms: Mapping[str, Terms], names: Sequence[Label] | None) -> Options:
    """What to call each of `layout.names`."""
    if names is None:
        shapes = dict(zip(layout.labels, layout.shapes, strict=True))
        by_term = {
            f"{key}[{position}]": f"{key}[{name}]"
            for key, each in terms.items()
            if shapes.get(key) == (len(each.names),)
            for position, name in enumerate(each.names)
        }
        return {name: by_term.get(name, name) for name in layout.names}
    given = [names] if isinstance(names, str) else list(names)
    if not len(given) == len(set(given)) == len(layout.names):
        raise ValueError(f"names needs {len(layout.names)} different names, one per parameter, not {listing(given)}.")
    return dict(zip(layout.names, given, strict=True))


def block_names(block: str, part: Solution, labels: Mapping[str, Any]) -> list[Any]:
    """The names of a nuisance block's parameters, or of the main ones for the block ""."""
    if block and part.layout.labels == ("theta",):
        return [labels.get(name, name) for name in (own.replace("theta", block, 1) for own in part.names)]
    full = [f"{block}.{name}" if block else name for name in part.names]
    return [own if labels.get(name, name) == name else labels[name] for own, name in zip(part.names, full, strict=True)]
