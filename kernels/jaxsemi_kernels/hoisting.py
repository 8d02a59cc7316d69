"""Turn what a function closes over into arguments, as a primitive or a custom derivative needs."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxsemi_kernels.jax_internals import Jaxpr, eval_jaxpr, without_constants


@dataclasses.dataclass(frozen=True, eq=False)
class Hoisted:
    """A function of one array or pytree, and of the values that it closed over. `structure` is that of its result."""

    program: Jaxpr
    structure: PyTreeDef

    def __call__(self, constants: list[Array], x: PyTree) -> PyTree:
        return jax.tree.unflatten(self.structure, eval_jaxpr(self.program, constants, *jax.tree.leaves(x)))


def hoist(function: Callable[[PyTree], PyTree], x: PyTree) -> tuple[Hoisted, list[Array]]:
    """A function's trace at an argument like `x`, and the values that it closes over."""
    if isinstance(function, partial) and isinstance(function.func, Hoisted):
        return function.func, function.args[0]  # it is hoisted already
    # The lambda is a function that JAX has not seen. It would reuse an old trace, though a global may have changed.
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(x)
    return Hoisted(without_constants(traced), jax.tree.structure(shapes)), list(traced.consts)
