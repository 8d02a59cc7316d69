"""What a rule is, and how an equation finds its own."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from jaxsemi.aliases import Function
from jaxsemi_kernels.jax_internals import NUMPY_RULES, JaxprEqn, unchanged

Shape = tuple[int, ...]
NumPyValue: TypeAlias = Any
"""An array, or one of NumPy's scalars, which has the same methods though its declared type lacks some."""
Maker = TypeVar("Maker", bound=Callable[..., Function | None])

_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
DTYPES = frozenset(np.dtype(name) for name in ("bool", "float32", "float64", *_INTEGERS))
"""Those in which NumPy computes as XLA does."""

_HINTS = {
    "accuracy",
    "indices_are_sorted",
    "is_stable",
    "out_sharding",
    "precision",
    "sharding",
    "unique_indices",
    "weak_type",
}
"""Settings that only allow or forbid shortcuts, which no rule takes."""


class Typed(Protocol):
    """What is known of an array before the program runs."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype: ...


class Rule(NamedTuple):
    """`make(result, *operands, **settings)` sees only shapes and dtypes, and returns a function of the arrays.

    That function gives the result's exact shape and dtype, and never writes into an operand. `make` returns None for a
    case that it leaves to the compiler, and `unchanged` if the result is the first operand.

    Attributes:
        elementwise: its operands may have any shapes that broadcast together.
    """

    make: Callable[..., Function | None]
    settings: frozenset[str]
    elementwise: bool


RULES: dict[str, Rule] = {}


def rule(*names: str, elementwise: bool = False) -> Callable[[Maker], Maker]:
    """Register the rule of some primitives. Its keyword-only arguments name the settings that it understands."""

    def register(make: Maker) -> Maker:
        parameters = inspect.signature(make).parameters.values()
        settings = frozenset(each.name for each in parameters if each.kind is each.KEYWORD_ONLY)
        RULES.update(dict.fromkeys(names, Rule(make, settings, elementwise)))
        return make

    return register


def is_elementwise(equation: JaxprEqn) -> bool:
    found = RULES.get(equation.primitive.name)
    return found is not None and found.elementwise


def numpy_function(equation: JaxprEqn, result: Typed, operands: Sequence[Typed]) -> Function | None:
    """What computes an equation from NumPy arrays, or None."""
    own = NUMPY_RULES.get(equation.primitive)  # for a primitive of this package
    if own is not None:
        return own if own is unchanged else functools.partial(own, **equation.params)
    found = RULES.get(equation.primitive.name)
    if found is None:
        return None
    settings = {}
    for name, value in equation.params.items():
        if name in found.settings:
            settings[name] = value
        elif value is not None and name not in _HINTS:
            return None  # a later JAX has added it, and it may change the meaning
    return found.make(result, *operands, **settings)
