"""A mark in a traced program that says of which equations a value is the root. It computes nothing."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


class _Mark(Primitive):
    def is_high(self, *avals: Any, **params: Any) -> bool:
        """A mark never runs its program, so JAX need not rewrite that in its own primitives."""
        return False


ROOT_MARK = _Mark("root_of")
"""Its operands are the root, then the constants of the program `equations`, whose one input is the root."""


def _jvp(primals: tuple, tangents: tuple, *, equations: Any) -> tuple[Array, Any]:
    return ROOT_MARK.bind(*primals, equations=equations), tangents[0]


ROOT_MARK.def_impl(lambda root, *constants, equations: root)
ROOT_MARK.def_abstract_eval(lambda root, *constants, equations: root)
mlir.register_lowering(ROOT_MARK, lambda context, root, *constants, equations: [root])
ad.primitive_jvps[ROOT_MARK] = _jvp
batching.primitive_batchers[ROOT_MARK] = lambda operands, axes, equations: (operands[0], axes[0])


def marked(root: Float[Array, " p"], equations: Callable[[Float[Array, " p"]], Float[Array, " p"]]) -> Array:
    """`root`, from which a reader of the trace can find the equations and so each row's leverage."""
    traced = jax.make_jaxpr(lambda x: equations(x))(root)
    return ROOT_MARK.bind(root, *traced.consts, equations=traced.jaxpr)
