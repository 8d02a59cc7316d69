"""The choice between the two tiers, or ways to run a program: directly on NumPy, or compiled.

It depends on the problem alone, never on a clock or on earlier calls, so one call always gives the same bits.
"""

import contextlib
import os

import jax
import numpy as np

from jaxsemi.aliases import Function, Tree
from jaxsemi.running.compilation import Purpose, compiled
from jaxsemi.running.direct import NeedsCompiler, run_directly
from jaxsemi.running.precision import running_in_64_bits
from jaxsemi.tracing.settings import own_arithmetic
from jaxsemi.tracing.transformations import UnderATransformation, is_due_to_a_transformation

ALWAYS_COMPILE = "JAXSEMI_ALWAYS_COMPILE"
"""The environment variable that switches the direct tier off."""

_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_OFF = ("", "0", "false", "no", "off")


def _leave_it_to_jax() -> bool:
    debugging = any(getattr(jax.config, setting) for setting in _DEBUGGING)
    always_compile = os.environ.get(ALWAYS_COMPILE, "").strip().lower() not in _OFF
    return debugging or always_compile


def run_compiled(function: Function, purpose: Purpose, *arguments: Tree) -> Tree:
    """`function(*arguments)` in 64 bits. Its arrays come back as NumPy, since JAX would drop them to 32."""
    try:
        with running_in_64_bits():
            return jax.tree.map(np.asarray, compiled(function, purpose)(*arguments))
    except Exception as error:
        if is_due_to_a_transformation(error):
            raise UnderATransformation(
                "A fit and its methods work on frames and plain numbers, so they cannot run under jax.grad, jax.jit "
                "or jax.vmap. There, use the pure level: jaxsemi.solve, or the estimator itself on arrays."
            ) from error
        raise


def run_small(function: Function, purpose: Purpose, *arguments: Tree) -> Tree:
    """As `run_compiled`, but on NumPy if every step has a rule and the work is within `planner.MOST_WORK`."""
    if not _leave_it_to_jax():
        with own_arithmetic(), contextlib.suppress(NeedsCompiler):
            return run_directly(function, *arguments)
    return run_compiled(function, purpose, *arguments)
