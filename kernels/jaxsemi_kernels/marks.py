"""Marks in a traced program, which compute nothing and say what a value is: a root, or a replicate's seed."""

from collections.abc import Callable

from jaxtyping import Array, Float, UInt32

from jaxsemi_kernels.hoisting import hoist
from jaxsemi_kernels.jax_internals import Jaxpr, Primitive, Zero, define_primitive, unchanged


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


SEED_MARK: Primitive = define_primitive(
    "replicate_seed",
    result_type=unchanged,
    on_platform={None: unchanged},
    eagerly=unchanged,
    batch=lambda operands, axes: (SEED_MARK.bind(*operands), axes[0]),
)


def replicate_seed(default: UInt32[Array, ""]) -> UInt32[Array, ""]:
    """`default`, in place of which a study puts a number that it draws from the replicate's key."""
    return SEED_MARK.bind(default)
