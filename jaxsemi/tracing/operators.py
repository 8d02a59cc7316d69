"""Two operators that mean one thing in R and silently another in JAX."""

from collections.abc import Sequence

import numpy as np

from jaxsemi.errors import warn
from jaxsemi.tracing.jaxprs import kind_of
from jaxsemi_kernels.jax_internals import JaxprEqn, Literal, call_stack

_LIKELY_EXPONENTS = range(2, 11)
"""Bit tricks and random keys use unsigned numbers or larger masks, and flipping a 0/1 code uses 1."""


def _looks_like_a_power(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "xor" or kind_of(equation.outvars[0]) != "i":
        return False
    written = [atom.val for atom in equation.invars if isinstance(atom, Literal) and np.ndim(atom.val) == 0]
    return any(int(number) in _LIKELY_EXPONENTS for number in written)


def _adds_conditions(equation: JaxprEqn) -> bool:
    """Only the call stack tells `a + b` from `a | b`."""
    return equation.primitive.name == "or" and any(frame.function == "_operator_add" for frame in call_stack(equation))


def warn_of_operators(equations: Sequence[JaxprEqn]) -> None:
    if any(map(_looks_like_a_power, equations)):
        warn("Your function has ^ between whole numbers, which is bitwise exclusive or. For a power, write **.")
    if any(map(_adds_conditions, equations)):
        warn(
            "Your function adds two conditions, and True + True is True. To count them write 1 * a + b; for or, a | b."
        )
