"""A mark in a traced program that says of which equations a value is the root. It computes nothing."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import Jaxpr, Zero, define_primitive, unchanged


def _jvp(primals: tuple, tangents: tuple, *, equations: Jaxpr) -> tuple[Array, Array | Zero]:
    return ROOT_MARK.bind(*primals, equations=equations), tangents[0]


ROOT_MARK = define_primitive(
    "root_of",
    result_type=unchanged,
    on_numpy=unchanged,
    on_platform={None: unchanged},
    eagerly=unchanged,
    batch=lambda operands, axes, equations: (operands[0], axes[0]),
    jvp=_jvp,
)
"""Its operands are the root, then the constants of the program `equations`, whose one input is the root."""


def marked(root: Float[Array, " p"], equations: Callable[[Float[Array, " p"]], Float[Array, " p"]]) -> Array:
    """`root`, from which a reader of the trace can find the equations and so each row's leverage."""
    function, constants = hoist(equations, root)
    return ROOT_MARK.bind(root, *constants, equations=function.program)
