"""When two functions, or two objects that hold functions, are the same.

Python's equality will not do: it says that a function is unchanged after a variable that it reads has changed, and it
means nothing in another process. So a user's JAX function is known by its trace, as an `Identified` or a `Traced`, and
anything else by a `Description` of its parts.
"""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.tracing.digest import describe, digest_of
from jaxsemi.tracing.jaxprs import Jaxpr, calls_back

_OUR_PACKAGES = ("jaxsemi", "jaxsemi_kernels")
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_CONSTANTS = (str, bytes, bool, int, float, complex, np.generic, range, type(None))
_KINDS_WITH_POINTERS = ("O", "V", "T")  # NumPy's objects, records and strings of any length


@dataclasses.dataclass(frozen=True)
class Identified:
    """A function that equals any other with the same trace, constants included.

    Attributes:
        lasting: the digest without the addresses of callbacks, so that it is the same in another process.
        calls_back: whether it runs Python, which may change while the trace does not.
    """

    function: Function = dataclasses.field(compare=False)
    digest: str
    lasting: str = dataclasses.field(compare=False)
    calls_back: bool = dataclasses.field(compare=False, default=False)

    @classmethod
    def of(cls, function: Function, program: Jaxpr, shapes: Tree) -> "Identified":
        """From the `program` that it traced to, and the `shapes` of its result."""
        text = repr([describe(program), str(jax.tree.structure(shapes))])
        return cls(function, digest_of(text), digest_of(_ADDRESS.sub("", text)), calls_back(program))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)


def is_foreign(value: object) -> bool:
    """Whether `value` holds code from outside this package, which may read a variable that has since changed."""
    if isinstance(value, functools.partial):
        return is_foreign([value.func, value.args, value.keywords])
    if isinstance(value, eqx.Module):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return not _is_ours(type(value)) or is_foreign(fields)
    if isinstance(value, dict):
        return any(map(is_foreign, value.values()))
    if isinstance(value, list | tuple):
        return any(map(is_foreign, value))
    return callable(value) and not _is_ours(value)


def _is_ours(code: object) -> bool:
    module = str(getattr(code, "__module__", ""))
    return module.partition(".")[0] in _OUR_PACKAGES


class Description:
    """Turns a value into nested lists that are the same in any process, for `digest_of`.

    It knows constants, arrays, containers, partial functions and identified ones. A subclass says what the parts of any
    other object are, since that depends on what a mistake costs. The disk cache must never take two programs for one,
    and gives up where it is unsure. A study must resume whatever its functions hold, and describes what it can.
    """

    def __init__(self) -> None:
        self._enclosing: list[object] = []

    def of(self, value: object) -> object:
        if isinstance(value, Identified):
            return value.lasting
        if isinstance(value, _CONSTANTS):
            return type(value).__name__, repr(value)
        if isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "") not in _KINDS_WITH_POINTERS:
            return describe(value)
        for depth, outer in enumerate(self._enclosing):
            if value is outer:
                return "itself", depth
        self._enclosing.append(value)
        described = [self.of(part) for part in self.parts(value)]
        self._enclosing.pop()
        return sorted(described, key=repr) if isinstance(value, set | frozenset) else described

    def parts(self, value: object) -> Iterable[object]:
        """What stands for a value that is neither a constant nor an array."""
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, Mapping):
            return value.items()
        if isinstance(value, list | tuple | set | frozenset):
            return value
        return self.parts_of_object(value)

    def parts_of_object(self, value: object) -> Iterable[object]:
        raise NotImplementedError
