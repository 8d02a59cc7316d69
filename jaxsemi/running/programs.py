"""What tells one program from another, and keeping the latest ones."""

import contextlib
import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxsemi.aliases import Tree


def _kind(value: Any) -> Any:
    """Equal for values that trace alike. A `partial` equals only itself, so it is known by its parts."""
    if eqx.is_array(value):
        return value.shape, value.dtype
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *value.keywords.items()
        with contextlib.suppress(TypeError):  # an array among them has no hash
            return hash(parts), repr(parts), parts
    return type(value), value


class Outline(NamedTuple):
    """A pytree without its arrays, whose places in `rest` hold None. Those with one `key` share a program."""

    structure: Any
    rest: list[Any]
    key: Hashable

    def filled(self, arrays: Sequence[Any]) -> Tree:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if leaf is None else leaf for leaf in self.rest])


def outline_and_arrays(tree: Tree) -> tuple[Outline, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    rest = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
    arrays = [leaf for leaf, other in zip(leaves, rest, strict=True) if other is None]
    return Outline(structure, rest, (structure, tuple(map(_kind, leaves)))), arrays


class Latest:
    """The programs that were used last, up to so many."""

    def __init__(self, most: int) -> None:
        self.most = most
        self._kept = OrderedDict[Hashable, Any]()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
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


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and looking for that takes a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
