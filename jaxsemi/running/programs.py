"""Finding a program again within one process, and keeping the latest ones.

The key is made from Python's own equality, and not from a `Description` as on disk. It is looked up at every call, and
takes about 35 µs for a small fit where a description takes 430. It must also serve for a user's own objects, which the
disk cache refuses. A user's function comes here as a `Traced` or an `Identified`, which equals another by its trace.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax

from jaxsemi.aliases import Tree

T = TypeVar("T")


def _key_of(leaf: Tree) -> tuple:
    """Equal for leaves that trace alike. A `partial` equals only itself, so it is known by its parts."""
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    if isinstance(leaf, functools.partial):
        parts = leaf.func, *leaf.args, *leaf.keywords.items()
        with contextlib.suppress(TypeError):  # an array among them has no hash
            return hash(parts), repr(parts), parts  # the text tells 1 from 1.0, which are equal
    return type(leaf), leaf


class Outline(NamedTuple):
    """A pytree without its arrays, whose places in `rest` hold None. Those with one `key` share a program."""

    structure: jax.tree_util.PyTreeDef
    rest: list[object]
    key: Hashable

    def filled(self, arrays: Sequence[object]) -> Tree:
        given = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(given) if leaf is None else leaf for leaf in self.rest])


def outline_and_arrays(tree: Tree) -> tuple[Outline, list[jax.Array]]:
    leaves, structure = jax.tree.flatten(tree)
    rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
    key = structure, tuple(map(_key_of, leaves))
    return Outline(structure, rest, key), arrays


class Latest(Generic[T]):
    """The programs that were used last, up to so many."""

    def __init__(self, most: int) -> None:
        self.most = most
        self._kept = OrderedDict[Hashable, T]()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key]
        built = build()  # it may take seconds, which other threads need not wait for
        with self._lock:
            kept = self._kept.setdefault(key, built)
            while len(self._kept) > self.most:
                self._kept.popitem(last=False)
            return kept

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()
