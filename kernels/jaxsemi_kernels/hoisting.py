"""Turn what a function closes over into arguments, as a primitive or a custom derivative needs."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxsemi_kernels.jax_internals import eval_jaxpr, without_constants


@dataclasses.dataclass(frozen=True, eq=False)
class Hoisted:
    """A function of one array or pytree, and of the values that it closed over. `structure` is that of its result."""

    program: Any
    structure: Any

    def __call__(self, constants: list, x: Any) -> Any:
        return jax.tree.unflatten(self.structure, eval_jaxpr(self.program, constants, *jax.tree.leaves(x)))


def hoist(function: Callable[[Any], Any], x: Any) -> tuple[Hoisted, list]:
    """A function's trace at an argument like `x`, and the values that it closes over."""
    if isinstance(function, partial) and isinstance(function.func, Hoisted):
        return function.func, function.args[0]
    # JAX remembers the trace of a function that it has seen, though a global that it reads may have changed since.
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    return Hoisted(without_constants(traced), jax.tree.structure(shapes)), list(traced.consts)
