"""Named parameters as one vector, and back."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsemi.aliases import Tree
from jaxsemi_kernels.jax_internals import is_tracing


def ordered(tree: Tree) -> Tree:
    """The tree with its dicts ordered and its lists of numbers as arrays.

    JAX sorts the keys of a plain dict, and takes a list of numbers for many leaves. Users expect neither.
    """
    if isinstance(tree, Mapping):
        return OrderedDict((key, ordered(value)) for key, value in tree.items())
    if type(tree) in (list, tuple) and all(jnp.isscalar(item) for item in tree):
        return np.asarray(tree) if all(map(np.isscalar, tree)) else jnp.asarray(tree)
    return tree


def _plain(tree: Tree) -> Tree:
    return {key: _plain(value) for key, value in tree.items()} if isinstance(tree, Mapping) else tree


def flatten(tree: Tree) -> Float[Array, " p"]:
    """All the numbers of a pytree as one float vector, with dicts in the order they were written."""
    vector = flatten_without_device(tree)
    return vector if is_tracing() else jax.device_put(vector)


def flatten_without_device(tree: Tree) -> Float[Any, " p"]:
    """The same, as a NumPy array outside a trace.

    An estimator that is built on import needs this: a first JAX array fixes the platform, and takes a GPU's memory.
    """
    leaves = jax.tree.leaves(ordered(tree))
    if not is_tracing():  # JAX would compile each operation
        return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in leaves])
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a pytree of parameters. It is hashable, so it can be static under `jit`."""

    structure: Any  # a `PyTreeDef`, which JAX gives no usable type
    shapes: tuple[tuple[int, ...], ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, tree: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten_with_path(ordered(tree))
        labels = tuple(jax.tree_util.keystr(path, simple=True, separator=".") or "theta" for path, _ in leaves)
        return cls(structure, tuple(np.shape(leaf) for _, leaf in leaves), labels)

    @property
    def names(self) -> tuple[str, ...]:
        """One name per number: `mu`, `beta[0]`, `beta[1]`."""
        names = []
        for label, shape in zip(self.labels, self.shapes, strict=True):
            for position in np.ndindex(shape):
                subscript = ", ".join(map(str, position))
                names.append(f"{label}[{subscript}]" if shape else label)
        return tuple(names)

    def split(self, vector: Float[Array | np.ndarray, "*batch p"]) -> list[Tree]:
        """The leaves that a vector holds."""
        batch_shape = vector.shape[:-1]
        leaves = []
        start = 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(vector[..., start:stop].reshape(batch_shape + shape))
            start = stop
        return leaves

    def assemble(self, leaves: list[Tree]) -> Tree:
        """The pytree with these leaves, in plain dicts."""
        return _plain(self.structure.unflatten(leaves))

    def unflatten(self, vector: Float[Array | np.ndarray, "*batch p"]) -> Tree:
        """The inverse of `flatten`. Leading axes, such as `vmap` adds, are kept."""
        return self.assemble(self.split(vector))
